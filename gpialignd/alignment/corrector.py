"""A group of axes that moves as one, and goes back to where it began if the work fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from gpialignd.alignment.cleanup import put_back
from gpialignd.alignment.context import Context, Vector
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import GuardedAxis, move_axes
from gpialignd.devices.link import finish


class Corrector:
    def __init__(self, context: Context, name: str, sequence: str) -> None:
        self.name = name
        self.settings = context.settings.correctors[name]
        self.axes = [context.instrument.axes[axis] for axis in self.settings.axes]
        self._context = context
        self._sequence = sequence
        self.has_moved = False

    def position(self) -> Vector:
        return np.array(finish([axis.start_reading() for axis in self.axes], self._context.abort))

    def readbacks(self) -> dict[str, float | None]:
        return {axis.name: axis.position for axis in self.axes}

    def move_to(self, target: Vector, purpose: str) -> None:
        targets = dict(zip(self.axes, target.tolist(), strict=True))
        for axis, position in targets.items():
            axis.check(position)
        self._context.witness.progress(f"{self._sequence}: moving {self.name} ({purpose})")
        self.has_moved = True
        with self._recorded(purpose):
            move_axes(targets, self._context.abort)

    @contextmanager
    def returned_on_failure(self) -> Iterator[None]:
        start = self.position().tolist()
        try:
            yield
        except BaseException as cause:
            if self.has_moved:
                self._context.witness.progress(f"{self._sequence}: putting {self.name} back")
                # One by one, so that a dead axis does not strand the others.
                steps = [partial(_return, *pair) for pair in zip(self.axes, start, strict=True)]
                with self._recorded("return"):
                    put_back(self.name, steps, cause)
            raise

    @contextmanager
    def _recorded(self, purpose: str) -> Iterator[None]:
        record = {"kind": "move", "sequence": self._sequence, "corrector": self.name}
        before = self.readbacks()
        try:
            yield
        finally:
            moved = {"purpose": purpose, "from": before, "to": self.readbacks()}
            self._context.witness.step(record | moved)


def _return(axis: GuardedAxis, start: float) -> None:
    axis.start_reading().result(Abort())
    if axis.position != start:
        move_axes({axis: start}, Abort())
