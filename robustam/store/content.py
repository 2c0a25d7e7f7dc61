"""What a blob holds: its bytes if it is small and at hand, else the file that has them."""

import hashlib
import io
from pathlib import Path
from typing import IO

Content = bytes | Path

#: Up to this size, arrays and results are put together in memory.
SMALL_BYTES = 1 << 16
#: Beyond this size, stored arrays are mapped and not read.
WORTH_MAPPING = 1 << 20


def opened(content: Content) -> IO[bytes]:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def digest_of(content: Content) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
