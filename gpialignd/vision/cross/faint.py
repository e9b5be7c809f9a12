"""A cross too faint to show pixel by pixel, found by summing the change along every line."""

import numpy as np
from scipy import ndimage

from gpialignd.vision.cross.legs import RoughCross, usual_leg_px
from gpialignd.vision.difference import Difference
from gpialignd.vision.lines import Line

_ANGLES = 120  # in a half turn
_BINS_PER_LEG = 2
_LEAST_LINE_SNR = 6.0  # the best line in noise alone is near 4
_MOST_PIXEL_SNR = 5.0


def find_faint_lines(changed: Difference) -> RoughCross | None:
    """The two clearest lines at right angles, of one sign.

    None if they could be noise, or if the change is so clear that its legs would have been seen.
    """
    rows, columns = np.nonzero(changed.lit & changed.valid)
    change, light = changed.change[rows, columns], changed.illumination[rows, columns]
    if rows.size == 0 or np.percentile(abs(change), 99) > _MOST_PIXEL_SNR * changed.noise:
        return None
    points, leg_px = np.column_stack([columns, rows]).astype(float), usual_leg_px(changed)
    middle, bin_px = points.mean(axis=0), leg_px / _BINS_PER_LEG
    half = int(np.hypot(*(points - middle).T).max() / bin_px) + 2
    lines = [Line((middle[0], middle[1]), np.pi * k / _ANGLES) for k in range(_ANGLES)]
    bins = [np.rint(line.across(points) / bin_px).astype(int) + half for line in lines]
    sums, weights = (
        np.array([np.bincount(each, values, 2 * half + 1) for each in bins])
        for values in (light * change, light**2)
    )
    u = np.linspace(-3.5, 3.5, 6 * _BINS_PER_LEG + 1)
    profile = (1 - u**2) * np.exp(-(u**2) / 2)  # a core between side lobes, as defocus makes
    spread = np.sqrt(ndimage.correlate1d(weights, profile**2) + 1e-3 * weights.max())
    snrs = ndimage.correlate1d(sums, profile) / (changed.noise * spread)

    pairs = np.array([snrs, -snrs]).reshape(2, 2, _ANGLES // 2, -1)  # sign, line, turn, offset
    fainter = pairs.max(axis=-1).min(axis=1)
    sign, turn = np.unravel_index(fainter.argmax(), fainter.shape)
    if fainter[sign, turn] < _LEAST_LINE_SNR:
        return None
    offsets_px = (pairs[sign, :, turn].argmax(axis=-1) - half) * bin_px
    first, second = lines[turn :: _ANGLES // 2]
    x, y = middle + offsets_px @ [first.normal, second.normal]
    reach_px = float(np.hypot(*(points - (x, y)).T).max())
    return RoughCross(
        (Line((x, y), first.angle_rad), Line((x, y), second.angle_rad)), leg_px, (0.0, reach_px)
    )
