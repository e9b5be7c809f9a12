"""A sweep: stepping along one direction until the image has clearly, and exactly, followed.

This is the one way in which a response is measured. A calibration is a sweep whose step is known.
Far out, and in commissioning, the step starts small and grows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.control.estimate import Estimate, change_between
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.validity.quantities import Quantity
from gpialignd.errors import NotFound

_MOST_TRIALS, _MOST_MISSES = 16, 3
_GROWTH, _MARGIN = (1.5, 3.0), 1.3
"""Policy: how fast a step may grow, and by how much it aims past what is needed."""


@dataclass(frozen=True)
class Leg:
    """A step of so much along a direction, with the estimates at its two ends."""

    length: float
    start: Estimate
    end: Estimate

    @property
    def effect(self) -> Vector | None:
        """The change of each value, or None if the readings lost their zero on the way."""
        return change_between(self.start, self.end)

    def noise(self, quantities: Sequence[Quantity]) -> Vector:
        """Return the uncertainty of the effect."""
        return np.hypot(self.start.noise(quantities), self.end.noise(quantities))


def sweep(
    visit: Callable[[float], Estimate],
    start: Estimate,
    first: float,
    reach: tuple[float, float],
    shortfall: Callable[[Leg], float] = lambda leg: 1.0,
    *,
    stays_exact: bool = False,
    is_far: bool = False,
) -> Leg:
    """Return the last leg tried, at whose end the axes are left.

    ``visit`` moves to a signed distance from the start, and measures there. The step is ``first``,
    and grows within ``reach`` while ``shortfall`` says by what factor its effect is too small. If
    it ``stays_exact``, a step that gives a rough reading is turned round and halved. A sweep that
    ``is_far`` out turns round to keep the image in sight.
    """
    length, misses, leg = float(np.clip(first, *reach)), 0, None
    for trial in range(_MOST_TRIALS):
        try:
            leg = Leg(length, start, visit(length))
        except NotFound:
            misses += 1
            if not is_far or misses == _MOST_MISSES or trial == _MOST_TRIALS - 1:
                raise
            # It is at the edge of what can be seen, or where a faint shadow is hard to see.
            length = float(np.clip(length * (_MARGIN if trial else -1), *reach))
            continue
        if leg.effect is None:
            break
        if stays_exact and leg.end.is_rough:
            reach = max(reach[0], -abs(length) / 2), min(reach[1], abs(length) / 2)
            length = reach[0] if length > 0 and reach[0] else reach[1] or reach[0]
            continue
        if (factor := shortfall(leg)) <= 1 or length in reach:
            break
        has_receded = is_far and leg.end.residual > start.residual + start.sigma
        growth = np.clip(_MARGIN * factor, *_GROWTH) * (-1 if has_receded else 1)
        length = float(np.clip(length * growth, *reach)) or float(np.clip(-length * growth, *reach))
    assert leg is not None
    return leg
