"""A mask's design, with what the fit needs to know of it: its size, and its symmetries."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from gpialignd.errors import BadInput
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.registration.light import extent, reduced
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.warp import Linear

ANGLES = 360
_RINGS = 40
_LARGEST_SIDE = 1024
_SMALLEST_SIDE = 8
_FEWEST_OPEN_PIXELS = 20
_LEAST_BLUR = 0.6
"""In the design's pixels. With less, they would show as dots."""
_ROUND_BELOW = 0.012
"""The rms of what is not round, over the design's peak. One vane of 0.2 % of its width has more."""
_STEEPEST_GRADE = 8.0
"""The typical slope, in transmission for each radius. An edge has 20, and GPI's apodizer 3."""
_ALIKE = 0.985


class Design:
    """Places in it are counted in the pixels of ``image``, which may be the file's, binned."""

    def __init__(self, transmission: ArrayLike) -> None:
        self._given = image = np.array(transmission, np.float32)
        if image.ndim != 2 or min(image.shape) < _SMALLEST_SIDE:
            raise BadInput(f"a design is a 2-D image of transmission, not of shape {image.shape}")
        low, high = image.min(), image.max()
        if not np.isfinite(high - low):
            raise BadInput("the design has pixels with no value; an opaque pixel is 0")
        if not high > max(low, 0) or low < -0.2 * high:
            raise BadInput(f"the design runs from {low:g} to {high:g}, and shows no transmission")
        self.binning = -(-max(image.shape) // _LARGEST_SIDE)
        middle = complex(image.shape[1] - 1, image.shape[0] - 1) / 2
        self.center = (middle - (1 + 1j) * (self.binning - 1) / 2) / self.binning
        if self.binning > 1:
            image = reduced(np.pad(image, (0, self.binning - 1)), self.binning)[0]
        self.image = np.where(image > 1e-4 * high, image / high, np.float32(0))
        factor = max(1, int(np.sqrt(np.count_nonzero(self.image)) / 60))
        cells, positions = reduced(self.image, factor)
        if np.count_nonzero(self.image > 0.25) < _FEWEST_OPEN_PIXELS:
            raise BadInput("the design is open in too few pixels to show a mask")
        self.middle, self.rms_radius = extent(cells, positions)
        is_open = self.image > 0.01
        rows = np.flatnonzero(is_open.any(axis=1))
        ends = (
            is_open[rows].argmax(axis=1),
            is_open.shape[1] - 1 - is_open[rows, ::-1].argmax(axis=1),
        )
        self.radius = float(np.abs(np.array(ends) + 1j * rows - self.center).max())

    def is_made_from(self, transmission: ArrayLike) -> bool:
        return np.array_equal(self._given, np.asarray(transmission, np.float32))

    def blurred(self, *widths: float) -> Templates:
        return Templates.blurring(self.image, [np.hypot(each, _LEAST_BLUR) for each in widths])

    def rings(self, about: complex) -> Positions:
        """Places on circles, one to a row."""
        radii = self.radius * np.sqrt((np.arange(_RINGS) + 0.5) / _RINGS)
        return np.asarray(about + radii[:, None] * compass(ANGLES), np.complex64)

    def polar(self, about: complex) -> Image:
        values = self._for_angles.sample(self.rings(about).ravel(), np.ones(1))[0]
        return values.reshape(_RINGS, ANGLES)

    @cached_property
    def is_round(self) -> bool:
        return bool(np.sqrt(self.polar(self.center).var(axis=1).mean()) < _ROUND_BELOW)

    @cached_property
    def is_graded(self) -> bool:
        """Whether gentle slopes, and not edges, show where it is."""
        slopes = np.hypot(*np.gradient(self._for_angles.images[0])) / self._for_angles.step
        return bool(np.sum(slopes**2) / np.sum(slopes) * self.radius < _STEEPEST_GRADE)

    @cached_property
    def symmetries(self) -> list[Linear]:
        """The turns and reflections about its centre that leave it as it is."""
        polar = self.polar(self.center)
        return [each for likeness, each in likely_turns(polar, polar) if likeness > _ALIKE]

    @cached_property
    def _for_angles(self) -> Templates:
        return self.blurred(self.radius / 70)


def likely_turns(design: Image, frame: Image) -> list[tuple[float, Linear]]:
    """Each peak of the correlation in angle of two polar images, highest first."""
    first, second = (fft.rfft(each - each.mean(axis=1, keepdims=True)) for each in (design, frame))
    norm = np.sqrt(design.var(axis=1).sum() * frame.var(axis=1).sum()) * ANGLES + 1e-12
    peaks = []
    for mirrored, product in ((False, first.conj() * second), (True, first * second)):
        here = fft.irfft(product.sum(axis=0)) / norm
        before, after = np.roll(here, 1), np.roll(here, -1)
        for k in np.flatnonzero((here > before) & (here >= after)):
            between = (after[k] - before[k]) / (2 * (2 * here[k] - before[k] - after[k]))
            height = float(here[k] + between * (after[k] - before[k]) / 4)
            angle_deg = (k + between) * 360 / ANGLES + 180 * mirrored
            peaks.append((height, Linear.turning(angle_deg, mirrored)))
    return sorted(peaks, key=lambda peak: -peak[0])
