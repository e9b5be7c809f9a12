"""A listener that says which stage of commissioning each message belongs to."""

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.control.context import Listener
from gpialignd.alignment.results import AlignmentResult, Step
from gpialignd.alignment.validity.evidence import Observation


class StagedListener:
    def __init__(self, listener: Listener) -> None:
        self.title = self._stage = ""
        self._listener = listener

    def progress(self, message: str) -> None:
        self._listener.progress(f"{self._stage}: {message}")

    def stage(self, number: int, count: int, title: str) -> None:
        self.title, self._stage = title, f"stage {number} of {count}, {title}"
        self._listener.stage(number, count, title)

    def step(self, step: Step, frames: Frames | None = None) -> None:
        self._listener.step(step, frames)

    def alignment(self, result: AlignmentResult, observation: Observation | None) -> None:
        self._listener.alignment(result, observation)

    def checkpoint(self) -> bool:
        return self._listener.checkpoint()
