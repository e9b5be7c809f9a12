"""A picture blurred to several widths. A sum of them stands for whatever the optics do to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions

_SAMPLES_PER_WIDTH = 0.9
_MARGIN_WIDTHS = 3.5


@dataclass(frozen=True)
class Templates:
    images: Image
    """Indexed by template, row and column. Each is nil at its border."""
    corner: complex
    step: float
    """The place of the first sample, and the distance between two, in the picture's pixels."""

    @classmethod
    def blurring(
        cls, picture: Image, widths: Sequence[float], step: float = 0.0, margin: float = 0.0
    ) -> "Templates":
        """``widths`` are Gaussian sigmas in the picture's pixels, narrowest first."""
        step = step or widths[0] / _SAMPLES_PER_WIDTH
        margin = margin or _MARGIN_WIDTHS * widths[-1]
        rows, columns = (np.flatnonzero(picture.any(axis)) for axis in (1, 0))
        down, across = (
            _kernel(int(np.ptp(each)) + 1, widths[0], step, margin) for each in (rows, columns)
        )
        box = picture[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.float32)
        images = [down @ box @ across.T]
        for narrower, wider in pairwise(widths):
            more = np.sqrt(wider**2 - narrower**2) / step
            images.append(ndimage.gaussian_filter(images[-1], more, truncate=3, mode="constant"))
        return cls(np.array(images), complex(columns[0] - margin, rows[0] - margin), step)

    def with_more(self, images: Sequence[Image]) -> "Templates":
        return replace(self, images=np.concatenate([self.images, images]))

    def summed(self, amplitudes: Image) -> "Templates":
        return replace(
            self, images=np.tensordot(amplitudes.astype(np.float32), self.images, 1)[None]
        )

    def sample(self, places: Positions, amplitudes: Image) -> tuple[Image, Positions]:
        """Each template at these places, and the slope there of their sum with these amplitudes."""
        count, height, width = self.images.shape
        at = (places - self.corner) * np.float32(1 / self.step)
        x, y = np.clip(at.real, 0, width - 1.01), np.clip(at.imag, 0, height - 1.01)
        left, top = np.floor(x), np.floor(y)
        index = top.astype(np.intp) * width + left.astype(np.intp)
        x, y, flat = x - left, y - top, self.images.reshape(count, -1)
        first, second, third, fourth = (
            flat.take(index + offset, axis=1) for offset in (0, 1, width, width + 1)
        )
        second -= first
        fourth -= third
        third -= first
        fourth -= second
        third += fourth * x
        slope = np.empty(places.shape, np.complex64)
        amplitudes = amplitudes.astype(np.float32) / np.float32(self.step)
        slope.real, slope.imag = amplitudes @ second + amplitudes @ fourth * y, amplitudes @ third
        return first + second * x + third * y, slope


def _kernel(length: int, width: float, step: float, margin: float) -> Image:
    """The matrix that blurs and resamples one axis."""
    places = np.arange(-margin, length - 1 + margin + step, step, dtype=np.float32)
    squares = ((places[:, None] - np.arange(length, dtype=np.float32)) / np.float32(width)) ** 2
    # Cut off, because denormal numbers are very slow.
    bell = np.exp(-np.minimum(squares, 30) / 2) * (squares < 30)
    return np.asarray(bell / np.float32(width * np.sqrt(2 * np.pi)), np.float32)
