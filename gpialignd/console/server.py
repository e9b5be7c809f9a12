"""The web server: the page's files, its WebSocket, and a way to abort that needs neither."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from aiohttp import web
from pydantic import ValidationError

from gpialignd.client import Telemetry
from gpialignd.console.access import Access, add_headers, check_origin
from gpialignd.console.downloads import Downloads
from gpialignd.console.feed import Feed
from gpialignd.console.page import Page
from gpialignd.console.relay import Connect, PageRequest, Relay
from gpialignd.errors import BadInput
from gpialignd.protocol.wire import MAX_REQUEST_BYTES

_STATIC = Path(__file__).with_name("static")
_MAX_PAGES = 64
_SHUTDOWN_S = 1.0


class _Site:
    def __init__(self, access: Access, relay: Relay, downloads: Downloads) -> None:
        self._relay = relay
        self._pages: set[Page] = set()
        self.app = app = web.Application(
            middlewares=[access.check_host], client_max_size=MAX_REQUEST_BYTES
        )
        app.router.add_get("/", self._index)
        app.router.add_get("/socket", self._socket)
        app.router.add_post("/request", self._request)
        app.router.add_routes(downloads.routes)
        app.router.add_static("/static", _STATIC)
        app.on_response_prepare.append(add_headers)
        app.on_shutdown.append(self._close_pages)

    def broadcast(self, message: Telemetry, missed: bool) -> None:
        for page in self._pages:
            page.outbox.put(message, missed)

    async def _index(self, request: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        check_origin(request)
        if len(self._pages) >= _MAX_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{_MAX_PAGES} pages are open already.")
        self._pages.add(page := Page(self._relay))
        try:
            return await page.serve(request)
        finally:
            self._pages.remove(page)

    async def _request(self, request: web.Request) -> web.Response:
        """The page sends only aborts this way, so the browser always has a connection free."""
        check_origin(request)
        try:
            asked = PageRequest.model_validate_json(await request.read())
        except ValidationError:
            raise web.HTTPBadRequest(text="This is not a request.") from None
        return web.json_response(await self._relay.answer(asked))

    async def _close_pages(self, app: web.Application) -> None:
        await asyncio.gather(*(page.close() for page in self._pages))


@asynccontextmanager
async def serve(connect: Connect, host: str, port: int) -> AsyncIterator[dict[str, str]]:
    """Serve the console within the block. Yields the operator's and the observer's URL."""
    access = Access(host)
    async with AsyncExitStack() as closing:
        listener = closing.enter_context(_listen(host, port))
        relay = Relay(connect, access.is_token)
        closing.callback(relay.close)
        downloads = Downloads(connect)
        closing.callback(downloads.close)
        site = _Site(access, relay, downloads)
        runner = web.AppRunner(site.app, access_log=None, shutdown_timeout=_SHUTDOWN_S)
        await runner.setup()
        closing.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener).start()
        loop = asyncio.get_running_loop()
        feed = Feed(connect, lambda *news: loop.call_soon_threadsafe(site.broadcast, *news))
        closing.callback(feed.close)
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
        # A browser sends no fragment, so the token stays out of every log on the way.
        yield {"operator_url": f"{url}#token={access.token}", "observer_url": url}


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        raise BadInput(f"cannot listen on {host} port {port}: {error}") from error
