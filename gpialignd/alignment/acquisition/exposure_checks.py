"""Whether a frame holds enough light to measure and not too much, and has kept its size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import DeviceFault, GpialignError
from gpialignd.vision.cleaning import median3, robust_sigma

_MIN_CONTRAST_SIGMAS = 3.0
"""Noise alone, once median filtered, spans about 2 sigma from its 1st to its 99th percentile."""
_MAX_SATURATED_FRACTION = 0.02


def check_light(sensor: str, image: NDArray[Any]) -> None:
    contrast, noise = _contrast_and_noise(image)
    if contrast <= _MIN_CONTRAST_SIGMAS * noise:
        raise GpialignError(f"{sensor} sees no light", code="no_light")


def check_saturation(sensor: str, image: NDArray[Any], level: float | None) -> None:
    if level is not None and (fraction := np.mean(image >= level)) > _MAX_SATURATED_FRACTION:
        raise GpialignError(
            f"{fraction:.0%} of the pixels of {sensor} are saturated", code="saturated"
        )


def _contrast_and_noise(image: NDArray[Any]) -> tuple[float, float]:
    """A spread and not a level, because the camera's bias drifts."""
    finite = np.isfinite(image)
    pairs = finite[1:] & finite[:-1]
    if not pairs.any():
        return 0.0, 0.0
    filled = np.where(finite, image, np.median(image[finite]))
    low, high = np.percentile(median3(filled)[finite], [1, 99])
    return float(high - low), robust_sigma(np.diff(filled, axis=0)[pairs]) / np.sqrt(2)


def changed_size(sensor: str = "the sensor") -> DeviceFault:
    return DeviceFault(f"{sensor} changed its frame size during the run")
