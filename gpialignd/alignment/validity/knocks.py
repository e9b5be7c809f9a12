"""Whether an alignment has changed by more than the daemon can explain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Vector
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import BenchNow, Observation
from gpialignd.alignment.validity.quantities import (
    Quantity,
    quantities_of,
    tightest_tolerance,
    values,
)
from gpialignd.alignment.validity.response import MOST_UNEVENNESS, RESPONSE_ERROR, Response
from gpialignd.alignment.validity.seating import reseating
from gpialignd.alignment.validity.standing import knocked_since, lost_meaning, weather_change

_JUMP_OF_TOLERANCE = 0.5
"""Of the tightest tolerance in the same unit: that alignment may have jumped as far, or further."""


class Jump(NamedTuple):
    """A change that nothing known explains."""

    size: float
    quantity: Quantity
    may_be_uneven_steps: bool = False
    """The run-ups of a sound corrector could have ended so far astray."""


def unexplained_jump(
    before: Observation,
    after: Observation,
    response: Response | None,
    now: BenchNow,
    was_vouched_for: bool = False,
    shake: Vector | None = None,
) -> Jump | None:
    """Return the jump, unless noise, the weather, our own moves or a known cause can explain it.

    Nothing explains it if the status had it as aligned or tracked, and it is out of tolerance.
    ``shake`` is how far each value scatters now, as it may have done unseen before.
    """
    if (
        knocked_since(before, now)
        or lost_meaning(before.evidence, Scope.POSITION, before.sequence, before.mode, now)
        or before.axes.keys() != after.axes.keys()
    ):
        return None
    settings = now.settings
    quantities = quantities_of(settings, after.sequence)
    shake = np.zeros(len(values(after))) if shake is None else shake
    for each in quantities:
        spared = COVERAGE_SIGMAS * min(each.sigma(after), shake[each.part.start])
        if was_vouched_for and each.residual(after) > each.tolerance + spared:
            return Jump(each.residual(after), each)
    if after.moves != before.moves and now.without_encoder(after.axes):
        return None
    move = np.array([after.axes[axis] - before.axes[axis] for axis in after.axes])
    expected, reach, astray = np.zeros((3, len(values(after))))
    has_moved = (np.abs(move) > [now.axes[axis].slack for axis in after.axes]).any()
    if has_moved or _loose_axes(before, after).any():
        if response is None or (has_moved and not response.covers(move)):
            return None
        quantities = [each for each in quantities if each.is_corrected]
        expected[: response.own_rows] = response.per_axis @ move
    if response and after.moves != before.moves:
        per_axis, run_ups = np.abs(response.per_axis), _run_ups(after, now)
        backlash = run_ups * _loose_axes(before, after)
        reach[: response.own_rows] = per_axis @ (RESPONSE_ERROR * np.abs(move) + backlash)
        astray[: response.own_rows] = per_axis @ (MOST_UNEVENNESS * run_ups)
    drift = sum(weather_change(before.conditions, after.conditions, settings))
    drift += (after.time.age_s(before.time) or 0) / (3600 * settings.stale_after.hours)
    then = values(after) - expected
    for each in quantities:
        allowed = _JUMP_OF_TOLERANCE * tightest_tolerance(each.unit, settings)
        sigma_then = np.maximum(each.sigma(before), shake[each.part.start])
        allowed += CLEAR_SIGMAS * float(np.hypot(sigma_then, each.sigma(after)))
        allowed += CLEAR_SIGMAS * reseating(before, after.seats, settings).sigma(each)
        allowed += drift * each.tolerance + each.size(reach)
        if before.sequence == after.sequence:
            jump = each.size(then - values(before))
        else:  # Two sensors need not share their x and y.
            jump = abs(each.size(then) - each.residual(before))
        if jump > allowed:  # A rotation that was not measured before is NaN, and shows nothing.
            return Jump(jump, each, jump < allowed + each.size(astray))
    return None


def _loose_axes(before: Observation, after: Observation) -> NDArray[np.bool_]:
    """Mark the axes whose backlash may lie otherwise at one reading than at the other."""
    loose = {*before.loose, *after.loose} if after.moves != before.moves else set()
    return np.array([axis in loose for axis in after.axes])


def _run_ups(seen: Observation, now: BenchNow) -> Vector:
    """Return each axis's approach, or else its calibration step. Its backlash is under that."""
    corrector = now.settings.correctors[now.settings.sequences[seen.sequence].corrector]
    steps = corrector.steps if corrector.calibration_step else [0.0] * len(corrector.axes)
    by_axis = dict(zip(corrector.axes, steps, strict=True))
    return np.array([now.axes[axis].approach or by_axis[axis] for axis in seen.axes])
