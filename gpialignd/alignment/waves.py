"""Sine waves on the DM, each of which throws two copies of the star on to the science camera.

A wave is given by its cycles across the pupil, as ``x + iy``, and its phase in radians of light.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.vision.cleaning import Image

Phasors = NDArray[np.complex128]

SPOT_RAD = 0.3
"""Each spot then has 2 % of the star's light."""
_SPOT_ANGLES_DEG = (17, 77, 137)
"""Clear of the rows, columns and diagonals, along which struts diffract and quadrants meet."""
_SPOT_CYCLES, _SPOT_CYCLES_PER_ACTUATOR = 10.0, 0.38
_FLOOD_CYCLES, _FLOOD_CYCLES_PER_ACTUATOR = 14.0, 0.47
_FLOOD_VARIANCE_RAD2 = 0.4
_FLOOD_CORE_CYCLES = 3.0
_SPACING_CYCLES = 1.1
"""Copies of the star on a hexagonal grid that is finer than 2/√3 λ/D add up to an even light."""
_CLASSES, _TWIST = 19, 8
"""Every nineteenth point of that grid makes a like one, whose copies hardly overlap."""
_SIGN_TRIALS = 6
_USUAL_COUPLING = 0.15


@dataclass(frozen=True)
class Waves:
    """With no pupil known, it is taken to fill the DM, which can only overstate an offset."""

    dm: MirrorSettings

    @property
    def diameter(self) -> float:
        return self.dm.pupil_diameter_actuators or max(self.dm.shape)

    @cached_property
    def places(self) -> Phasors:
        """Of each actuator, in diameters from the pupil's centre."""
        y, x = np.indices(self.dm.shape)
        center = self.dm.pupil_center or (x.mean(), y.mean())
        return np.asarray((x + 1j * y - complex(*center)) / self.diameter)

    @property
    def spot_cycles(self) -> list[complex]:
        cycles = min(_SPOT_CYCLES, _SPOT_CYCLES_PER_ACTUATOR * self.diameter)
        return [cycles * complex(np.exp(1j * np.radians(it))) for it in _SPOT_ANGLES_DEG]

    def wave(self, cycles: complex) -> Phasors:
        """Its real part is a cosine of unit height, and its imaginary part the sine."""
        return np.asarray(np.exp(2j * np.pi * (self.places * np.conj(cycles)).real))

    def spot_waves(self) -> list[Surface]:
        return [self.wave(cycles).real for cycles in self.spot_cycles]

    def brightness(self, cycles: Image) -> Image:
        """The flood's, inside its soft edge. It is most near the star, which it must outshine."""
        return _brightness(cycles) * (cycles < self._flood_cycles - _SPACING_CYCLES / 2)

    def flood(self, rng: np.random.Generator) -> list[Phasors]:
        """Patterns whose real and imaginary parts, each pushed and pulled, light the field evenly.

        They are in the radians that a spot's wave of the same height would have.
        """
        reach = math.ceil(1.2 * self._flood_cycles / _SPACING_CYCLES)
        i, j = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        cycles = _SPACING_CYCLES * (i + j * np.exp(1j * np.pi / 3))
        classes = (i + _TWIST * j) % _CLASSES
        # A wave lights two opposite points, so half of them are enough.
        is_used = np.where(classes == 0, (j > 0) | ((j == 0) & (i > 0)), classes <= _CLASSES // 2)
        is_used &= np.abs(cycles) <= self._flood_cycles
        cycles, classes = cycles[is_used], classes[is_used]
        powers = _brightness(np.abs(cycles))
        powers *= 2 * _FLOOD_VARIANCE_RAD2 * np.unique(classes).size / powers.sum()
        heights = np.sqrt(powers) * self._gain(self.spot_cycles[0]) / self._gain(cycles)
        patterns = []
        for each in np.unique(classes):
            waves = np.array([self.wave(it) for it in cycles[classes == each]])
            signs = rng.choice([-1, 1], (_SIGN_TRIALS, len(waves)))
            trials = np.tensordot(signs * heights[classes == each], waves, 1)
            patterns.append(trials[np.abs(trials).max(axis=(1, 2)).argmin()])
        return patterns

    @property
    def _flood_cycles(self) -> float:
        return min(_FLOOD_CYCLES, _FLOOD_CYCLES_PER_ACTUATOR * self.diameter)

    def _gain(self, cycles: complex | Phasors) -> Image:
        per_actuator = np.abs(cycles) / self.diameter
        return np.asarray(np.exp((np.pi * per_actuator) ** 2 / math.log(_USUAL_COUPLING)))


def _brightness(cycles: Image) -> Image:
    return 1 / (1 + (cycles / _FLOOD_CORE_CYCLES) ** 2)
