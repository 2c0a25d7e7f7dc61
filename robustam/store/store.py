"""The files and the ledger together: content-addressed blobs, kept while a record needs them."""

import errno
import hashlib
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import redis

from robustam.errors import ServiceError
from robustam.settings import Settings
from robustam.store import scratch
from robustam.store.files import FolderFiles
from robustam.store.ledger import FORMAT_VERSION, Ledger

_HOLD_SECONDS = 6 * 3600  # longer than any upload; only a crash lets a hold run out
_COLLECTION_GRACE_SECONDS = 2
_USUAL_RESERVE_BYTES = 256 << 20


def open_files(settings: Settings) -> FolderFiles:
    """Also checks that this version can read what is stored there."""
    settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    (settings.data_dir / "scratch").mkdir(exist_ok=True)
    files = FolderFiles(settings.data_dir)
    if settings.s3_url:
        from robustam.store.s3 import S3Files

        files = S3Files(
            settings.s3_url, settings.s3_endpoint, settings.data_dir / "cache", settings.cache_bytes
        )
    if not files.exists("format"):
        files.write("format", b"%d\n" % FORMAT_VERSION)
    if (found := files.read("format").decode(errors="replace").strip()) != str(FORMAT_VERSION):
        cause = (
            f"The stored data have the format {found[:20]}, but this version reads "
            f"{FORMAT_VERSION}."
        )
        raise ServiceError(503, cause, "Upgrade robustam, or use another data folder.")
    return files


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.files, self.ledger = settings, open_files(settings), Ledger(settings)
        self.scratch_root = settings.data_dir / "scratch"

    def scratch(self) -> AbstractContextManager[Path]:
        return scratch.scratch_folder(self.scratch_root)

    def require_space(self, needed: int = 0, for_a_result: bool = False) -> None:
        """Fail as a full disk would, while there is still room for results and the broker's log."""
        total, _, free = shutil.disk_usage(self.scratch_root)
        reserve = self.settings.min_free_bytes or min(_USUAL_RESERVE_BYTES, total // 20)
        if free < needed + (reserve // 2 if for_a_result else reserve):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def path(self, blob: str) -> Path:
        return self.files.path(_key(blob))

    @contextmanager
    def adding(self, holder: str, blobs: Mapping[str, Path | None]) -> Iterator[None]:
        """Store the files given, and keep all these blobs until a record by `holder` needs them."""
        deadline = time.monotonic() + 3
        while not self.ledger.hold(holder, blobs, _HOLD_SECONDS):
            if time.monotonic() > deadline:
                raise ConnectionError("an identical array is being deleted")
            time.sleep(0.05)
        try:
            for blob, source in blobs.items():
                if self.files.exists(_key(blob)):
                    continue
                if source is None:
                    raise ServiceError(
                        409, "An array of this request was just deleted.", "Upload it again."
                    )
                self.files.put(_key(blob), source)
            yield
        except BaseException:
            with suppress(redis.RedisError):
                self.ledger.unhold(holder, blobs)
            raise

    def collect(self) -> int:
        """Delete some of the blobs that nothing needs, with what was derived from them."""
        doomed = self.ledger.collect(_COLLECTION_GRACE_SECONDS)
        began = time.monotonic()
        for blob in doomed:
            if time.monotonic() - began < 10:  # well within the ledger's guard; the rest come again
                self.files.delete_folder(f"derived/{blob}")
                self.files.delete(_key(blob))
                self.ledger.collected([blob])
        return len(doomed)

    def tidy(self) -> None:
        scratch.sweep(self.scratch_root)
        self.files.tidy()


def _key(blob: str) -> str:
    return f"blobs/{blob[:2]}/{blob}"
