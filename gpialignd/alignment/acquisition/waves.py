"""Sine waves on the DM, each of which throws two copies of the star on to the science camera.

A wave is given by its cycles across the pupil, as ``x + iy``, and its phase in radians of light.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.vision.cleaning import Image

Phasors = NDArray[np.complex128]

_SPOT_ANGLES_DEG = (17, 77, 137)
"""Clear of the rows, columns and diagonals, along which struts diffract and quadrants meet."""
_SPOT_CYCLES, _SQUARE_CYCLES, _SPOT_CYCLES_PER_ACTUATOR = 10.0, 14.0, 0.38
_MOST_CYCLES_PER_ACTUATOR = 0.47
_SCAN_VARIANCE_RAD2 = 0.5
_CLASSES, _TWIST = 19, 8
"""Every nineteenth point of a hexagonal grid makes a like one, whose copies hardly overlap."""
_TILTED = 0.56
_SIGN_TRIALS = 6
_USUAL_COUPLING = 0.15


class Scan(NamedTuple):
    """A hexagonal grid of copies of the star. Its sizes are in cycles across the pupil."""

    name: str
    reach: float
    spacing: float
    core: float
    """Copies are brightest within this, where they must outshine the star's own rings."""


NEAR, WIDE = Scan("near_scan", 6.5, 0.9, 3.0), Scan("wide_scan", 14.0, 1.15, 6.0)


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

    @property
    def square_cycles(self) -> complex:
        """With its like at right angles, for a star whose own grid makes spots further out."""
        cycles = min(_SQUARE_CYCLES, _SPOT_CYCLES_PER_ACTUATOR * self.diameter)
        return cycles * self.spot_cycles[0] / abs(self.spot_cycles[0])

    def wave(self, cycles: complex) -> Phasors:
        """Its real part is a cosine of unit height, and its imaginary part the sine."""
        return np.asarray(np.exp(2j * np.pi * (self.places * np.conj(cycles)).real))

    def spot_waves(self) -> list[Surface]:
        return [self.wave(cycles).real for cycles in self.spot_cycles]

    def halves(self) -> list[tuple[Surface, Surface]]:
        """Each spot's wave on either side of a line along it. Actuators on that are shared."""
        halves = []
        for cycles, wave in zip(self.spot_cycles, self.spot_waves(), strict=True):
            side = np.clip((self.places / cycles).imag * abs(cycles) * self.diameter + 0.5, 0, 1)
            halves.append((wave * side, wave * (1 - side)))
        return halves

    def tilts(self, size_lod: float) -> list[Surface]:
        """In opposite pairs, and in the same radians as the patterns. They level off outside."""
        height_rad = self._in_rad(size_lod)
        ways = np.exp(1j * np.pi * np.array([0, 3, 1, 4, 2, 5]) / 3)
        return [height_rad * (self.places / it).real.clip(-_TILTED, _TILTED) for it in ways]

    def defocus(self, size_waves: float) -> Surface:
        """Of so many waves rms, in the same radians as the patterns. It levels off outside."""
        squares = np.minimum(np.abs(self.places), _TILTED) ** 2 - _TILTED**2 / 2
        return np.asarray(self._in_rad(size_waves) * 8 * math.sqrt(3) * squares)

    def sources(self, scan: Scan) -> list[tuple[Phasors, Image]]:
        """For each pattern, its waves and their powers. Each wave lights two opposite points."""
        reach = min(scan.reach, _MOST_CYCLES_PER_ACTUATOR * self.diameter)
        most = math.ceil(1.2 * reach / scan.spacing)
        i, j = np.mgrid[-most : most + 1, -most : most + 1].reshape(2, -1)
        cycles = scan.spacing * (i + j * np.exp(1j * np.pi / 3))
        classes = (i + _TWIST * j) % _CLASSES
        is_used = np.where(classes == 0, (j > 0) | ((j == 0) & (i > 0)), classes <= _CLASSES // 2)
        is_used &= np.abs(cycles) <= reach
        groups = [cycles[is_used & (classes == each)] for each in np.unique(classes[is_used])]
        return [(each, 1 / (1 + np.abs(each / scan.core) ** 2)) for each in groups]

    def patterns(self, scan: Scan, rng: np.random.Generator) -> list[Phasors]:
        """Their real and imaginary parts, each pushed and pulled, add the copies' light alone.

        They are in the radians that a spot's wave of the same height would have.
        """
        sources, patterns = self.sources(scan), []
        scale = 2 * _SCAN_VARIANCE_RAD2 / max(powers.sum() for _, powers in sources)
        for cycles, powers in sources:
            heights = np.sqrt(scale * powers) * self._gain(self.spot_cycles[0]) / self._gain(cycles)
            signs = rng.choice([-1, 1], (_SIGN_TRIALS, cycles.size))
            trials = np.tensordot(signs * heights, np.array([self.wave(it) for it in cycles]), 1)
            patterns.append(trials[np.abs(trials).max(axis=(1, 2)).argmin()])
        return patterns

    def _in_rad(self, size_waves: float) -> Image:
        """The DM follows a smooth shape in full, so it needs less stroke than a spot's wave."""
        return 2 * np.pi * size_waves * self._gain(self.spot_cycles[0])

    def _gain(self, cycles: complex | Phasors) -> Image:
        per_actuator = np.abs(cycles) / self.diameter
        return np.asarray(np.exp((np.pi * per_actuator) ** 2 / math.log(_USUAL_COUPLING)))
