"""Who may look, and who may command."""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

from gpialignd.protocol.addresses import is_loopback

_LOOPBACK_NAMES = frozenset({"localhost", "127.0.0.1", "::1"})
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-cache",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Access:
    def __init__(self, host: str) -> None:
        self.token = secrets.token_urlsafe(24)
        self._names = {host.lower(), *(_LOOPBACK_NAMES if is_loopback(host.lower()) else ())}

    def is_token(self, given: str) -> bool:
        return given.isascii() and secrets.compare_digest(given, self.token)

    @web.middleware
    async def check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site can point its own name at this address. Any port will do, for tunnels."""
        try:
            known = "Host" in request.headers and request.url.host in self._names
        except ValueError:
            known = False
        if not known:
            raise web.HTTPForbidden(text="Open the console by the address that it printed.")
        return await handler(request)


def check_origin(request: web.Request) -> None:
    if request.headers.get("Origin") != f"http://{request.host}":
        raise web.HTTPForbidden(text="Only the console's own page may ask this.")


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
