"""One open page's WebSocket: telemetry as fast as the page takes it, and replies."""

import asyncio
import struct
import time
from collections.abc import Coroutine
from contextlib import suppress

from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import ValidationError

from gpialignd.client import Telemetry
from gpialignd.console.outbox import Outbox
from gpialignd.console.relay import PageRequest, Relay
from gpialignd.protocol.wire import MAX_REQUEST_BYTES, encode

_MAX_TASKS = 32
_PING_S = 20.0
_CLOSE_S = 1.0
_GATHER_S = 0.015
"""A step's messages come in a burst. In one batch they cost the page one drawing."""
_READY = "ready"


class Page:
    def __init__(self, relay: Relay) -> None:
        self.outbox = Outbox()
        self._relay = relay
        self._socket = web.WebSocketResponse(
            timeout=_CLOSE_S, heartbeat=_PING_S, compress=False, max_msg_size=MAX_REQUEST_BYTES
        )
        self._ready = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self, request: web.Request) -> web.WebSocketResponse:
        await self._socket.prepare(request)
        self._start(self._send_telemetry())
        try:
            async for message in self._socket:
                if message.type is not WSMsgType.TEXT or not self._accept(message.data):
                    await self._socket.close(code=WSCloseCode.POLICY_VIOLATION, drain=False)
        finally:
            for task in self._tasks:
                task.cancel()
        return self._socket

    async def close(self) -> None:
        if self._socket.prepared:
            await self._socket.close(code=WSCloseCode.GOING_AWAY, drain=False)

    def _accept(self, text: str) -> bool:
        if text == _READY:
            self._ready.set()
            return True
        try:
            request = PageRequest.model_validate_json(text)
        except ValidationError:
            return False
        if has_room := len(self._tasks) < _MAX_TASKS:
            self._start(self._reply(request))
        return has_room

    def _start(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _reply(self, request: PageRequest) -> None:
        reply = await self._relay.answer(request)
        with suppress(ConnectionError):
            await self._socket.send_frame(encode(reply), WSMsgType.TEXT)

    async def _send_telemetry(self) -> None:
        """A batch only when the page asks, so that old values cannot pile up on the way to it."""
        with suppress(ConnectionError):
            while await self._ready.wait():
                self._ready.clear()
                await self.outbox.filled.wait()
                await asyncio.sleep(_GATHER_S)
                await self._socket.send_bytes(_pack(*self.outbox.take()))


def _pack(messages: list[Telemetry], missed: bool) -> bytes:
    """The length of a JSON header, the header, then the pixels of each image that it lists."""
    listed = [
        {"topic": each.topic, "time": each.time, "data": each.data, "bytes": len(each.pixels or "")}
        for each in messages
    ]
    header = encode({"sent_s": time.monotonic(), "missed": missed, "messages": listed})
    pixels = (each.pixels for each in messages if each.pixels)
    return b"".join([struct.pack("<I", len(header)), header, *pixels])
