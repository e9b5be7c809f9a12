"""A masked frame with the light that falls on the mask, at any binning."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from gpialignd.vision.cleaning import Image, matching
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.registration.fit import Pixels
from gpialignd.vision.registration.light import light_in, reduced

_DIMMEST = 0.06


@dataclass(frozen=True)
class Cells:
    values: Image
    light: Image
    positions: Positions
    size_px: int

    def within(self, center: complex, radius_px: float) -> Pixels:
        near = np.abs(self.positions - np.complex64(center)) < radius_px
        return Pixels.of(self.values, self.light, self.positions, near, center)

    def inside_the_beam(self, margin_px: float) -> "Cells":
        """With no value near the beam's edge, or beyond it but for where nothing at all falls."""
        size = 2 * round(margin_px / self.size_px / 2) + 1
        light = np.nan_to_num(self.light[::2, ::2])  # Four times as fast, and fine enough.
        most = ndimage.maximum_filter(light, size)
        is_edge = (ndimage.minimum_filter(light, size) < 0.25 * most) & (most > _DIMMEST)
        is_edge = is_edge.repeat(2, 0).repeat(2, 1)[: len(self.light), : self.light.shape[1]]
        return replace(self, values=np.where(is_edge, np.float32("nan"), self.values))

    def textures(self, radius_px: float, pixels: Pixels) -> Image:
        """The logarithm of what smoothing the light does to it, at two scales.

        The beam's own edge rings in the unmasked frame, and not where the mask hides it. With
        these, the fit decides how much of that frame's detail to believe.
        """
        light = np.nan_to_num(self.light)
        images = np.array([light * (light > _DIMMEST), light > _DIMMEST], np.float32)
        own, textures = np.maximum(pixels.light, _DIMMEST), []
        for share in (0.04, 0.12):
            size = int(share * radius_px / self.size_px) | 1
            images = ndimage.uniform_filter(images, (1, size, size))
            total, weight = (each.take(pixels.index) for each in images)
            textures.append(np.log(np.clip(total / np.maximum(weight * own, 1e-6), 0.7, 1.4)))
        return np.where(pixels.light > _DIMMEST, textures, 0)

    def transmission(self) -> Image:
        """Nil where too little light falls to tell."""
        through = np.nan_to_num(self.values / np.maximum(self.light, _DIMMEST))
        return np.where(self.light > _DIMMEST, through, 0)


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
