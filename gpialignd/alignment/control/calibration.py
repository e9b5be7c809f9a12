"""Measuring a response by a sweep along each direction. It is never assumed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.hold import Hold
from gpialignd.alignment.control.measurer import MIN_SETS_TO_REPORT_FAULT, Measurer, WantedSigma
from gpialignd.alignment.control.pauses import Pauses
from gpialignd.alignment.control.stored_responses import (
    directions_of,
    store_rows,
    stored_response,
    stored_rows,
)
from gpialignd.alignment.control.sweep import Leg, sweep
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, Matrix, Vector
from gpialignd.alignment.validity.quantities import Quantity, row_count, values
from gpialignd.alignment.validity.response import RESPONSE_ERROR, Response
from gpialignd.errors import GpialignError, Refused

_CLEAR_SHARE, _LEAST_INDEPENDENCE = 0.15, 0.25
"""Policy, far out: the share of the offset that the longest step must at least move the image by,
and the sine of the least angle between two directions' effects."""
_MIN_SIGNAL_TO_NOISE = 4.0
"""Statistics, of the weakest direction: below this, inverting a response mostly inverts noise."""
_MIN_SIGNAL_TO_SHAKING = 10.0
"""Policy: a response that shaking had spoiled would later be blamed on the corrector."""
_LONGER, _WEAK_SHARE = 3.0, 0.3
"""Policy: how a weak step grows, if it has this share in the weakest combination."""
_LEAST_SIGMA = 1e-12


class Calibrated(NamedTuple):
    """A response, with the length of the step that each direction was measured by."""

    response: Response
    steps: Vector
    is_rough: bool = False
    """It was measured from far out, so it only shows the way and is not stored."""


@dataclass(frozen=True)
class _Rows:
    """One measurement's rows of a response."""

    values: Matrix
    sigmas: Matrix
    steps: Vector
    last: Estimate | None = None
    """None if they are the stored ones."""

    @classmethod
    def of(cls, legs: Sequence[Leg], quantities: Sequence[Quantity]) -> Self:
        count, lengths = row_count(quantities), np.array([leg.length for leg in legs])
        effects = np.column_stack([values(leg.end) - values(leg.start) for leg in legs])[:count]
        noise = np.column_stack([leg.noise(quantities) for leg in legs])[:count]
        return cls(effects / lengths, noise / abs(lengths), abs(lengths), legs[-1].end)


class Calibration:
    """Measures how one sequence's corrector moves its own reading, and that of its hold."""

    def __init__(
        self,
        context: Context,
        corrector: Corrector,
        measurers: Sequence[Measurer],
        hold: Hold | None,
        pauses: Pauses,
    ) -> None:
        """``measurers`` are the sequence's own, and then any hold's."""
        self._context, self._corrector, self._measurers = context, corrector, measurers
        self._hold, self._pauses, self._sequence = hold, pauses, measurers[0].name
        self._directions = directions_of(context.bench, self._sequence)

    def stored(self) -> Calibrated | None:
        """Return the stored response, if its evidence still holds."""
        response = stored_response(self._context.bench, self._context.mode, self._sequence)
        return Calibrated(response, self._first_steps()) if response else None

    def measure(self, *, reuse: bool) -> Calibrated:
        """Measure the response from near by, and store it. ``reuse`` keeps any stored rows."""
        return self._measure(reuse, is_far=False)

    def measure_roughly(self, start: Estimate) -> Calibrated:
        """Measure enough of the response to come in by, from an estimate that is far out."""
        if len(self._measurers) > 1:  # A hold needs every direction, and its rows are exact.
            return self._measure(reuse=True, is_far=True)
        self._context.disturbances.large_moves += 1
        blocks = [self._sweep_each(self._measurers[0], start, self._first_steps(), 1, is_far=True)]
        columns = blocks[0].values / np.linalg.norm(blocks[0].values, axis=0)
        if abs(np.linalg.det(columns)) < _LEAST_INDEPENDENCE:
            message = f"the axes of {self._corrector.name} all move {self._sequence} the same way"
            raise GpialignError(message, code="no_response")
        return self._calibrated(blocks, is_rough=True)

    def measure_hold_rows(self) -> bool:
        """Store the hold's rows while its set-up is there, and say whether it now has any.

        Rows that are not plainly sound are left for the whole calibration to judge.
        """
        hold = self._measurers[1]
        if self._stored_rows(hold) is not None:
            return True
        if not self._corrector.returns_exactly:
            return False
        rows = self._measure_rows(hold, self._first_steps(), 1, self._wanted(is_in_doubt=False))
        self._context.disturbances.large_moves += 1
        in_sigmas = np.linalg.norm(rows.values / np.maximum(rows.sigmas, _LEAST_SIGMA), axis=0)
        if (in_sigmas <= _MIN_SIGNAL_TO_SHAKING).any() or (rows.last and rows.last.is_shaking):
            return False
        self._store(hold, rows.values)
        return True

    def store_refined(self, response: Response) -> None:
        """Store the sequence's own rows, as its corrections have refined them."""
        self._store(self._measurers[0], response.matrix[: response.own_rows])

    def take_up_backlash(self) -> None:
        """End each axis's last move upward. With no approach, that may shift the image."""
        corrector, is_unknown = self._corrector, self._corrector.has_unknown_backlash
        if is_unknown and not self._measurers[0].has_measured:
            self._measurers[0].measure(
                "calibration"
            )  # Afterwards, a knock could not be told from it.
        corrector.move_to(corrector.place(), "take up backlash")
        for measurer in self._measurers if is_unknown else ():
            measurer.lose_zero()

    def _measure(self, reuse: bool, is_far: bool) -> Calibrated:
        """Blame nothing on the corrector until longer steps, and then repeats, bear it out."""
        steps, is_in_doubt = self._first_steps(), False
        while True:
            blocks = [self._block(it, steps, reuse, is_in_doubt) for it in self._measurers]
            fault, has_changed = self._fault(blocks), self._has_changed(blocks)
            is_weak = fault is not None and fault.code == "no_response"
            if is_weak and ((longer := self._lengthened(steps, blocks)) > steps).any():
                steps = longer
            elif (fault or has_changed) and not is_in_doubt:
                is_in_doubt = True
            else:
                break
        if fault:
            raise fault
        self._context.disturbances.large_moves += self._corrector.has_moved
        if has_changed:  # The same numbers would no longer put the optic in the same place.
            self._corrector.note_new_response()
        for measurer, rows in list(zip(self._measurers, blocks, strict=True))[is_far:]:
            self._store(measurer, rows.values)
        return self._calibrated(blocks, is_far)

    def _block(self, measurer: Measurer, steps: Vector, reuse: bool, is_in_doubt: bool) -> _Rows:
        if reuse and (stored := self._stored_rows(measurer)) is not None:
            sigma = measurer.quantities[0].tolerance / 10
            return _Rows(stored, np.tile(sigma / self._first_steps(), (len(stored), 1)), steps)
        self._pauses.pause_if_asked()  # Only here, or the bench would drift from a baseline.
        sets = MIN_SETS_TO_REPORT_FAULT if is_in_doubt else 1
        return self._measure_rows(measurer, steps, sets, self._wanted(is_in_doubt))

    @staticmethod
    def _wanted(is_in_doubt: bool) -> WantedSigma:
        return lambda estimate, _: 0 if is_in_doubt and estimate.is_shaking else math.inf

    def _measure_rows(
        self, measurer: Measurer, steps: Vector, sets: int, wanted: WantedSigma
    ) -> _Rows:
        corrector = self._corrector
        self.take_up_backlash()
        home, start = corrector.place(), measurer.measure("calibration", wanted, sets=sets)
        if self._hold and measurer is self._hold.measurer:
            self._hold.note_calibration(start if corrector.returns_exactly else None)
        rows = self._sweep_each(measurer, start, steps, sets, is_far=False)
        corrector.move_to(home, "end of calibration")
        return rows

    def _sweep_each(
        self, measurer: Measurer, start: Estimate, steps: Vector, sets: int, is_far: bool
    ) -> _Rows:
        corrector, recipe, legs = self._corrector, measurer.recipe, list[Leg]()
        # A way back takes time. But steps that add up would leave the range of exact readings.
        must_return = recipe.traits.scales_with_band or math.isfinite(recipe.exact_within)
        is_each_axis_once = (np.count_nonzero(self._directions, axis=1) <= 1).all()
        stays = is_far or (is_each_axis_once and not must_return)

        def visit(origin: Vector, direction: Vector, length: float) -> Estimate:
            corrector.move_to(origin + length * direction, "calibration")
            return measurer.measure("calibration", is_observed=not length, sets=sets)

        origin = corrector.place()
        for number, direction in enumerate(self._directions.T):
            go = partial(visit, origin, direction)
            if legs and not (stays or corrector.returns_exactly):
                start = go(0)
            first, reach = self._room(number, origin, steps[number])
            if is_far:
                leg = self._sweep_far(measurer, go, start, first, reach, direction)
            else:
                leg = sweep(go, start, first, reach, stays_exact=not start.is_rough)
            if leg.effect is None:  # If the mask's wheel has moved, say, the start is void.
                leg = Leg(leg.length, start := go(0), leg.end)
            elif stays:
                origin, start = origin + leg.length * direction, leg.end
            legs.append(leg)
        return _Rows.of(legs, measurer.quantities)

    def _sweep_far(
        self,
        measurer: Measurer,
        go: Callable[[float], Estimate],
        start: Estimate,
        first: float,
        reach: tuple[float, float],
        direction: Vector,
    ) -> Leg:
        """Grow one step until its effect is clear. Noise must not pass for a response to go by."""

        def effect(leg: Leg) -> float:
            return math.dist(leg.start.offset, leg.end.offset)

        def shortfall(leg: Leg) -> float:
            noise = max(it.noise(measurer.quantities)[0] for it in (leg.start, leg.end))
            return float(CLEAR_SIGMAS * noise / (effect(leg) + _LEAST_SIGMA))

        leg = sweep(go, start, first, reach, shortfall, is_far=True)
        is_at_reach = leg.length in reach
        if shortfall(leg) > _LONGER or (
            is_at_reach and effect(leg) < _CLEAR_SHARE * start.residual
        ):
            raise self._no_response(direction)
        return leg

    def _room(self, number: int, origin: Vector, step: float) -> tuple[float, tuple[float, float]]:
        """Return the first step along one direction, and how far a sweep may go either way."""
        down, up = self._corrector.room_along(self._directions[:, number], origin)
        if max(up, -down) < self._first_steps()[number]:
            message = f"{self._corrector.name} has no room within its limits for a calibration step"
            raise Refused(message, code="limit")
        most = max(self._longest_steps()[number], step)
        # Upward, a step needs no run-up, so uneven steps cannot spoil it.
        return step if up >= min(step, -down) else -step, (max(down, -most), min(up, most))

    def _first_steps(self) -> Vector:
        return self._corrector.steps_along(self._directions)

    def _longest_steps(self) -> Vector:
        return self._corrector.manual_moves_along(self._directions)

    def _lengthened(self, steps: Vector, blocks: Sequence[_Rows]) -> Vector:
        """Lengthen the steps of weak directions, within ``max_manual_move`` and ``max_step``."""
        most = np.minimum(_LONGER * steps, self._longest_steps())
        for measurer, rows in zip(self._measurers, blocks, strict=True):
            for each in (it for it in measurer.quantities if it.is_corrected):
                effects = np.linalg.norm(rows.values[each.part], axis=0)
                most = np.minimum(most, each.max_step / (effects + _LEAST_SIGMA))
        is_weak = np.abs(_weakest(blocks)[1]) > _WEAK_SHARE
        return np.where(is_weak & (most > steps * math.sqrt(2)), most, steps)

    def _fault(self, blocks: Sequence[_Rows]) -> GpialignError | None:
        """Return why the response cannot be inverted, if it cannot."""
        strength, combination = _weakest(blocks)
        corrector, own = self._corrector, blocks[0]
        for measurer, last in zip(self._measurers, (it.last for it in blocks), strict=True):
            is_shaking = last is not None and last.is_shaking and not last.is_rough
            if last and is_shaking and strength < _MIN_SIGNAL_TO_SHAKING:
                what = f"the response of {corrector.name} cannot be measured"
                return measurer.shaking_error(last, what)
        if strength >= _MIN_SIGNAL_TO_NOISE:
            return None
        if (abs(combination) @ (own.steps < self._first_steps())) > _WEAK_SHARE:
            return GpialignError(
                f"{self._sequence} is read exactly only over so short a range that the response of "
                f"{corrector.name} is lost in the noise",
                code="too_noisy",
            )
        return self._no_response(self._directions @ (combination * own.steps))

    def _no_response(self, move: Vector) -> GpialignError:
        corrector = self._corrector
        suspect = corrector.axes[int(np.argmax(np.abs(move) / corrector.steps))]
        return GpialignError(
            f"{corrector.name} has a direction that barely moves the image, mostly that of "
            f"{suspect.name}: it is stuck, its mask is out of the beam, "
            "or its calibration_step and max_manual_move are too small",
            code="no_response",
        )

    def _has_changed(self, blocks: Sequence[_Rows]) -> bool:
        stored = map(self._stored_rows, self._measurers)
        pairs = zip(blocks, stored, strict=True)
        return any(old is not None and _differs(rows, old) for rows, old in pairs)

    def _calibrated(self, blocks: Sequence[_Rows], is_rough: bool) -> Calibrated:
        matrix, own = np.vstack([each.values for each in blocks]), blocks[0]
        return Calibrated(Response(matrix, self._directions, len(own.values)), own.steps, is_rough)

    def _stored_rows(self, measurer: Measurer) -> Matrix | None:
        return stored_rows(self._context.bench, self._context.mode, self._sequence, measurer.name)

    def _store(self, measurer: Measurer, rows: Matrix) -> None:
        store_rows(self._context.bench, self._context.mode, self._sequence, measurer.name, rows)


def _weakest(blocks: Sequence[_Rows]) -> tuple[float, Vector]:
    """Return the combination of steps that does least, after its effect in sigmas."""
    effects = np.vstack([each.values * each.steps for each in blocks])
    noise = np.vstack([each.sigmas * each.steps for each in blocks]).mean(axis=1, keepdims=True)
    _, strengths, combinations = np.linalg.svd(effects / np.maximum(noise, _LEAST_SIGMA))
    return float(strengths[-1]), combinations[-1]


def _differs(rows: _Rows, stored: Matrix) -> bool:
    """Whether any column has changed. Each row counts in its own sigmas, whatever its unit."""
    scale = np.maximum(rows.sigmas.mean(axis=1, keepdims=True), _LEAST_SIGMA)
    allowed = RESPONSE_ERROR * np.linalg.norm(stored / scale, axis=0)
    allowed += 2 * CLEAR_SIGMAS * (rows.sigmas / scale).mean(axis=0)
    return bool((np.linalg.norm((rows.values - stored) / scale, axis=0) > allowed).any())
