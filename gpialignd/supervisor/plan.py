"""What the handler of a command answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpialignd.archive.tables import Write
from gpialignd.records import Record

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
