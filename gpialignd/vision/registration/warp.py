"""From a frame's pixels to the plane of a picture, as a polynomial."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from gpialignd.vision.masks.ellipse import Positions

Z = TypeVar("Z", complex, Positions)

AFFINE, DISTORTED = 3, 10
"""How many terms a warp has."""
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Linear:
    """The map ``z -> direct * z + reflected * conj(z)``: any turn, scales and mirror image."""

    direct: complex
    reflected: complex = 0j

    @property
    def is_mirrored(self) -> bool:
        return abs(self.reflected) > abs(self.direct)

    @property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest."""
        direct, reflected = abs(self.direct), abs(self.reflected)
        return abs(direct - reflected), direct + reflected

    @property
    def mean_scale(self) -> float:
        return max(abs(self.direct), abs(self.reflected))

    @property
    def rotation_deg(self) -> float:
        """The turn that follows the reversal of x, if there is one."""
        return float(np.angle(-self.reflected if self.is_mirrored else self.direct, deg=True))

    def __call__(self, z: Z) -> Z:
        return self.direct * z + self.reflected * z.conjugate()

    def inverse(self) -> "Linear":
        determinant = abs(self.direct) ** 2 - abs(self.reflected) ** 2
        return Linear(self.direct.conjugate() / determinant, -self.reflected / determinant)

    def after(self, first: "Linear") -> "Linear":
        return Linear.of_axes(self(first(1 + 0j)), self(first(1j)))

    @classmethod
    def of_axes(cls, x_axis: complex, y_axis: complex) -> "Linear":
        """The map that takes 1 and i to these."""
        return cls((x_axis - 1j * y_axis) / 2, (x_axis + 1j * y_axis) / 2)

    @classmethod
    def turning(cls, angle_deg: float, mirrored: bool = False) -> "Linear":
        turn = complex(np.exp(1j * np.radians(angle_deg)))
        return cls(0j, -turn) if mirrored else cls(turn)


@dataclass(frozen=True)
class Warp:
    """Its terms are powers of the distance from ``origin``, in units of ``radius_px``."""

    origin: complex
    radius_px: float
    coefficients: Positions

    @classmethod
    def placing(
        cls, source: complex, at: complex, to_frame: Linear, radius_px: float, terms: int = AFFINE
    ) -> "Warp":
        """The warp that has the point ``source`` at the pixel ``at``."""
        back = to_frame.inverse()
        affine = [source, back.direct * radius_px, back.reflected * radius_px]
        return cls(at, radius_px, np.pad(affine, (0, terms - AFFINE)))

    def terms(self, pixels: Positions) -> Positions:
        """Shift, turn and scales; then keystone, barrel distortion, and the rest of the cubic."""
        z = (pixels - self.origin) / self.radius_px
        terms = [np.ones_like(z), z, z.conj()]
        if self.coefficients.size > AFFINE:
            square, size = z * z, z * z.conj()
            terms += [square, size, square.conj(), size * z, size * z.conj()]
            terms += [cube := square * z, cube.conj()]
        return np.array(terms)

    def __call__(self, pixels: Positions) -> Positions:
        terms = self.terms(pixels)
        return np.tensordot(self.coefficients.astype(terms.dtype), terms, 1)

    def to_frame_at(self, pixel: complex) -> Linear:
        """How small steps in the source appear in the frame, near a pixel."""
        right, left, up, down = self(pixel + np.array([0.5, -0.5, 0.5j, -0.5j]))
        return Linear.of_axes(right - left, up - down).inverse()

    def pixel_of(self, source: complex) -> complex:
        pixel = self.origin
        for _ in range(_NEWTON_STEPS):
            pixel += self.to_frame_at(pixel)(source - complex(self(np.array(pixel))))
        return pixel

    def moved(self, change: Positions) -> "Warp":
        return replace(self, coefficients=self.coefficients + change)
