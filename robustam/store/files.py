"""Durable files, by key, in a folder. `s3.py` has the same interface for a bucket."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path


class FolderFiles:
    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: str, source: Path) -> None:
        """Move `source` in. Readers see all of it or nothing, even after a power cut."""
        target = self.root / key
        with source.open("rb") as file:
            os.fsync(file.fileno())
        self._ensure_folder(target.parent)
        source.replace(target)
        _sync_folder(target.parent)

    def write(self, key: str, data: bytes) -> None:
        (self.root / "scratch").mkdir(parents=True, exist_ok=True)
        staged = self.root / "scratch" / uuid.uuid4().hex
        try:
            staged.write_bytes(data)
            self.put(key, staged)
        finally:
            staged.unlink(missing_ok=True)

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

    def _ensure_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._ensure_folder(folder.parent)
            with suppress(FileExistsError):
                folder.mkdir()
            _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
