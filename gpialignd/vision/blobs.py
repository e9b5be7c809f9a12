"""Band-pass filters matched to spots of every width, on a pyramid so that wide ones cost little."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.masks.scene import sample

_SMALLEST_LEVEL_PX = 20
_CORE_SIGMAS_PX = (0.8, 1.15)


@dataclass(frozen=True)
class Band:
    """An image filtered for spots of one width."""

    smooth: Image
    """The image through a Gaussian matched filter."""
    response: Image
    """The same, less a background twice as wide."""
    binning: int
    width_px: float
    """The Gaussian sigma of the filter's core, in pixels of the frame."""

    def in_frame(self, places: Positions) -> Positions:
        return np.asarray((places + 0.5 + 0.5j) * self.binning - 0.5 - 0.5j)

    def sample(self, image: Image, places: Positions) -> Image:
        """The values, at places in the frame, of an image binned like this band."""
        return sample(image, (places + 0.5 + 0.5j) / self.binning - 0.5 - 0.5j)

    def binned(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A mask of the frame, at the pixels of the response."""
        rows, columns = self.response.shape
        middle = slice(self.binning // 2, None, self.binning)
        return mask[middle, middle][:rows, :columns]


def bands(image: Image) -> Iterator[Band]:
    """Differences of Gaussians, half an octave apart, narrowest first."""
    level, binning = image.astype(np.float32), 1
    while binning == 1 or min(level.shape) >= _SMALLEST_LEVEL_PX:
        for sigma_px in _CORE_SIGMAS_PX:
            smooth = ndimage.gaussian_filter(level, sigma_px, truncate=3)
            background = ndimage.gaussian_filter(smooth, np.sqrt(3) * sigma_px, truncate=2.5)
            yield Band(smooth, smooth - background, binning, sigma_px * binning)
        level, binning = halved(level), 2 * binning


def halved(image: Image) -> Image:
    """The means of 2x2 blocks."""
    even = image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2]
    rows = even[::2] + even[1::2]
    return (rows[:, ::2] + rows[:, 1::2]) / 4
