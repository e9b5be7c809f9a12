"""An ellipse as a circle under a stretch, which stays well behaved when the stretch is nil."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Point

Positions = NDArray[np.complexfloating[Any, Any]]


def as_points(positions: Positions) -> Image:
    return np.column_stack([positions.real, positions.imag])


def compass(count: int) -> Positions:
    """Unit vectors at even steps round a full turn."""
    return np.exp(2j * np.pi * np.arange(count) / count)


@dataclass(frozen=True)
class Ellipse:
    """The points ``center + w + stretch * conj(w)`` with ``abs(w) == radius``.

    The plane of ``w`` is the mask's own: the frame with the camera's stretch undone.
    """

    center: complex
    radius: float
    stretch: complex = 0j

    @property
    def semi_axes(self) -> Point:
        excess = self.radius * abs(self.stretch)
        return float(self.radius + excess), float(self.radius - excess)

    @property
    def angle_deg(self) -> float:
        """The direction of the major axis, from -90 to 90."""
        return float(np.angle(self.stretch, deg=True) / 2)

    def to_frame(self, in_mask: Positions) -> Positions:
        return self.center + in_mask + self.stretch * in_mask.conj()

    def to_mask(self, in_frame: Positions) -> Positions:
        offsets = in_frame - self.center
        return np.asarray((offsets - self.stretch * offsets.conj()) / (1 - abs(self.stretch) ** 2))

    def moved(self, step: Image, radius: float) -> "Ellipse":
        """This ellipse after a ``step`` in the four parameters of ``radial_response``."""
        return Ellipse(
            self.center + complex(step[0], step[1]),
            radius,
            self.stretch + complex(step[2], step[3]) / self.radius,
        )

    def radial_response(self, in_mask: Positions) -> Image:
        """How far each point moves outward per pixel of shift (x, y) and of stretch (two terms)."""
        outward = in_mask / np.maximum(np.abs(in_mask), 1e-9)
        twice = outward * in_mask / self.radius
        return np.column_stack([outward.real, outward.imag, twice.real, twice.imag])
