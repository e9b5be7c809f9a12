"""What the handler of a command answers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from gpialignd.alignment.bench import Bench
from gpialignd.archive.tables import Write
from gpialignd.protocol.commands import InMode
from gpialignd.protocol.wire import BadRequest
from gpialignd.records import Record
from gpialignd.settings import suggest

Result = dict[str, Any] | Record
"""A reply: one record, or a few by name."""


@dataclass(frozen=True)
class Plan:
    """A change that has been checked but not made. A validate-only request stops here."""

    result: dict[str, Any]
    carry_out: Callable[[], object]
    once: bool = False
    """Its request id is stored first, so that a repeat does nothing."""
    along: tuple[Write, ...] = ()
    """Stored in one transaction with the id, so that a repeat never names what is not there."""


def known(name: str, among: Collection[str], what: str) -> str:
    if name not in among:
        raise BadRequest(f"no {what} is named '{name}'; {suggest(name, among)}")
    return name


def mode_of(command: InMode, bench: Bench) -> str:
    return known(command.mode or bench.memory.mode, bench.settings.modes, "mode")
