"""What one run hands to the loop: the devices, what is known of them, and a listener."""

from dataclasses import dataclass, field
from typing import Protocol

from gpialignd.alignment.acquisition.sharing import Shared
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.recipes.base import Frames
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


@dataclass(frozen=True)
class Context:
    bench: Bench
    mode: str
    abort: Abort
    listener: Listener
    run_id: str = ""
    vouched_for: set[str] = field(default_factory=set)
    """The alignments that were aligned or tracked in this mode, and have not been read since."""
    shared: Shared = field(default_factory=Shared)
