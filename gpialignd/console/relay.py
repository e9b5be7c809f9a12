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
from gpialignd.protocol.wire import failure, success

Connect = Callable[[str], Client]
"""Makes a client that asks in the given name."""

UNNAMED = "console"

_READS = ("snapshot", "describe", "history", "get_run", "get_frames", "set_points", "drift_models")
_CHANGES = (
    *("run", "calibrate", "pause", "resume", "reset", "init", "park", "flatten", "move_axis"),
    *("put_back", "set_mode", "select", "commission", "contrast", "live_view", "renew_live_view"),
    *("take_control", "release_control", "apply_set_points", "roll_back", "fit_drift", "track"),
)
_LANE_OF = dict.fromkeys(_READS, "read") | dict.fromkeys(_CHANGES, "change") | {"abort": "abort"}
"""Each lane has its own threads, so nothing that is stuck can stand in an abort's way."""
_THREADS_PER_LANE = 4
_FRESH_S = 5.0
"""A change must come this soon after the page was last told the state, or it would surprise."""


class PageRequest(Message):
    id: int
    command: Name
    args: dict[str, Any] = Field(default_factory=dict)
    name: Name = UNNAMED
    token: str = ""
    validate_only: bool = False
    seen_s: float = 0.0
    """When the last telemetry that the page has seen was sent, by this machine's clock."""


class Relay:
    def __init__(self, connect: Connect, is_token: Callable[[str], bool]) -> None:
        self._connect = connect
        self._is_token = is_token
        self._lanes = {
            lane: ThreadPoolExecutor(_THREADS_PER_LANE, lane) for lane in set(_LANE_OF.values())
        }

    async def answer(self, request: PageRequest) -> dict[str, Any]:
        """The reply, in the daemon's own form."""
        try:
            asked = self._lanes[self._admit(request)].submit(self._ask, request)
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
        return "read" if request.validate_only else _LANE_OF[command]

    def _ask(self, request: PageRequest) -> dict[str, Any]:
        if request.command in _CHANGES and not 0 <= time.monotonic() - request.seen_s < _FRESH_S:
            raise Refused("it was held up on the way, so nothing was done", code="expired")
        with self._connect(request.name) as client:
            return client.request(
                request.command, request.args, validate_only=request.validate_only
            )
