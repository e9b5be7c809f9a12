"""A run's report and frames, as files for the browser to save. An observer may have them too."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from gpialignd.client import Client
from gpialignd.console.relay import UNNAMED, Connect
from gpialignd.errors import GpialignError
from gpialignd.report.fetching import fetch_frame_file, fetch_report

_RUN = "/runs/{run_id:[0-9A-Za-z-]{1,64}}"


class Downloads:
    def __init__(self, connect: Connect) -> None:
        self._connect = connect
        self._worker = ThreadPoolExecutor(1, "downloads")
        """One at a time, on a thread that no command needs."""
        self.routes = [
            web.get(_RUN + "/report.html", self._report),
            web.get(_RUN + "/{step:[0-9]{1,6}}.fits", self._frames),
        ]

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    async def _report(self, request: web.Request) -> web.Response:
        run_id = request.match_info["run_id"]
        return await self._send(f"{run_id}.html", lambda client: fetch_report(client, run_id)[1])

    async def _frames(self, request: web.Request) -> web.Response:
        run_id, step = request.match_info["run_id"], int(request.match_info["step"])
        name = f"{run_id}-{step:04d}.fits"
        return await self._send(name, lambda client: fetch_frame_file(client, run_id, step))

    async def _send(self, name: str, fetch: Callable[[Client], bytes]) -> web.Response:
        def fetched() -> bytes:
            with self._connect(UNNAMED) as client:
                return fetch(client)

        try:
            content = await asyncio.wrap_future(self._worker.submit(fetched))
        except GpialignError as error:
            raise web.HTTPNotFound(text=str(error)) from None
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return web.Response(body=content, content_type="application/octet-stream", headers=headers)
