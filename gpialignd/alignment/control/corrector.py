"""A group of axes that moves as one, and goes back to where it began if the work fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.plant import AxisModel
from gpialignd.alignment.recipes.base import Matrix, Vector
from gpialignd.alignment.results import MoveStep, Readbacks
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import GuardedAxis, move_axes
from gpialignd.devices.cleanup import clean_up
from gpialignd.devices.link import finish

SLIP = "may have slipped: the image is not where its moves should have put it"
_FIRST_OF_MANUAL_MOVE = 0.02
_WITHIN_LIMITS = 1 - 1e-9
"""So that rounding never takes a target past a limit."""


class Corrector:
    """Moves its axes. It stops if one jumps, since whatever was decided before that is void."""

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
    def returns_exactly(self) -> bool:
        """Whether a move there and back is known to leave every optic where it was."""
        return not self._run_ups and all(axis.settings.encoder for axis in self.axes)

    def is_exact(self, move: Vector) -> bool:
        """Whether every axis has an encoder, and this move needs no run-up of the loop's own."""
        runs_up = any(
            by < 0 and axis in self._run_ups for axis, by in zip(self.axes, move, strict=True)
        )
        return not runs_up and all(axis.settings.encoder for axis in self.axes)

    @property
    def model(self) -> AxisModel:
        """Its axes, as the controller knows them."""
        run_ups = [axis.settings.approach or self._run_ups.get(axis, 0.0) for axis in self.axes]
        return AxisModel(np.array(run_ups), np.array([axis.settings.encoder for axis in self.axes]))

    @property
    def steps(self) -> Vector:
        """Each axis's ``calibration_step``, or a small one until commissioning has found that."""
        if self.settings.calibration_step is None:
            return np.array([_FIRST_OF_MANUAL_MOVE * axis.max_manual_move for axis in self.axes])
        return np.array(self.settings.steps)

    def steps_along(self, directions: Matrix) -> Vector:
        """Return for each direction the longest move that takes no axis past its step."""
        return _longest_along(directions, self.steps)

    def manual_moves_along(self, directions: Matrix) -> Vector:
        """Return the same for each axis's ``max_manual_move``."""
        return _longest_along(directions, np.array([axis.max_manual_move for axis in self.axes]))

    def room_along(self, direction: Vector, origin: Vector) -> tuple[float, float]:
        """Return how far it can go along a direction within its limits: back, and then forward."""
        moves = direction != 0
        limits = np.array([axis.limits for axis in self.axes])
        ends = (limits - origin[:, None])[moves] / direction[moves, None] * _WITHIN_LIMITS
        return min(ends.min(axis=1).max(), 0.0), max(ends.max(axis=1).min(), 0.0)

    def position(self) -> Vector:
        """Read the axes."""
        position = finish([axis.start_reading() for axis in self.axes], self._context.abort)
        self._check_no_jump()
        return np.array(position)

    def place(self) -> Vector:
        """Return where it was left. Going back to a noisy readback would leave it elsewhere."""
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
        """Move there, once the place where it belongs is on the disk, and report the step."""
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
        """Note that it now belongs where it is."""
        self._context.bench.memory.forget_homes(self.settings.axes)

    def note_slip(self) -> None:
        """Void every stored position of its axes."""
        for axis in self.axes:
            axis.note_mishap(SLIP)

    def note_new_response(self) -> None:
        """Void its drift models as well."""
        for axis in self.axes:
            axis.history = axis.history.after_new_response()
        self._context.bench.memory.update()

    @contextmanager
    def returned_on_failure(
        self, to: Vector | None = None, when: Callable[[BaseException], bool] = lambda cause: True
    ) -> Iterator[None]:
        """If this block fails, go back to where it is now, or to where ``to`` says."""
        start = (self.place() if to is None else to).tolist()
        try:
            yield
        except BaseException as cause:
            if self.has_moved and when(cause):
                self._context.listener.progress(f"{self._sequence}: putting {self.name} back")
                pairs = list(zip(self.axes, start, strict=True))
                # A verdict since the start has dropped its homes.
                homes = {it.name: at for it, at in pairs if it.history.jumps == self._jumps[it]}
                self._context.bench.memory.note_homes(homes)
                # One by one, so that a dead axis does not strand the others.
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


def _longest_along(directions: Matrix, most: Vector) -> Vector:
    return np.asarray(1 / (np.abs(directions) / most[:, None]).max(axis=0))
