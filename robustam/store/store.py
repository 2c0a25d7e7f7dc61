"""The files and the ledger together: content-addressed blobs, kept while a record needs them."""

import errno
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import redis

from robustam.errors import ServiceError
from robustam.settings import Settings
from robustam.store import scratch
from robustam.store.content import SMALL_BYTES, Content
from robustam.store.files import FolderFiles
from robustam.store.ledger import Ledger, new_id
from robustam.store.script import Enclosed

#: Of the folder or bucket. In format 1 every blob was a file; in 2 it may be in the journal.
STORE_FORMAT = 2
#: Set by the first open scan, so that releases which know of none refuse the folder from then on.
OPEN_SCANS_FORMAT = 3
#: Bounds what the journal takes of Redis's memory. Beyond it, blobs go straight to files.
LONGEST_JOURNAL = 500

_HOLD_SECONDS = 6 * 3600  # longer than any upload; only a crash lets a hold run out
_SETTLING_SECONDS, _SETTLED_AT_ONCE = 120, 100
_COLLECTION_GRACE_SECONDS = 2
_LOG_PURGE_PAUSE_SECONDS = 600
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
    if not files.exists("format") or files.read("format").strip() == b"1":
        files.write("format", b"%d\n" % STORE_FORMAT)
    found, newest = files.read("format").decode(errors="replace").strip(), OPEN_SCANS_FORMAT
    if found not in (str(STORE_FORMAT), str(newest)):
        cause = (
            f"The stored data have the format {found[:20]}, but this version reads up to {newest}."
        )
        raise ServiceError(503, cause, "Upgrade robustam, or use another data folder.")
    return files


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.files, self.ledger = settings, open_files(settings), Ledger(settings)
        self.scratch_root = settings.data_dir / "scratch"

    def scratch(self) -> AbstractContextManager[Path]:
        return scratch.scratch_folder(self.scratch_root)

    def allow_open_scans(self) -> None:
        if int(self.files.read("format")) < OPEN_SCANS_FORMAT:
            self.files.write("format", b"%d\n" % OPEN_SCANS_FORMAT)

    def require_space(self, needed: int = 0, for_a_result: bool = False) -> None:
        """Fail as a full disk would, while there is still room for results and the broker's log."""
        if not self._has_room(needed, for_a_result):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _has_room(self, needed: int, for_a_result: bool = False) -> bool:
        total, _, free = shutil.disk_usage(self.scratch_root)
        reserve = self.settings.min_free_bytes or min(_USUAL_RESERVE_BYTES, total // 20)
        return free >= needed + (reserve // 2 if for_a_result else reserve)

    def path(self, blob: str) -> Path:
        """Of an uploaded array. A job's own blobs may still be in the journal."""
        return self.files.path(_key(blob))

    def contents(
        self, blobs: Sequence[str], journalled: Mapping[str, Content] | None = None
    ) -> dict[str, Content]:
        # The journal comes first, because a blob leaves it only once it is a file.
        if journalled is None:
            journalled = self.ledger.blobs.journalled(blobs)
        return {blob: journalled.get(blob) or self.path(blob) for blob in blobs}

    def content(self, blob: str, journalled: Enclosed | None = None) -> Content:
        return self.contents([blob], journalled)[blob]

    @contextmanager
    def recording(self, holder: str, blobs: Mapping[str, Content | None]) -> Iterator[Enclosed]:
        """Like `adding`, but gives small blobs back, to be enclosed with the record instead."""
        given = {blob: content for blob, content in blobs.items() if content is not None}
        small = {blob: content for blob, content in given.items() if isinstance(content, bytes)}
        fits = len(small) == len(given) and sum(map(len, small.values())) <= SMALL_BYTES
        # Asking first also keeps a record from reaching a frozen broker, to outlive its 503.
        if fits and self.ledger.blobs.journal_length() < LONGEST_JOURNAL:
            yield small
        else:
            with self.adding(holder, blobs):
                yield {}

    @contextmanager
    def adding(self, holder: str, blobs: Mapping[str, Content | None]) -> Iterator[None]:
        """Store the contents given, and keep all these blobs until `holder`'s record needs them."""
        deadline = time.monotonic() + 3
        while not self.ledger.blobs.hold(holder, blobs, _HOLD_SECONDS):
            if time.monotonic() > deadline:
                raise ConnectionError("an identical array is being deleted")
            time.sleep(0.05)
        try:
            for blob, content in blobs.items():
                self._ensure_file(blob, content)
            yield
        except BaseException:
            with suppress(redis.RedisError):
                self.ledger.blobs.unhold(holder, blobs)
            raise

    def settle(self) -> bool:
        """Move some blobs from the journal to files, and say whether more may be due."""
        holder = new_id()
        if blobs := self.ledger.blobs.begin_settling(holder, _SETTLING_SECONDS, _SETTLED_AT_ONCE):
            contents = self.ledger.blobs.journalled(blobs)
            try:
                self.files.write_all({_key(blob): content for blob, content in contents.items()})
            except OSError:
                self.ledger.blobs.unhold(holder, blobs)
                raise
            self.ledger.blobs.settled(holder, blobs)
        return len(blobs) == _SETTLED_AT_ONCE

    def collect(self) -> int:
        """Delete some of the blobs that nothing needs, with what was derived from them."""
        doomed = self.ledger.blobs.collect(_COLLECTION_GRACE_SECONDS)
        began = time.monotonic()
        for blob in doomed:
            if time.monotonic() - began < 10:  # well within the ledger's guard; the rest come again
                self.files.delete_folder(f"derived/{blob}")
                self.files.delete(_key(blob))
                self.ledger.blobs.collected([blob])
        return len(doomed)

    def purge_log(self) -> None:
        self.ledger.blobs.purge_log(_LOG_PURGE_PAUSE_SECONDS, self._has_room)

    def tidy(self) -> None:
        scratch.sweep(self.scratch_root)
        self.files.tidy()

    def _ensure_file(self, blob: str, content: Content | None) -> None:
        if self.files.exists(_key(blob)):
            return
        if content is None:
            raise just_deleted()
        if isinstance(content, bytes):
            self.files.write(_key(blob), content)
        else:
            self.files.put(_key(blob), content)


def just_deleted() -> ServiceError:
    return ServiceError(409, "An array of this request was just deleted.", "Upload it again.")


def _key(blob: str) -> str:
    return f"blobs/{blob[:2]}/{blob}"
