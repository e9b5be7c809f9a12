"""What a handler is given, and what it may answer."""

from collections.abc import Callable, Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from gpialignd.protocol.commands import InMode
from gpialignd.protocol.wire import BadRequest
from gpialignd.service.station import Station
from gpialignd.settings import suggest

Result = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """A change that has been checked but not made. A validate-only request stops here."""

    result: Result
    carry_out: Callable[[], object]
    once: bool = False
    """Its request id is stored first, so that a repeat does nothing."""
    even_unrecorded: bool = False
    """It makes the instrument safer, so a full disk must not stand in its way."""


@dataclass(frozen=True)
class Later:
    """A result that is not ready. The server goes on serving meanwhile."""

    future: Future[Result]
    timeout_s: float = float("inf")
    on_timeout: Callable[[], Result] = dict


def known(name: str, among: Collection[str], what: str) -> str:
    if name not in among:
        raise BadRequest(f"no {what} is named '{name}'; {suggest(name, among)}")
    return name


def mode_of(command: InMode, station: Station) -> str:
    return known(command.mode or station.board.mode, station.settings.modes, "mode")
