"""What a poke changed: the poked frame less the unpoked one, with the camera's drifts taken out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, matching, median3, robust_sigma
from gpialignd.vision.spikes import mend_spikes

_SMALLEST_FRAME_PX = 12
_SAMPLES = 6000
_UNLIT_FRACTION = 0.05
_LARGEST_GAIN_CHANGE = 3.0
_FEWEST_IN_ROW = 6
_NOISE_FLOOR = 1e-4  # of the peak illumination, so that noiseless frames can be divided by it


@dataclass(frozen=True)
class Difference:
    """Finite images of the frame's shape, in the counts of the unpoked frame."""

    change: Image
    """Poked less unpoked. A spike is replaced from its neighbours, and NaN by zero."""
    illumination: Image
    """The light in the unpoked frame, median filtered, and zero outside the pupil but for noise."""
    valid: NDArray[np.bool_]
    """False where a pixel was NaN or a lone spike."""
    lit: NDArray[np.bool_]
    noise: float
    """Standard deviation of ``change`` in a lit pixel."""


def difference(frame: ArrayLike, flat: ArrayLike, dark: ArrayLike | None = None) -> Difference:
    """Subtract ``flat`` from ``frame``, allowing for a change of gain, of bias and of each row."""
    poked = as_image(frame)
    unpoked = matching(poked, flat, "flat")
    if dark is not None:
        bias = matching(poked, dark, "dark")
        poked -= bias
        unpoked -= bias
    valid = np.isfinite(poked) & np.isfinite(unpoked)
    if min(poked.shape) < _SMALLEST_FRAME_PX or valid.sum() < _SMALLEST_FRAME_PX**2:
        raise NotFound("too few pixels hold a value in both frames")
    poked, unpoked = _filled(poked, valid), _filled(unpoked, valid)

    sample = np.flatnonzero(valid)
    sample = sample[:: (sample.size // _SAMPLES) | 1]
    smooth = median3(unpoked)
    floor, peak = _floor_and_peak(smooth.take(sample))
    illumination = smooth - floor
    lit = valid & (illumination > _UNLIT_FRACTION * peak)
    if not peak > 0 or not lit.take(sample).any():
        raise NotFound("the unpoked frame is blank")

    gain, offset = _gain_and_offset(poked.take(sample), unpoked.take(sample))
    change = (poked - offset) / gain - unpoked
    change[~valid] = 0.0
    noise = max(robust_sigma(change.take(sample[lit.take(sample)])), _NOISE_FLOOR * peak)
    if peak < 2 * noise:
        raise NotFound("the frames hold no light above their noise")
    # From unlit pixels only, or a poked row of actuators would pass for a bias.
    change -= row_offsets(change, valid & ~lit, noise)[:, None]
    noise = max(robust_sigma(change.take(sample[lit.take(sample)])), _NOISE_FLOOR * peak)

    valid[mend_spikes(change, noise)] = False
    return Difference(change, illumination, valid, lit, noise)


def _filled(image: Image, valid: NDArray[np.bool_]) -> Image:
    if valid.all():
        return image
    image[~valid] = np.percentile(image[valid], 5)
    return np.where(valid, image, median3(image))


def _floor_and_peak(values: Image) -> tuple[float, float]:
    """The level of no light, which drifts with the bias, and the brightest light above it."""
    low, high = np.percentile(values, [3, 99.5])
    if high - low < 0.5 * abs(high):  # the light fills the frame, or the bias hides its floor
        return 0.0, float(high)
    floor = float(np.median(values[values <= low + 0.15 * (high - low)]))
    return floor, float(high) - floor


def _gain_and_offset(poked: Image, unpoked: Image) -> tuple[float, float]:
    """The line ``poked = gain * unpoked + offset`` that most pixels follow.

    Both frames are noisy, so the difference is fitted against the mean, whose noise is
    independent of it. Fitting one frame against the other would flatten the line.
    """
    mean, change = (poked + unpoked) / 2, poked - unpoked
    low, high = np.percentile(mean, [0.5, 99])
    keep = usual = (mean >= low) & (mean <= high)
    slope, level = 0.0, float(np.median(change))
    for _ in range(4 if high > low else 0):
        spread = mean[keep] - mean[keep].mean()
        slope = float(spread @ change[keep] / (spread @ spread)) if spread.any() else 0.0
        level = float(change[keep].mean() - slope * mean[keep].mean())
        misfit = np.abs(change - slope * mean - level)
        bright = usual & (mean >= (low + high) / 2)  # photon noise is greatest there
        keep = usual & (misfit <= 4 * max(np.median(misfit[bright]), np.median(misfit[usual])))
    limit = 2 * (_LARGEST_GAIN_CHANGE - 1) / (_LARGEST_GAIN_CHANGE + 1)
    if not abs(slope) < limit:
        raise NotFound("one of the two frames is far darker than the other")
    return (2 + slope) / (2 - slope), 2 * level / (2 - slope)


def row_offsets(change: Image, quiet: NDArray[np.bool_], noise: float) -> Image:
    """Each row's bias, from its ``quiet`` pixels; zero if it has too few."""
    offsets = np.zeros(len(change))
    for clip in (8 * noise, 3 * noise):
        used = quiet & (np.abs(change - offsets[:, None]) < clip)
        counts = used.sum(axis=1)
        sums = np.einsum("ij,ij->i", change, used)
        offsets = np.where(counts >= _FEWEST_IN_ROW, sums / np.maximum(counts, 1), 0.0)
    return offsets
