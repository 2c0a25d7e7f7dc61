"""API keys. Only their hashes are stored, beside the arrays, so managing them needs no broker."""

import hashlib
import json
import re
import secrets
import time
from datetime import UTC, datetime

from robustam.errors import InputError
from robustam.store.files import FolderFiles

LOCAL_OWNER = "local"
_TRUSTED_SECONDS = 2


class Keys:
    """Jobs belong to a key's name, so a new key under a revoked one's name finds its jobs."""

    def __init__(self, files: FolderFiles) -> None:
        self.files = files
        #: How long a key that was found in a bucket is taken on trust.
        self._trust = _TRUSTED_SECONDS if files.is_remote else 0
        self._found: dict[str, tuple[str, float]] = {}

    def create(self, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}", name):
            raise InputError(
                "name", "It is not a plain name.", "Use letters, digits and _.@- only."
            )
        if any(record["name"] == name for record in self.records().values()):
            raise InputError(
                "name", f'A key named "{name}" exists.', "Revoke it first, or choose another name."
            )
        key = f"rbm_{secrets.token_urlsafe(32)}"
        record = {
            "version": 1,
            "name": name,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        self.files.write(_place(key), json.dumps(record).encode())
        return key

    def revoke(self, name: str) -> None:
        places = [place for place, record in self.records().items() if record["name"] == name]
        if not places:
            raise InputError("name", f'No key is named "{name}".', "See `robustam keys list`.")
        for place in places:
            self.files.delete(place)
        time.sleep(self._trust)  # so that once this returns, no API process accepts the key

    def records(self) -> dict[str, dict[str, str]]:
        return {place: json.loads(self.files.read(place)) for place in self.files.keys("keys")}

    def owner_of(self, key: str) -> str | None:
        place, now = _place(key), time.monotonic()
        owner, trusted_until = self._found.get(place, ("", now))
        if now < trusted_until:
            return owner
        try:
            owner = f"key/{json.loads(self.files.read(place))['name']}"
        except FileNotFoundError:
            self._found.pop(place, None)
            return None
        self._found[place] = owner, now + self._trust
        return owner


def _place(key: str) -> str:
    # Keys are 256 random bits, so a fast hash is as safe as a slow one.
    return f"keys/{hashlib.sha256(key.encode()).hexdigest()}"
