"""Light meters: how bright a raw frame is, for the search for an exposure."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frame_checks import check_light, clip_level
from gpialignd.errors import GpialignError
from gpialignd.vision.cleaning import median3, robust_sigma

Pixels = NDArray[Any]

_HOT_SIGMAS, _CLEAR_SIGMAS = 10.0, 25.0
"""Statistics, in the dark's noise: neither is reached by chance in a frame of any size."""
_MOST_DRIFT = 0.15
"""Policy, as a share of the peak. A higher floor is light that fills the frame, and not bias."""
_PEAK_OVER_MEDIAN = 4.0
"""Physics: the most that a sampled star's peak exceeds its 3x3 median. A cosmic ray's is more."""


class Meter:
    """Measures the brightest light in a frame or cube, whatever its hot pixels and bias do.

    A dark of one pixel stands for an even bias.
    """

    def __init__(self, dark: Pixels) -> None:
        self.dark = dark
        finite = dark[np.isfinite(dark)]
        self.bias = float(np.median(finite)) if finite.size else 0.0
        self.noise = robust_sigma(finite) if finite.size else 0.0
        self._is_hot = dark > self.bias + _HOT_SIGMAS * self.noise

    def light(self, frame: Pixels) -> Pixels:
        """Return the frame as a cube, less the dark, with zero in undefined and hot pixels."""
        with np.errstate(invalid="ignore"):
            light = frame - self.dark
            is_good = np.isfinite(light) & ~self._is_hot
        return np.where(is_good, light, 0).reshape(-1, *frame.shape[-2:])

    def signal(self, frame: Pixels) -> float:
        """Return the peak of the light, in counts above the frame's floor."""
        smooth = self._smooth(frame)
        peak = float(smooth.max())
        return peak - min(float(np.percentile(smooth[:, ::2, ::2], 5)), _MOST_DRIFT * abs(peak))

    def signal_to_noise(self, frame: Pixels, repeat: Pixels) -> float:
        """Return that of one bright pixel, apart from any change of the frame's gain or bias."""
        mean = self._smooth((frame + repeat) / 2)
        is_bright = mean >= (mean.max() + max(mean.min(), 0)) / 2
        level, change = mean[is_bright], (self.light(repeat) - self.light(frame))[is_bright]
        if not level.size or level.min() <= 0:
            return 0.0
        noise = robust_sigma(change / level) / np.sqrt(2)
        return float(1 / noise) if noise else np.inf

    def is_clear(self, signal: float) -> bool:
        """Whether a signal stands so far above the noise that it can be compared with another."""
        return signal > _CLEAR_SIGMAS * self.noise

    def is_clipped(self, frame: Pixels) -> bool:
        """Whether light, and not just a cluster of hot pixels, has reached the top of the range."""
        return clip_level(np.where(self._is_hot, -np.inf, frame)) is not None

    def check_light(self, sensor: str, frame: Pixels) -> None:
        """Raise ``no_light`` unless the frame shows some."""
        light = self.light(frame)
        check_light(sensor, np.where(np.isfinite(frame), light, np.nan)[len(light) // 2])

    def _smooth(self, frame: Pixels) -> Pixels:
        return np.array([median3(image) for image in self.light(frame)])


class StarMeter(Meter):
    """A meter for a star, which lights few pixels and may be only two across."""

    def check_light(self, sensor: str, frame: Pixels) -> None:
        if self.signal(frame) <= _HOT_SIGMAS * robust_sigma(self.light(frame)):
            raise GpialignError(f"{sensor} sees no light", code="no_light")

    def _smooth(self, frame: Pixels) -> Pixels:
        light = self.light(frame)
        light -= np.median(light[:, ::3, ::3])
        return np.minimum(light, _PEAK_OVER_MEDIAN * np.array([median3(it) for it in light]))
