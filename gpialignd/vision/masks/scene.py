"""A raw frame made ready for the mask finders, or the reason that it shows no mask."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, matching, median3
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.spikes import mend_spikes

_MIN_SIDE_PX = 16
_MIN_LIT_PIXELS = 60
_MAX_SATURATED_SHARE = 0.25
_FAINTEST_SPIKE = 0.005
_ROUGHNESS_OF_UNIT_NOISE = 1.62
_SAMPLE_SIZE = 10_000


@dataclass(frozen=True)
class Scene:
    """Images scaled so that the background is 0 and the lit part about 1."""

    image: Image
    """Unfiltered grey values, with lone bad pixels mended. NaN where nothing is known."""
    smooth: Image
    """Median-filtered, for detection."""
    noise: float
    """Of one pixel of ``image``."""
    lit_pixels: int
    saturated: NDArray[np.bool_]
    beyond: float
    """What lies outside the frame: unknown, but dark round a drawing that fills its array."""


def prepare_scene(frame: ArrayLike, dark: ArrayLike | None) -> Scene:
    raw = as_image(frame)
    image = raw if dark is None else raw - matching(raw, dark, "dark")
    if min(image.shape) < _MIN_SIDE_PX:
        raise NotFound(f"a frame of {image.shape[1]}x{image.shape[0]} pixels is too small")
    unknown = np.isnan(image)
    if unknown.size - np.count_nonzero(unknown) < _MIN_SIDE_PX**2:
        raise NotFound("the frame has too few finite pixels")
    at_ceiling = raw == np.nanmax(raw)
    if np.all(at_ceiling | unknown):
        raise NotFound("every pixel has the same value: the frame is blank or saturated")
    image = _single_precision(image, unknown)
    if unknown.any():
        image, unknown = fill_gaps(image, unknown)
    smooth = median3(image)
    noise = _pixel_noise((image - smooth)[~(unknown | at_ceiling)])
    background, contrast = _levels(smooth, unknown, noise)
    image, smooth = (image - background) / contrast, (smooth - background) / contrast
    noise /= contrast
    lit = smooth > 0.5
    lit_pixels = int(np.count_nonzero(lit))
    if lit_pixels < _MIN_LIT_PIXELS:
        raise NotFound(f"only {lit_pixels} pixels are lit: too few for a mask")
    # A drawn mask also has many pixels at its maximum, but its dark parts are all alike.
    at_floor = raw == np.nanmin(raw)
    clear = np.mean(at_ceiling[lit]) > 0.5 or np.isclose(np.nanmax(raw), 1)
    drawn = clear and np.mean(at_floor[smooth < 0.1]) > 0.5
    saturated = at_ceiling & lit & (noise > 1e-4 and not drawn)
    if np.count_nonzero(saturated) > _MAX_SATURATED_SHARE * lit_pixels:
        raise NotFound("the frame is saturated: shorten the exposure or dim the source")
    mend_spikes(image, noise + _FAINTEST_SPIKE, smooth)
    image[unknown] = smooth[unknown] = np.nan
    framed = drawn and np.concatenate([lit[0], lit[-1], lit[:, 0], lit[:, -1]]).mean() < 0.15
    return Scene(image, smooth, noise, lit_pixels, saturated, 0.0 if framed else np.nan)


def binned(image: Image, factor: int) -> tuple[Image, Positions]:
    """Means over squares of ``factor`` pixels, and their positions in the frame."""
    rows, columns = (side // factor for side in image.shape)
    strips = image[: rows * factor].reshape(rows, factor, -1).sum(axis=1)
    sums = sum(strips[:, start : columns * factor : factor] for start in range(factor))
    corners = factor * (np.arange(columns) + 1j * np.arange(rows)[:, None])
    return np.asarray(sums) / factor**2, corners + (1 + 1j) * (factor - 1) / 2


def sample(image: Image, positions: Positions, beyond: float = np.nan) -> Image:
    """Interpolated values, and ``beyond`` outside the frame."""
    places = np.array([positions.imag, positions.real])
    mode: Literal["constant", "grid-constant"] = "constant" if np.isnan(beyond) else "grid-constant"
    values: Image = ndimage.map_coordinates(image, places, order=1, mode=mode, cval=beyond)
    return values


def _thinned(values: Image) -> Image:
    """Enough of the values for a statistic. The odd step keeps clear of column patterns."""
    return values[:: (values.size // _SAMPLE_SIZE) | 1]


def _single_precision(image: Image, unknown: NDArray[np.bool_]) -> Image:
    """Twice as fast. Without its bias and scale, no frame overflows it or loses its detail."""
    image = image - np.median(_thinned(image[~unknown]))
    return np.asarray(image / (max(np.nanmax(image), -np.nanmin(image)) or 1.0), np.float32)


def fill_gaps(image: Image, unknown: NDArray[np.bool_]) -> tuple[Image, NDArray[np.bool_]]:
    """Give small gaps the mean of their neighbours. Wide ones stay unknown, and read as dark."""
    known_share = ndimage.uniform_filter((~unknown).astype(image.dtype), 3)
    nearby = ndimage.uniform_filter(np.where(unknown, 0.0, image), 3) / np.maximum(known_share, 0.1)
    wide = unknown & (known_share < 0.4)
    filled = np.where(unknown, nearby, image)
    filled[wide] = np.percentile(_thinned(image[~unknown]), 5)
    return filled, wide


def _pixel_noise(roughness: Image) -> float:
    """From a high percentile: the median would be nil for a frame of a few counts."""
    if roughness.size == 0:
        return 0.0
    return float(np.percentile(np.abs(_thinned(roughness)), 90)) / _ROUGHNESS_OF_UNIT_NOISE


def _levels(smooth: Image, unknown: NDArray[np.bool_], noise: float) -> tuple[float, float]:
    """The background, and the height above it of the level that carries most of the light."""
    values = np.sort(_thinned(smooth[~unknown]))
    floor = values[values.size // 30]
    background = float(np.median(values[values <= floor + 2 * noise]))
    heights = values[values > background + 2.5 * noise] - background
    if heights.size < max(4, values.size // 1000):
        raise NotFound("nothing stands out from the noise: is the light on?")
    # Weighting by light ignores a wide, faint halo; the cap ignores a small, brilliant ghost.
    light = np.cumsum(np.minimum(heights, np.percentile(heights, 95)))
    return background, float(heights[np.searchsorted(light, 0.6 * light[-1])])
