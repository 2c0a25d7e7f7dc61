import tempfile
from pathlib import Path

from robustam.formats.base import Reading, Upload
from robustam.formats.read import read_array
from robustam.schema.fields import ReadOptions
from robustam.settings import Limits


def read(*contents, expect=None, **options):
    """Decode text, bytes or (name, bytes) pairs in this process."""
    with tempfile.TemporaryDirectory() as folder:
        uploads = []
        for index, content in enumerate(contents):
            name, data = content if isinstance(content, tuple) else ("upload", content)
            uploads.append(Upload(Path(folder, str(index)), name))
            uploads[-1].path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_array(
            uploads, Reading("file", ReadOptions(**options), Limits(), Path(folder), expect)
        )
