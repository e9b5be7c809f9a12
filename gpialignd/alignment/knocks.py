"""Whether an alignment has changed by more than the daemon can explain."""

import numpy as np

from gpialignd.alignment.configurations import Scope
from gpialignd.alignment.evidence import BenchNow, Observation
from gpialignd.alignment.recipe import CLEAR_SIGMAS
from gpialignd.alignment.recipes import RECIPES
from gpialignd.alignment.response import RESPONSE_ERROR, Response
from gpialignd.alignment.standing import knocked_since, lost_meaning, weather_change

_JUMP_OF_TOLERANCE = 0.5
"""Of the tightest tolerance in the same unit: that alignment may have jumped as far, or further."""


def unexplained_jump(
    before: Observation,
    after: Observation,
    response: Response | None,
    now: BenchNow,
    was_vouched_for: bool = False,
) -> float | None:
    """The jump's size, unless noise, the weather, our own moves or a known cause can explain it.

    Nothing explains it if the status had it as aligned or tracked, and it is out of tolerance.
    """
    if (
        knocked_since(before, now)
        or lost_meaning(before.evidence, Scope.POSITION, before.sequence, before.mode, now)
        or before.axes.keys() != after.axes.keys()
    ):
        return None
    settings = now.settings
    if was_vouched_for and after.residual > settings.sequences[after.sequence].tolerance:
        return after.residual
    move = np.array([after.axes[axis] - before.axes[axis] for axis in after.axes])
    has_moved = (np.abs(move) > [now.axes[axis].slack for axis in after.axes]).any()
    allowed = _JUMP_OF_TOLERANCE * _tightest_tolerance(after.sequence, now)
    allowed += CLEAR_SIGMAS * float(np.hypot(before.sigma, after.sigma))
    drift = sum(weather_change(before.conditions, after.conditions, settings))
    drift += (after.time.age_s(before.time) or 0) / (3600 * settings.stale_after.hours)
    allowed += drift * settings.sequences[after.sequence].tolerance
    expected = np.zeros(2)
    if has_moved:
        if response is None or not response.covers(move):
            return None
        expected = response.per_axis @ move
        allowed += RESPONSE_ERROR * float(np.linalg.norm(np.abs(response.per_axis) @ np.abs(move)))
    offset_then = np.subtract(after.offset, expected)
    if before.sequence == after.sequence:
        jump = float(np.linalg.norm(offset_then - before.offset))
    else:  # Two sensors need not share their x and y.
        jump = abs(float(np.linalg.norm(offset_then)) - before.residual)
    return jump if jump > allowed else None


def _tightest_tolerance(sequence: str, now: BenchNow) -> float:
    return min(
        settings.tolerance
        for name, settings in now.settings.sequences.items()
        if RECIPES[name].unit == RECIPES[sequence].unit
    )
