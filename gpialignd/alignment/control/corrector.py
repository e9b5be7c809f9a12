"""A group of axes that moves as one, and goes back to where it began if the work fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.results import MoveStep, Readbacks
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import GuardedAxis, move_axes
from gpialignd.devices.cleanup import clean_up
from gpialignd.devices.link import finish

SLIP = "may have slipped: the image is not where its moves should have put it"


class Corrector:
    """It stops if an axis jumps after it is made: whatever was decided before that is void."""

    def __init__(
        self, context: Context, name: str, sequence: str, *, runs_up: bool = False
    ) -> None:
        """With ``runs_up``, an axis that has no approach takes its calibration_step for one."""
        self.name = name
        self.settings = context.bench.settings.correctors[name]
        self.axes = [context.bench.instrument.axes[axis] for axis in self.settings.axes]
        self._context = context
        self._sequence = sequence
        self._jumps = {axis: axis.history.jumps for axis in self.axes}
        has_steps = self.settings.calibration_step is not None
        steps = zip(self.axes, self.settings.steps, strict=True) if has_steps and runs_up else ()
        self._run_ups = {
            axis: step
            for axis, step in steps
            if axis.settings.encoder and not axis.settings.approach
        }
        self.has_moved = False

    @property
    def has_unknown_backlash(self) -> bool:
        """Whether its next move may shift the optic by more than it asks for."""
        return not all(axis.is_seated(run_up) for axis, run_up in self._run_ups.items())

    @property
    def run_ups(self) -> Vector:
        """For each axis, the one that stands in for an approach, or else zero."""
        return np.array([self._run_ups.get(axis, 0.0) for axis in self.axes])

    @property
    def counts_steps(self) -> Vector:
        """For each axis, 1 if it has no encoder. A move there and back then ends elsewhere."""
        return np.array([not axis.settings.encoder for axis in self.axes], float)

    @property
    def middle(self) -> Vector:
        """Of each axis's travel."""
        return np.array([np.mean(axis.limits) for axis in self.axes])

    def position(self) -> Vector:
        position = finish([axis.start_reading() for axis in self.axes], self._context.abort)
        self._check_no_jump()
        return np.array(position)

    def place(self) -> Vector:
        """Where it was left. Going back to a noisy readback would leave it somewhere else."""
        self.position()
        return np.array([axis.history.position for axis in self.axes])

    def readbacks(self) -> Readbacks:
        return {axis.name: axis.position for axis in self.axes}

    def move_to(
        self,
        target: Vector,
        purpose: str,
        last_check: Callable[[], None] | None = None,
        *,
        is_direct: bool = False,
    ) -> None:
        targets = dict(zip(self.axes, target.tolist(), strict=True))
        for axis, position in targets.items():
            axis.check(position)
        self._check_no_jump()
        self._context.listener.progress(f"{self._sequence}: moving {self.name} ({purpose})")
        self._context.bench.memory.note_homes({it.name: it.history.position for it in self.axes})
        self.has_moved = True
        with self._recorded(purpose):
            move_axes(targets, self._context.abort, last_check, self._run_ups, is_direct)

    def stay(self) -> None:
        """It now belongs where it is."""
        self._context.bench.memory.forget_homes(self.settings.axes)

    def note_slip(self) -> None:
        for axis in self.axes:
            axis.note_mishap(SLIP)

    def note_new_response(self) -> None:
        for axis in self.axes:
            axis.history = axis.history.after_new_response()
        self._context.bench.memory.update()

    @contextmanager
    def returned_on_failure(
        self, to: Vector | None = None, when: Callable[[BaseException], bool] = lambda cause: True
    ) -> Iterator[None]:
        """It goes back to where it is now, unless ``to`` says where."""
        start = (self.place() if to is None else to).tolist()
        try:
            yield
        except BaseException as cause:
            if self.has_moved and when(cause):
                self._context.listener.progress(f"{self._sequence}: putting {self.name} back")
                # One by one, so that a dead axis does not strand the others.
                pairs = zip(self.axes, start, strict=True)
                with self._recorded("return"):
                    clean_up(self.name, [partial(self._return, *pair) for pair in pairs], cause)
            raise

    def _return(self, axis: GuardedAxis, start: float) -> None:
        may_be_coasting = bool(axis.history.route)
        axis.start_reading().result(Abort())
        # After a jump, the start is somebody else's to decide, or its number means nothing.
        if axis.history.jumps == self._jumps[axis] and (
            may_be_coasting or axis.history.position != start
        ):
            move_axes({axis: start}, Abort(), run_ups=self._run_ups)

    def _check_no_jump(self) -> None:
        for axis, jumps in self._jumps.items():
            axis.check_no_jump_since(jumps)

    @contextmanager
    def _recorded(self, purpose: str) -> Iterator[None]:
        start = self.readbacks()
        try:
            yield
        finally:
            about = {"sequence": self._sequence, "corrector": self.name, "purpose": purpose}
            self._context.listener.step(MoveStep(**about, start=start, to=self.readbacks()))
