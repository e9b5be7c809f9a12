"""The parts of a running daemon that every job shares."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from gpialignd.alignment.control.bench import Bench
from gpialignd.archive.archive import Archive
from gpialignd.commissioning.in_force import InForce

Level = Literal["info", "warning", "error"]


class Publisher(Protocol):
    """Neither method blocks or raises."""

    def publish(self, topic: str, data: Any, image: Any = None) -> None: ...

    def event(self, level: Level, message: str, **about: Any) -> None: ...


@dataclass(frozen=True)
class DaemonContext:
    bench: Bench
    in_force: InForce
    archive: Archive
    telemetry: Publisher
    simulated: bool
