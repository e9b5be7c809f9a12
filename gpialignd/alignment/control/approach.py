"""Bringing a star in from so far out that its readings only show the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.control.calibration import steps_along
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.divergence import Correction
from gpialignd.alignment.control.probe import Probe
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Matrix, Reading, Vector
from gpialignd.alignment.validity.quantities import Quantity, capped
from gpialignd.alignment.validity.response import RESPONSE_ERROR
from gpialignd.errors import GpialignError, NotFound

_SPARE_MOVES, _TRUSTED_STEPS = 8, 5.0
_LEAST_EFFECT, _MOST_IDLE_MOVES = 0.4, 3
"""To learn from a move that did less would only make the next one larger."""
_MOST_TRIALS = 8
_FIRST_OF_MANUAL_MOVE = 0.02
"""Before commissioning has found a calibration step."""
_CLEAR_SHARE = 0.15
"""Of the offset: the least that the longest step must do."""
_MOST_MISSES, _AFTER_A_MISS = 3, 1.3
_GROWTH = (1.5, 3.0)
_LEAST_INDEPENDENCE = 0.25
"""Of two directions' effects: the sine of the angle between them."""


@dataclass
class Approach:
    """Its own rough response is never stored: the true one is measured from near by."""

    corrector: Corrector
    probe: Probe
    quantity: Quantity
    directions: Matrix
    pause_if_asked: Callable[[], bool]
    corrections: int = 0

    def bring_near(self, reading: Reading, stored: Matrix | None) -> None:
        """``stored`` is the response, if one is known."""
        known, reaches = stored, np.full(self.directions.shape[1], np.inf)
        most_moves = math.ceil(reading.residual / self.quantity.max_step) + _SPARE_MOVES
        idle_moves, may_try_again = 0, stored is None
        was_rough = True  # The first exact reading is acted on too, to leave room for calibrating.
        while reading.is_rough or (was_rough and reading.residual > self.quantity.tolerance):
            if self.corrections >= most_moves and reading.is_rough:
                raise GpialignError(
                    f"{self.probe.name} is still {reading.residual:.2g} {self.quantity.unit} out "
                    f"after {most_moves} moves towards it",
                    code="out_of_tolerance",
                )
            if self.pause_if_asked():
                reading = self.probe.measure("after pause", is_observed=False)
            if known is None:
                known, reaches, reading = self._rough_response(reading)
            was_rough = reading.is_rough
            reading, learnt = self._correct(reading, known, reaches)
            known, idle_moves = (known, idle_moves + 1) if learnt is None else (learnt, 0)
            if idle_moves and may_try_again:
                known, idle_moves, may_try_again = None, 0, False
            elif idle_moves == _MOST_IDLE_MOVES:
                raise GpialignError(
                    f"{self.probe.name} has barely followed {idle_moves} moves of "
                    f"{self.corrector.name} in a row: an axis is stuck or slipping",
                    code="stuck_axis",
                )
        self.probe.start_afresh()

    def _correct(
        self, before: Reading, known: Matrix, reaches: Vector
    ) -> tuple[Reading, Matrix | None]:
        """Also gives the response as this move refines it, unless the move did too little."""
        change = capped(-np.array(before.offset), [self.quantity])
        move = np.linalg.solve(known, change).astype(float)
        share = 1 / max(1, np.abs(move / reaches).max())
        change = share * change
        after = self._after(share * move, "correction", "after correction")
        self.corrections += 1
        astray = RESPONSE_ERROR / 2 * change
        made = Correction(self.corrector.name, self.probe, [self.quantity], before, change, astray)
        if fault := made.fault(after):
            raise fault
        effect = np.subtract(after.offset, before.offset)
        if -effect @ change / np.linalg.norm(change) > COVERAGE_SIGMAS * after.sigma:
            message = f"moving {self.corrector.name} took {self.probe.name} the wrong way"
            raise GpialignError(f"{message}: its response has changed", code="diverged")
        if effect @ change < _LEAST_EFFECT * (change @ change):
            return after, None
        # Broyden's rule, in the image's own measure, as far as the miss is no noise.
        doubt = CLEAR_SIGMAS * (before.sigma**2 + after.sigma**2)
        return after, known + np.outer(effect - change, change @ known) / (change @ change + doubt)

    def _rough_response(self, reading: Reading) -> tuple[Matrix, Vector, Reading]:
        """With how far it is trusted along each direction, in one move."""
        effects, steps = [], []
        for number in range(self.directions.shape[1]):
            step, after = self._try_direction(number, reading)
            effects.append(np.subtract(after.offset, reading.offset))
            steps.append(step)
            reading = after
        matrix = np.column_stack(effects) / steps
        if abs(np.linalg.det(matrix / np.linalg.norm(matrix, axis=0))) < _LEAST_INDEPENDENCE:
            message = f"the axes of {self.corrector.name} all move {self.probe.name} the same way"
            raise GpialignError(message, code="no_response")
        return matrix, _TRUSTED_STEPS * np.abs(steps), reading

    def _try_direction(self, number: int, start: Reading) -> tuple[float, Reading]:
        """The step grows until its effect is clear, towards whichever side is nearer the goal."""
        along, unit = self.directions[:, number], np.eye(self.directions.shape[1])[number]
        reaches = [axis.max_manual_move for axis in self.corrector.axes] / (np.abs(along) + 1e-12)
        first = _FIRST_OF_MANUAL_MOVE * reaches.min()
        if self.corrector.settings.calibration_step is not None:
            first = steps_along(self.directions, self.corrector)[number]
        most = max(first, reaches.min())
        inward = self.corrector.middle - self.corrector.place()
        step, at = math.copysign(first, along @ inward), 0.0
        misses = 0
        for trial in range(_MOST_TRIALS):
            move, at = step - at, step
            try:
                reading = self._after(move * unit, "calibration", "calibration")
            except NotFound:
                if (misses := misses + 1) == _MOST_MISSES:
                    raise
                # It is at the edge of what can be seen, or where a faint shadow is hard to see.
                step = float(np.clip(step * (_AFTER_A_MISS if trial else -1), -most, most))
                continue
            effect = np.subtract(reading.offset, start.offset)
            wanted = CLEAR_SIGMAS * max(self.probe.random_sigmas(it)[0] for it in (start, reading))
            size = float(np.linalg.norm(effect))
            if size > (
                wanted if abs(step) < most else max(wanted / 3, _CLEAR_SHARE * start.residual)
            ):
                return step, reading
            if abs(step) >= most:
                break
            growth = np.clip(1.3 * wanted / (size + 1e-12), *_GROWTH)
            way = -step if reading.residual > start.residual + wanted / CLEAR_SIGMAS else step
            step = math.copysign(min(abs(step) * growth, most), way)
        axis = self.corrector.axes[int(np.abs(along).argmax())]
        raise GpialignError(
            f"{self.probe.name} barely follows a move of {axis.name} by {abs(step):.3g}: "
            "it is stuck, or its calibration_step and max_manual_move are too small",
            code="no_response",
        )

    def _after(self, move: Vector, purpose: str, reading_purpose: str) -> Reading:
        self.corrector.move_to(self.corrector.place() + self.directions @ move, purpose)
        return self.probe.measure(reading_purpose, is_observed=False)
