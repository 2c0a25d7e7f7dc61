"""Decides who is asking, and whether they may, before any of the body is read."""

import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.problems import problem_response
from app.service import Service
from app.threads import in_thread
from robustam.errors import ServiceError
from robustam.settings import is_loopback
from robustam.store.keys import LOCAL_OWNER, Keys

_PUBLIC = ("/", "/healthz", "/readyz", "/docs", "/openapi.json")
_PUBLIC_FOLDERS = ("/static/", "/static-offline-docs/")
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-real-ip")
_SAFETY_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]


class Guard:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.app, self.service, self.settings = app, service, service.settings
        self.keys = Keys(service.store.files)
        self._allowance: dict[str, tuple[float, float]] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        began, status = time.perf_counter(), 0

        async def send_safely(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, message["headers"] = (
                    message["status"],
                    [*message["headers"], *_SAFETY_HEADERS],
                )
            await send(message)

        try:
            await self._admit(scope)
            await self.app(scope, receive, send_safely)
        except Exception as error:
            response = problem_response(error)
            if not status:
                await response(scope, receive, send_safely)
        route = getattr(scope.get("route"), "path", "other")
        self.service.metrics.note_request(route, status, time.perf_counter() - began)

    async def _admit(self, scope: Scope) -> None:
        headers, path = Headers(scope=scope), scope["path"].removeprefix(scope["root_path"])
        is_open = self._is_open(scope, headers)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        key = token.strip() if scheme.lower() == "bearer" else headers.get("x-api-key")
        is_public = path in _PUBLIC or path.startswith(_PUBLIC_FOLDERS)
        if is_open and (is_public or not key):
            _check_same_site(headers, is_public)
        if is_public:
            return
        owner = await in_thread(self.keys.owner_of, key) if key else is_open and LOCAL_OWNER
        if not owner:
            raise ServiceError(
                401,
                "The API key is unknown or revoked." if key else "This service needs an API key.",
                'Make one with `robustam keys create NAME`, and send "Authorization: Bearer KEY".',
            )
        self._spend(owner)
        scope["owner"] = owner

    def _is_open(self, scope: Scope, headers: Headers) -> bool:
        """Only on loopback, and not through a proxy, which would bring strangers to loopback."""
        ends = [(scope.get(end) or ("",))[0] for end in ("server", "client")]
        return (
            not self.settings.require_keys
            and all(map(is_loopback, [self.settings.host, *ends]))
            and not any(name in headers for name in _PROXY_HEADERS)
        )

    def _spend(self, owner: str) -> None:
        """A token bucket that holds one second's worth of requests."""
        rate, now = self.settings.max_requests_per_second, time.monotonic()
        left, since = self._allowance.get(owner, (max(rate, 1), now))
        left = min(left + (now - since) * rate, max(rate, 1))
        self._allowance[owner] = (left - (left >= 1), now)
        if left < 1:
            cause = f"This key sent more than {rate:g} requests a second."
            raise ServiceError(
                429, cause, 'Slow down; wait with "Prefer: wait" instead of polling.'
            )


def _check_same_site(headers: Headers, is_public: bool) -> None:
    """With no key, only this stops another site's page, or a name rebound to 127.0.0.1."""
    host = headers.get("host", "")
    try:
        is_local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        is_local = False
    if not is_local:
        raise ServiceError(
            403,
            "The Host header does not name this machine.",
            "Use localhost, or an API key.",
            "Host",
        )
    foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_public
    if foreign or headers.get("origin", f"http://{host}") != f"http://{host}":
        raise ServiceError(
            403, "Pages of other sites may not use this service.", "Use its own page.", "Origin"
        )
