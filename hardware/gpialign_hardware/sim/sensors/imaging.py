"""Where a lens puts each point of the pupil on a camera."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.sim.chance import turn
from gpialign_hardware.sim.optics.arrays import Complex

P = TypeVar("P", complex, NDArray[np.complexfloating[Any, Any]])

_ITERATIONS = 12


@dataclass(frozen=True)
class Imaging:
    """A pupil's points are in diameters from the one at which the camera looks."""

    center_px: complex
    pupil_px: float
    rotation: complex
    stretch: complex
    mirrored: bool
    """The pupil's x is reversed, before the rotation."""
    lens_axis_px: complex
    barrel: float
    """The share by which the image shrinks, one pupil radius from the lens's axis."""
    keystone: complex
    """The share by which it grows, one pupil radius in this direction."""

    @property
    def distorts(self) -> bool:
        return bool(self.barrel or self.keystone)

    def to_pupil(self, pixels: Complex) -> Complex:
        ideal = self._undistorted(pixels) if self.distorts else pixels
        stretched = (ideal - self.center_px) / (self.rotation * self.pupil_px)
        points = (stretched - self.stretch * stretched.conj()) / (1 - abs(self.stretch) ** 2)
        return np.asarray(-points.conj() if self.mirrored else points, np.complex64)

    def to_pixels(self, point: complex) -> complex:
        point = -point.conjugate() if self.mirrored else point
        stretched = point + self.stretch * point.conjugate()
        pixel = ideal = self.center_px + stretched * self.rotation * self.pupil_px
        for _ in range(_ITERATIONS if self.distorts else 0):
            pixel += ideal - self._undistorted(pixel)
        return pixel

    def seen_rotation_deg(self, rotation_deg: float, lines_deg: tuple[float, ...]) -> float:
        """The mean turn, near the centre, of lines that are first mirrored if the camera is."""
        turns = []
        for line_deg in lines_deg:
            reach = 0.01 * turn(line_deg + rotation_deg)
            drawn = -turn(-line_deg) if self.mirrored else turn(line_deg)
            turns.append((self.to_pixels(reach) - self.to_pixels(-reach)) / drawn)
        return math.degrees(cmath.phase(sum(each / abs(each) for each in turns)))

    def _undistorted(self, pixels: P) -> P:
        radii = (pixels - self.lens_axis_px) / (self.pupil_px / 2)
        shrinking = 1 + self.barrel * abs(radii) ** 2
        growing = 1 + (radii * self.keystone.conjugate()).real
        ideal: P = self.lens_axis_px + (pixels - self.lens_axis_px) * (shrinking / growing)
        return ideal
