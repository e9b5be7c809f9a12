"""Carries the pages' requests to the daemon."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pydantic import Field

from gpialignd.client import Client
from gpialignd.errors import GpialignError, Refused
from gpialignd.protocol.commands import COMMANDS, Access, Message, Name
from gpialignd.protocol.requests import failure, success

Connect = Callable[[str], Client]
"""Makes a client that asks in the given name."""

UNNAMED = "console"

_READS = ("snapshot", "describe", "history", "get_run", "get_frames", "set_points", "drift_models")
_CHANGES = (
    *("run", "calibrate", "pause", "resume", "reset", "init", "park", "flatten", "move_axis"),
    *("take_control", "release_control", "apply_set_points", "roll_back", "fit_drift", "track"),
)
_LANE_OF = dict.fromkeys(_READS, "read") | dict.fromkeys(_CHANGES, "change") | {"abort": "abort"}
"""Each lane has its own threads, so nothing that is stuck can stand in an abort's way."""
_THREADS_PER_LANE = 4
_PATIENCE_S = {"read": 10.0, "change": 1.0, "abort": float("inf")}
"""How long a request may wait for a thread. A move that came late would be a surprise."""


class PageRequest(Message):
    id: int
    command: Name
    args: dict[str, Any] = Field(default_factory=dict)
    name: Name = UNNAMED
    token: str = ""
    validate_only: bool = False


class Relay:
    def __init__(self, connect: Connect, is_token: Callable[[str], bool]) -> None:
        self._connect = connect
        self._is_token = is_token
        self._lanes = {lane: ThreadPoolExecutor(_THREADS_PER_LANE, lane) for lane in _PATIENCE_S}

    async def answer(self, request: PageRequest) -> dict[str, Any]:
        """The reply, in the daemon's own form."""
        try:
            lane = self._admit(request)
            latest_s = time.monotonic() + _PATIENCE_S[lane]
            asked = self._lanes[lane].submit(self._ask, request, latest_s)
            return success(request.id, await asyncio.wrap_future(asked))
        except GpialignError as error:
            return failure(request.id, error)

    def close(self) -> None:
        for lane in self._lanes.values():
            lane.shutdown(wait=False, cancel_futures=True)

    def _admit(self, request: PageRequest) -> str:
        command = request.command
        if command not in _LANE_OF:
            raise Refused(f"the console does not offer {command}", code="unknown_command")
        if COMMANDS[command].access is not Access.OBSERVER and not self._is_token(request.token):
            raise Refused(f"{command} needs the operator's link", code="no_token")
        return _LANE_OF[command]

    def _ask(self, request: PageRequest, latest_s: float) -> dict[str, Any]:
        if time.monotonic() > latest_s:
            raise Refused("earlier requests are stuck, so this one was not sent", code="busy")
        with self._connect(request.name) as client:
            return client.request(
                request.command, request.args, validate_only=request.validate_only
            )
