"""The pattern that is pushed and pulled: half the sites of a lattice, chosen at random.

The lattice puts peaks in the spectrum, which give scale and turn with no search. The random choice
is lopsided, so it gives the shift and the mirror image. No two pokes are neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Point

_FEW_SITES = 9
"""Across the pupil. With fewer, three sites in four are poked, or too few would show."""
_LEAST_POKE_PX = 1.7


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, int]
    """The mirror's rows and columns."""
    center: Point
    diameter: float
    """Of the pupil, in actuators."""
    spared: tuple[tuple[int, int], ...] = ()
    """The x and y of actuators that must not move."""
    pupil_px: float | None = None
    """Needed only where the camera is too coarse to show single actuators."""
    least_width: int = 1
    """Of a poke, in actuators. Optics that blur single actuators together need more."""
    seed: int = 2013
    """It decides which sites are poked."""

    @property
    def poke_width(self) -> int:
        """In actuators."""
        shown = np.ceil(_LEAST_POKE_PX * self.diameter / (self.pupil_px or np.inf))
        return max(int(shown), self.least_width)

    @property
    def period(self) -> int:
        return 2 * self.poke_width

    @property
    def is_small(self) -> bool:
        return self.diameter < _FEW_SITES * self.period

    @cached_property
    def heights(self) -> Image:
        """1 for an actuator that is poked, and otherwise 0."""
        row, column = np.indices(self.shape) // self.period
        # Lots are drawn among each four sites, so that no part of the pupil goes without.
        lots = np.random.default_rng(self.seed).random((*self.shape, 4)).argsort()
        drawn = lots[row // 2, column // 2, row % 2 * 2 + column % 2]
        return np.asarray(self._usable & (drawn < 2 + self.is_small), float)

    @cached_property
    def code(self) -> Image:
        """The heights less the plain lattice, which looks the same from every site."""
        return np.asarray(
            self.heights - self._usable * self.heights.sum() / max(self._usable.sum(), 1)
        )

    @cached_property
    def _usable(self) -> NDArray[np.bool_]:
        """The actuators of every site that is wholly in the pupil and free to move."""
        y, x = np.indices(self.shape)
        on_site = (x % self.period < self.poke_width) & (y % self.period < self.poke_width)
        sites = np.where(on_site, y // self.period * self.shape[1] + x // self.period, -1)
        unfit = np.hypot(x - self.center[0], y - self.center[1]) > self.diameter / 2
        for bad_x, bad_y in self.spared:
            unfit[bad_y, bad_x] = True
        return on_site & ~np.isin(sites, sites[unfit])
