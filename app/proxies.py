"""Puts a request into one form, however proxies passed it on."""

import re
from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from robustam.settings import ROOT_PATH_PATTERN

# Several lines of such a header mean one list (RFC 9110, 5.3), but Starlette reads only the first.
_LIST_HEADERS = (b"prefer", b"accept", b"content-encoding")


class Normalizer:
    """Afterwards `root_path` is the sub-path that clients see, and `path` begins with it once."""

    def __init__(self, app: ASGIApp, root_path: str, own_folders: Collection[str]) -> None:
        self.app, self.root_path, self.own_folders = app, root_path, own_folders

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        root, path = self._root(scope), scope["path"].removeprefix(scope.get("root_path", ""))
        # A proxy may leave the sub-path on, and a client may append a link to its base address.
        # Under a name such as /jobs we could not tell, so there the proxy must take it off.
        if root and root.split("/")[1] not in self.own_folders:
            while path.startswith(f"{root}/"):
                path = path.removeprefix(root)
            if path == root:  # the page's relative addresses need the slash
                return await RedirectResponse(f"{root}/")(scope, receive, send)
        scope.update(root_path=root, path=root + path, headers=_folded(scope["headers"]))
        await self.app(scope, receive, send)

    def _root(self, scope: Scope) -> str:
        told = Headers(scope=scope).get("x-forwarded-prefix", "")
        told = told if re.fullmatch(ROOT_PATH_PATTERN, told) else ""
        return (self.root_path or told or scope.get("root_path", "")).rstrip("/")


def _folded(headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    folded = [header for header in headers if header[0] not in _LIST_HEADERS]
    for wanted in _LIST_HEADERS:
        if values := [value for name, value in headers if name == wanted]:
            folded.append((wanted, b", ".join(values)))
    return folded
