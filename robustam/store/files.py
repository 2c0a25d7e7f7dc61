"""Durable files, by key, in a folder. `s3.py` has the same interface for a bucket."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from robustam.store.scratch import scratch_folder


class FolderFiles:
    #: Whether each read is a request to another service.
    is_remote = False

    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: str, source: Path) -> None:
        """Move `source` in. Readers see all of it or nothing, even after a power cut."""
        self._move_in({key: source})

    def write(self, key: str, data: bytes) -> None:
        self.write_all({key: data})

    def write_all(self, contents: Mapping[str, bytes]) -> None:
        """Together, since syncing many files in a row costs far less than syncing each in turn."""
        (scratch := self.root / "scratch").mkdir(parents=True, exist_ok=True)
        with scratch_folder(scratch) as folder:
            staged = {key: folder / str(number) for number, key in enumerate(contents)}
            for key, data in contents.items():
                staged[key].write_bytes(data)
            self._move_in(staged)

    def read(self, key: str) -> bytes:
        """The present content of a small file that may change or vanish."""
        return (self.root / key).read_bytes()

    def path(self, key: str) -> Path:
        """A local copy of a file that never changes. Raises FileNotFoundError."""
        path = self.root / key
        path.stat()
        return path

    def exists(self, key: str) -> bool:
        return (self.root / key).exists()

    def keys(self, folder: str) -> list[str]:
        return [f"{folder}/{path.name}" for path in (self.root / folder).glob("*")]

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)

    def delete_folder(self, folder: str) -> None:
        shutil.rmtree(self.root / folder, ignore_errors=True)

    def tidy(self) -> None:
        """Drop what is only cached. A folder caches nothing."""

    def _move_in(self, sources: Mapping[str, Path]) -> None:
        for source in sources.values():
            _sync(source)
        folders = {(self.root / key).parent for key in sources}
        for folder in folders:
            self._ensure_folder(folder)
        for key, source in sources.items():
            source.replace(self.root / key)
        for folder in folders:
            _sync(folder)

    def _ensure_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._ensure_folder(folder.parent)
            with suppress(FileExistsError):
                folder.mkdir()
            _sync(folder.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
