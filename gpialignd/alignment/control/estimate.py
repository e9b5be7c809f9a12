"""A reading together with what its repeats have shown of it."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpialignd.alignment.recipes.base import Reading, Vector
from gpialignd.alignment.validity.quantities import Quantity, sigmas, values

_MOST_OVER_SCATTER, _LEAST_NOISE_OF_TOLERANCE = 4.0, 0.4
"""Statistics: a few repeats may agree by chance, so their scatter is believed only so far.

The least is for an estimate of one set, and falls as there are more.
"""


@dataclass(frozen=True, kw_only=True)
class Estimate(Reading):
    """The reading of the mean of some sets, whose sigmas include how those sets scatter.

    Each vector has a number for each value: those of the offset, and then the rotation.
    """

    zero: int = 0
    """Two estimates can be compared only if this is the same."""
    state: Hashable = None
    """The imager's, as the last frame was taken."""
    sets: int = 1
    scatter: Vector
    """All that one set scatters. It is infinite until there are repeats."""
    shake: Vector
    """How far one set may scatter beyond its own sigma."""
    shaking: Vector
    """The same, but only where that is sure, and large enough to matter."""

    @property
    def is_shaking(self) -> bool:
        return bool(self.shaking.any())

    def noise(self, quantities: Sequence[Quantity]) -> Vector:
        """Return the sigmas, less what the recipe or the repeats show to be a fixed error.

        A fixed error cancels between two estimates, so this is what blurs a change.
        """
        least = np.zeros(self.scatter.size)
        for each in quantities:
            least[each.part] = _LEAST_NOISE_OF_TOLERANCE * each.tolerance / self.sets
        free = math.sqrt(max(self.sigma**2 - self.fixed_sigma**2, 0))
        own = sigmas(replace(self, sigma=free))
        of_the_mean = self.scatter / math.sqrt(self.sets)
        return np.minimum(own, np.maximum(_MOST_OVER_SCATTER * of_the_mean, least))


def change_between(before: Estimate, after: Estimate) -> Vector | None:
    """Return the change of each value, or None if the two do not have the same zero."""
    return values(after) - values(before) if before.zero == after.zero else None
