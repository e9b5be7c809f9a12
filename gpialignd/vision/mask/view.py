"""A masked frame with the light that falls on the mask, at any binning."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.vision.cleaning import Image, matching
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.registration.fit import Pixels
from gpialignd.vision.registration.light import light_in, reduced


@dataclass(frozen=True)
class Cells:
    values: Image
    light: Image
    positions: Positions
    size_px: int

    def within(self, center: complex, radius_px: float) -> Pixels:
        near = np.abs(self.positions - np.complex64(center)) < radius_px
        return Pixels.of(self.values, self.light, self.positions, near, center)

    def transmission(self) -> Image:
        """Nil where too little light falls to tell."""
        return np.where(self.light > 0.06, self.values / np.maximum(self.light, 0.06), 0)


@dataclass(frozen=True)
class View:
    """Both images are scaled to a peak of about 1."""

    image: Image
    unmasked: Image | None

    @classmethod
    def of(cls, frame: ArrayLike, unmasked: ArrayLike | None, dark: ArrayLike | None) -> Self:
        masked = light_in(frame, dark)
        if unmasked is None:
            return cls(masked.image / masked.peak, None)
        bare = light_in(matching(masked.image, unmasked, "unmasked frame"), dark, masked.floor)
        return cls(masked.image / masked.peak, bare.image / bare.peak)

    def cells(self, size_px: float) -> Cells:
        factor = int(np.clip(round(size_px), 1, min(self.image.shape) // 8))
        values, positions = reduced(self.image, factor)
        light = np.ones_like(values) if self.unmasked is None else reduced(self.unmasked, factor)[0]
        return Cells(values, light, positions, factor)
