"""Compression and zip archives around files, and series of files."""

import bz2
import fnmatch
import gzip
import re
import uuid
import zipfile
from collections import Counter
from collections.abc import Sequence
from typing import IO

from robustam.errors import TooLargeError
from robustam.formats.base import Reading, Upload, base_name, natural_key

_MOST_LAYERS = 4
_SIDE_FILES = (".txt", ".md", ".log", ".json", ".xml", ".ini", ".yaml", ".yml", ".pdf")


def unpack(uploads: Sequence[Upload], reading: Reading) -> tuple[list[Upload], list[str]]:
    unpacker = _Unpacker(reading)
    return [file for upload in uploads for file in unpacker.files_in(upload, 0)], unpacker.notes


class _Unpacker:
    def __init__(self, reading: Reading) -> None:
        self.reading, self.written, self.count = reading, 0, 0
        self.notes: list[str] = []

    def files_in(self, file: Upload, layer: int) -> list[Upload]:
        head, options = file.head(10), self.reading.options
        is_zip = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        is_bzip2 = head.startswith(b"BZh") and head[4:] == b"1AY&SY"
        if not (is_zip or is_bzip2 or head.startswith(b"\x1f\x8b\x08")) or (
            options.dtype and self._is_raw_size(file)
        ):
            return [file]
        if layer >= _MOST_LAYERS:
            cause = f"{file.name} is packed more than {_MOST_LAYERS} times over."
            raise TooLargeError(self.reading.field, cause, "Pack it once.")
        if is_zip:
            return self._members(file, layer)
        with (
            file.path.open("rb") as packed,
            (bz2.open if is_bzip2 else gzip.open)(packed) as stream,
        ):
            name = re.sub(r"(?i)\.(gz|bz2)$", "", file.name)
            return self.files_in(self._written(stream, name, packed), layer + 1)

    def _is_raw_size(self, file: Upload) -> bool:
        """Raw values can begin like an archive by chance."""
        from robustam.formats.numpy_files import raw_layout

        return raw_layout(self.reading)[1] == file.path.stat().st_size

    def _members(self, file: Upload, layer: int) -> list[Upload]:
        reading = self.reading
        with zipfile.ZipFile(file.path) as archive:
            members = [
                member
                for member in archive.infolist()
                if not member.is_dir()
                and not base_name(member.filename).startswith((".", "Thumbs.db"))
                and not member.filename.startswith("__MACOSX/")
            ]
            names = [member.filename for member in members]
            if "xl/workbook.xml" in names:
                return [file]
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise reading.error(
                    f"{file.name} is an office document.", "Save it as xlsx or CSV."
                )
            if not members:
                raise reading.error(f"{file.name} is an empty archive.", "Put the frames in it.")
            if _is_npz(file.name, names):
                return [file]
            if wanted := reading.options.dataset:
                chosen = [
                    m
                    for m in members
                    if any(
                        fnmatch.fnmatchcase(n, wanted) for n in (m.filename, base_name(m.filename))
                    )
                ]
                if chosen:
                    members, reading.options = (
                        chosen,
                        reading.options.model_copy(update={"dataset": None}),
                    )
            self.count += len(members)
            if self.count > reading.limits.max_parts:
                cause = f"{file.name} holds more than {reading.limits.max_parts} files."
                raise TooLargeError(reading.field, cause, "Raise ROBUSTAM_MAX_PARTS.")
            reading.allow(self.written + sum(member.file_size for member in members))
            files = []
            for member in members:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    # zipfile inflates the other methods without bound, whatever size is declared
                    raise reading.error(f"{member.filename} is not deflated.", "Use a plain zip.")
                with archive.open(member) as stream:
                    files += self.files_in(self._written(stream, member.filename), layer + 1)
            return files

    def _written(
        self,
        stream: IO[bytes] | gzip.GzipFile | bz2.BZ2File,
        name: str,
        packed: IO[bytes] | None = None,
    ) -> Upload:
        path, size = self.reading.scratch / uuid.uuid4().hex, 0
        with path.open("wb") as target:
            while chunk := stream.read(1 << 20):
                size, self.written = size + len(chunk), self.written + len(chunk)
                self.reading.allow(self.written)
                if packed:  # against what was read so far, so that a large bomb is noticed early
                    self.reading.allow(size, packed.tell())
                target.write(chunk)
        return Upload(path, name)


def _pattern(name: str) -> str:
    return re.sub(r"[0-9]+", "#", name.lower())


def _is_npz(archive: str, names: list[str]) -> bool:
    """Rather than a zip of numbered .npy frames."""
    if not all(name.endswith(".npy") for name in names):
        return False
    patterns = {_pattern(name) for name in names}
    numbered = len(names) > 1 and len(patterns) == 1 and patterns != {"arr_#.npy"}
    return archive.lower().endswith(".npz") or not numbered


def as_series(files: list[Upload], reading: Reading, notes: list[str]) -> list[Upload]:
    """The frames in natural order. A stray file among numbered ones must not become a frame."""
    headers = [file for file in files if file.name.lower().endswith(".hdr")]
    if len(headers) < len(files):  # Merlin's, which its reader looks up
        files = [file for file in files if not file.name.lower().endswith(".hdr")]
    frames = [file for file in files if not file.name.lower().endswith(_SIDE_FILES)]
    if frames and len(frames) < len(files) and len(frames) >= len(files) / 2:
        skipped = [file.name for file in files if file.name.lower().endswith(_SIDE_FILES)]
        notes.append(f"Not read as frames: {', '.join(skipped[:10])}.")
        files = frames
    pattern, count = Counter(_pattern(file.name) for file in files).most_common(1)[0]
    if 1 < count < len(files) and "#" in pattern:
        stray = next(file.name for file in files if _pattern(file.name) != pattern)
        raise reading.error(
            f"{stray} does not belong to the series of {count} files named like {pattern}.",
            'Leave it out, or choose members of a zip with "dataset": '
            f'"{pattern.replace("#", "*")}".',
        )
    return sorted(files, key=lambda file: natural_key(file.name))
