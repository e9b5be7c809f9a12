"""Frames of a star, whose peak is so sharp that a median filter would spoil it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, matching, median3, robust_sigma
from gpialignd.vision.spikes import mend_spikes

_HOT_SIGMAS = _DEAD_SIGMAS = 8.0
_DEAD_BELOW = 0.2
_CUBIC = np.array([-1, 4, 0, 4, -1]) / 6
_WINDOW_SIGMAS = 3.5
_CENTROID_ROUNDS = 12


def cleaned(
    frames: Sequence[ArrayLike], dark: ArrayLike | None, keeps_floor: bool = False
) -> list[Image]:
    """Less the dark and any drift of the bias, with hot, dead and undefined pixels interpolated."""
    first = as_image(frames[0])
    images = np.array([matching(first, each, "other frame") for each in frames])
    offsets = np.zeros_like(first) if dark is None else matching(first, dark, "dark")
    is_bad = ~np.isfinite(images.sum(axis=0) + offsets)
    if is_bad.mean() > 0.9 or min(first.shape) < 2 * _CUBIC.size:
        raise NotFound("the frames have too few values")
    offsets = np.where(is_bad, np.median(offsets[~is_bad]), offsets)
    excess = offsets - median3(offsets)
    is_bad |= excess > _HOT_SIGMAS * np.percentile(np.abs(excess), 75) + 1e-9
    images -= offsets
    for image in images:
        image[is_bad] = np.median(image[~is_bad][::7])
        image -= 0 if keeps_floor else _floor(image)
    total = images.sum(axis=0)
    beside = sum(ndimage.correlate1d(total, _CUBIC, axis) for axis in (0, 1)) / 2
    is_bad |= (np.abs(total) < _DEAD_BELOW * beside) & (beside > _DEAD_SIGMAS * noise_of(total))
    rows, columns = np.nonzero(is_bad)
    down, across = (
        np.clip(at[:, None] + np.arange(-2, 3), 0, size - 1)
        for at, size in zip((rows, columns), first.shape, strict=True)
    )
    for _ in range(3):  # Bad pixels may be each other's neighbours.
        lines = images[:, down, columns[:, None]] + images[:, rows[:, None], across]
        images[:, rows, columns] = lines @ _CUBIC / 2
    for image in images:
        noise = noise_of(image)
        mend_spikes(image, noise, median3(image))
    return list(images)


def noise_of(image: Image) -> float:
    """Of one pixel, where there is little light."""
    noise = robust_sigma(np.diff(image[:, ::3], 2, axis=0)) / np.sqrt(6)
    return float(max(noise, 1e-9 * np.abs(image).max(), 1e-30))


def centroid(image: Image, start: complex, width_px: float) -> tuple[complex, float]:
    """Under a Gaussian window that follows it; with the light in that window."""
    place, flux = start, 0.0
    for _ in range(_CENTROID_ROUNDS):
        patch, offsets = around(image, place, _WINDOW_SIGMAS * width_px)
        weighted = patch * np.exp(-0.5 * np.abs(offsets / width_px) ** 2)
        if (flux := float(weighted.sum())) <= 0:
            return start, 0.0
        place += (step := complex(np.sum(weighted * offsets)) / flux)
        if abs(step) < 1e-4 * width_px:
            break
    return place, flux


def around(image: Image, place: complex, reach_px: float) -> tuple[Image, NDArray[np.complex128]]:
    """The pixels of a square, as far as the frame has them, and where each lies from its middle."""
    rows, columns = (
        np.arange(max(int(at - reach_px), 0), min(int(at + reach_px) + 2, size))
        for at, size in zip((place.imag, place.real), image.shape, strict=True)
    )
    return image[np.ix_(rows, columns)], columns + 1j * rows[:, None] - place


def _floor(image: Image) -> float:
    """The level of the frame's darker parts, since light only ever adds to it."""
    return float(np.percentile(ndimage.uniform_filter(image, 9)[::3, ::3], 15))
