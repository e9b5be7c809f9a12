"""The light in a frame: without its dark, its drifting bias and its bad pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, median3, robust_sigma
from gpialignd.vision.difference import row_offsets
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.masks.scene import binned, fill_gaps
from gpialignd.vision.spikes import mend_spikes

_SMALLEST_SIDE_PX = 16
_SAMPLES = 5000
_MOST_SATURATED_SHARE = 0.25
_USUAL_BIAS_DRIFT = 0.03
"""Of the light. A floor that is higher than expected by more must prove to be one."""
_FAINTEST_SPIKE = 0.01


@dataclass(frozen=True)
class Light:
    image: Image
    """In counts above the floor, and NaN where nothing is known."""
    floor: float
    peak: float


def light_in(frame: ArrayLike, dark: ArrayLike | None = None, floor: float | None = None) -> Light:
    """``floor`` is roughly the level of no light, if another frame has shown it or a dark does."""
    raw = np.asarray(frame)
    image = as_image(raw, dark)
    unknown = np.isnan(image)
    if min(image.shape) < _SMALLEST_SIDE_PX or np.sum(~unknown) < _SMALLEST_SIDE_PX**2:
        raise NotFound("the frame has too few pixels that hold a value")
    some = np.flatnonzero(~unknown)
    some = some[:: some.size // _SAMPLES | 1]
    level = float(np.median(image.take(some)))
    image = (image - level).astype(np.float32)
    if unknown.any():
        image, unknown = fill_gaps(image, unknown)
    smooth = median3(image)
    values = np.sort(smooth.take(some))
    noise = 1.2 * robust_sigma(image.take(some) - smooth.take(some))
    low, high = values[values.size // 30], values[-1 - values.size // 300]
    own = float(np.median(values[values <= low + 2 * noise]))
    if floor is None and dark is not None:
        floor = 0.0
    if floor is not None and (raised := own + level - floor) > _USUAL_BIAS_DRIFT * (high - own):
        is_flat = values[values.size // 12] - values[values.size // 100] < 3 * noise + 0.02 * (
            high - own
        )
        if not (is_flat and high - own > raised / 2):  # The light fills the frame.
            own = floor - level
    if not (peak := float(high - own)) > 3 * noise:
        raise NotFound("nothing stands out from the noise: is the light on?")
    lit = raw.take(some)[smooth.take(some) > own + peak / 2]
    if noise > 1e-4 * peak and np.mean(lit == np.nanmax(raw)) > _MOST_SATURATED_SHARE:
        raise NotFound("the frame is saturated: shorten the exposure or dim the source")
    mend_spikes(image, noise + _FAINTEST_SPIKE * peak, smooth)
    image -= own
    image -= row_offsets(image, ~unknown & (smooth < own + 2 * noise), noise)[:, None]
    if unknown.any():
        image[unknown] = np.nan
    return Light(image, own + level, peak)


def reduced(image: Image, factor: int) -> tuple[Image, Positions]:
    """Means over squares of ``factor`` pixels, and their positions in the frame."""
    if factor == 1:
        rows, columns = (np.arange(side, dtype=np.float32) for side in image.shape)
        return image.astype(np.float32, copy=False), columns + np.complex64(1j) * rows[:, None]
    cells, positions = binned(image, factor)
    return cells.astype(np.float32), positions.astype(np.complex64)


def extent(image: Image, positions: Positions) -> tuple[complex, float]:
    """The middle of the light and its rms radius, with the bright parts all counted alike."""
    image = np.nan_to_num(image)
    peak = np.percentile(image[image > 0.2 * image.max()], 90)
    weights = np.clip((image / peak - 0.08) / 0.17, 0, 1)
    middle = complex(np.sum(weights * positions) / weights.sum())
    return middle, float(np.sqrt(np.sum(weights * np.abs(positions - middle) ** 2) / weights.sum()))
