"""What the effect of one correction says is wrong with its corrector."""

from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.control.probe import Probe
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, Reading, Vector
from gpialignd.alignment.validity.quantities import Quantity, values, weights
from gpialignd.alignment.validity.response import RESPONSE_ERROR
from gpialignd.errors import GpialignError

_STUCK_BELOW = 0.25
"""A move that has less than this fraction of its expected effect did not happen."""


@dataclass(frozen=True)
class Correction:
    corrector: str
    probe: Probe
    quantities: list[Quantity]
    before: Reading
    change: Vector
    """What it should do to the reading."""
    astray: Vector
    """How far from that its run-ups may leave it."""

    def fault(self, after: Reading) -> GpialignError | None:
        before, change, astray = self.before, self.change, self.astray
        if self.probe.has_new_zero:
            return None
        corrector, effect = self.corrector, values(after) - values(before)
        scale = weights(self.quantities)
        for each in self.quantities:
            # Backlash and finite steps blur the smallest moves, whatever the noise.
            sigma_before = max(each.sigma(before), self.probe.shake[each.part.start])
            blur = CLEAR_SIGMAS * np.hypot(sigma_before, each.sigma(after)) + each.goal
            # An error of the response lets a move for one quantity spill into the other.
            others = np.delete(change * scale, each.part) / scale[each.part.start]
            blur += RESPONSE_ERROR * np.linalg.norm(others) + each.size(astray)
            expected, seen = each.size(change), each.size(effect)
            if each.residual(after) > each.residual(before) + blur:
                return GpialignError(
                    f"moving {corrector} took {each.prefix}{self.probe.name} "
                    f"from {each.residual(before):.3g} to {each.residual(after):.3g} {each.unit}: "
                    "its response has changed",
                    code="diverged",
                )
            if expected > 2 * blur and seen < _STUCK_BELOW * expected:
                return GpialignError(
                    f"{corrector} should have moved {each.prefix}the image by {expected:.3g} "
                    f"{each.unit} but moved it by {seen:.3g}: an axis is stuck or slipping",
                    code="stuck_axis",
                )
        return None
