"""What Redis knows of files that arrive in chunks. `uploads.lua` makes each change atomic."""

from dataclasses import dataclass

from robustam.settings import Settings
from robustam.store.script import PREFIX, Script, paired, unpaired

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class ChunkedFile:
    id: str
    filename: str
    size: int
    received: int
    blobs: list[str]


class UploadLedger:
    def __init__(self, script: Script, settings: Settings) -> None:
        self.settings, self.redis, self._run = settings, script.redis, script.run

    def begin(self, upload_id: str, owner: str, filename: str, size: int) -> ChunkedFile | None:
        """The upload, new or not. None if its owner has too many."""
        fields = paired({"filename": filename, "size": size, "version": _FORMAT_VERSION})
        limits = self.settings.max_parts, self.settings.upload_seconds
        flat = self._run("begin_upload", upload_id, owner, *limits, *fields)
        return _file(upload_id, unpaired(flat))

    def find(self, upload_id: str, owner: str) -> ChunkedFile | None:
        fields = self.redis.hgetall(f"{PREFIX}upload:{upload_id}") if upload_id.isascii() else {}
        return _file(upload_id, fields) if fields.get("owner") == owner else None

    def add_chunk(
        self, upload_id: str, holder: str, offset: int, size: int, blob: str
    ) -> ChunkedFile | None:
        """None unless the upload had exactly `offset` bytes."""
        seconds = self.settings.upload_seconds
        flat = self._run("add_chunk", upload_id, holder, offset, size, blob, seconds)
        return _file(upload_id, unpaired(flat))

    def delete(self, upload_id: str) -> None:
        self._run("delete_upload", upload_id)

    def drop_abandoned(self) -> None:
        self._run("drop_abandoned_uploads")


def _file(upload_id: str, fields: dict[str, str]) -> ChunkedFile | None:
    if not fields:
        return None
    size, received = int(fields["size"]), int(fields["received"])
    return ChunkedFile(upload_id, fields["filename"], size, received, fields["blobs"].split())
