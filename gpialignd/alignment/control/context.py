"""What one run hands to the loop: the devices, what is known of them, and a listener."""

from dataclasses import dataclass, field
from typing import Protocol

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.session import Session, Shared
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.scatter import Scatter
from gpialignd.alignment.results import AlignmentResult, Step
from gpialignd.alignment.validity.evidence import Observation
from gpialignd.devices.abort import Abort


class Listener(Protocol):
    """Hears what a run does. Only ``checkpoint`` may raise or take long."""

    def progress(self, message: str) -> None: ...

    def stage(self, number: int, count: int, title: str) -> None:
        """One of the run's main steps begins. They count from 1."""

    def step(self, step: Step, frames: Frames | None = None) -> None: ...

    def alignment(self, result: AlignmentResult, observation: Observation | None) -> None:
        """A result that succeeded comes with the reading that it rests on."""

    def checkpoint(self) -> bool:
        """Wait here while the run is paused, and say whether it was."""


@dataclass
class Disturbances:
    """Counts what a run has done that could have undone another alignment."""

    large_moves: int = 0


@dataclass(frozen=True)
class Context:
    """One run's bench, mode and listener, with what its sequences have in common."""

    bench: Bench
    mode: str
    abort: Abort
    listener: Listener
    run_id: str = ""
    vouched_for: set[str] = field(default_factory=set)
    """The alignments that were aligned or tracked in this mode, and have not been read since."""
    shared: Shared = field(default_factory=Shared)
    disturbances: Disturbances = field(default_factory=Disturbances)
    scatters: dict[str, Scatter] = field(default_factory=dict)
    """By measurement, which may be one sequence's own and another's hold."""

    def session(self, title: str = "") -> Session:
        """Return this run as an imager sees it. Its messages begin with the title."""
        prefix = f"{title}: " if title else ""
        return Session(
            self.bench, self.abort, self.shared, lambda it: self.listener.progress(prefix + it)
        )
