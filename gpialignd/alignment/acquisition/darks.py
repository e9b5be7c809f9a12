"""Whether a dark holds light, which would be subtracted from frames that never had it.

A detector's own structure, such as a glow or a pattern of bias, is in the lit frame as well, and
shows there wherever no light falls. Stray light is in the dark alone.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.vision.cleaning import Image, median3, robust_sigma

_BLOCKS_ACROSS = 20
_SMALLEST_BLOCK_PX = 4
_FEWEST_BLOCKS_ACROSS = 4
_HARMLESS = 0.01
_HARMLESS_UNDER_THE_LIGHT = 0.02
_UNLIT = 0.1
"""These three are fractions of the light."""
_RAISED_SIGMAS = 3.0
_MISSING_SIGMAS = 4.0
_SURE_SIGMAS = 7.0
_LEAST_LIGHT_SIGMAS = 20.0
"""With less, the lit parts cannot be told from the unlit."""
_LOW_PERCENTILE = 10
_LEAST_OF_THE_PEAK = 0.4
"""A faint stripe that happens to cross a patch says nothing for it."""
_LEAST_BORNE_OUT = 0.25
"""Of a structure's unlit blocks. Ghosts and diffracted light fall on the others."""


def stray_light(dark: NDArray[Any], lit: NDArray[Any]) -> float | None:
    """Return its peak as a share of the light, or None for a sound dark. Both are raw and 2-D."""
    size = max(_SMALLEST_BLOCK_PX, min(dark.shape) // _BLOCKS_ACROSS)
    is_seen = np.isfinite(dark) & np.isfinite(lit)
    if min(dark.shape) < _FEWEST_BLOCKS_ACROSS * size or not is_seen.any():
        return None
    dark, lit = (np.where(is_seen, each, np.median(each[is_seen])) for each in (dark, lit))
    difference = lit.astype(np.float64) - dark
    darks, lits, differences = (_block_medians(each, size) for each in (dark, lit, difference))
    is_whole = _block_medians(is_seen.astype(np.float32), size) == 1
    light = float(median3(difference).max() - np.percentile(differences, _LOW_PERCENTILE))
    # Fixed patterns cancel in the difference, so it has a noise of its own.
    pattern, noise = (_block_noise(each, is_seen, size) for each in (dark, difference))
    unlit_below = max(_UNLIT * light, _RAISED_SIGMAS * noise)
    is_unlit = is_whole & (_is_low(differences, unlit_below) | _is_low(lits, unlit_below))
    if light <= _LEAST_LIGHT_SIGMAS * noise or not is_unlit.any():
        return None
    structure = darks - np.percentile(darks[is_unlit], _LOW_PERCENTILE)
    is_raised = is_whole & (structure > max(_HARMLESS * light, _RAISED_SIGMAS * pattern))
    # The bias drifts between the two frames, so the difference's zero comes from the flat parts.
    excess = differences - np.percentile(differences[is_unlit & ~is_raised], _LOW_PERCENTILE)
    is_stray = is_raised & (-excess > np.maximum(structure / 2, _MISSING_SIGMAS * noise))
    patches, count = ndimage.label(is_raised)
    for patch in (patches == label for label in range(1, count + 1)):
        peak = structure[patch].max()
        if peak > max(_HARMLESS_UNDER_THE_LIGHT * light, _SURE_SIGMAS * pattern):
            witnesses = patch & is_unlit & (structure > _LEAST_OF_THE_PEAK * peak)
            borne_out = np.sum(witnesses & (np.abs(excess) < structure / 2))
            if borne_out < max(1, _LEAST_BORNE_OUT * np.sum(witnesses)):
                is_stray |= patch
    return float(structure[is_stray].max() / light) if is_stray.any() else None


def _is_low(blocks: Image, margin: float) -> NDArray[np.bool_]:
    return np.asarray(blocks < blocks.min() + margin)


def _block_medians(image: NDArray[Any], size: int) -> Image:
    rows, columns = (length // size for length in image.shape)
    top, left = (length % size // 2 for length in image.shape)
    blocks = image[top : top + rows * size, left : left + columns * size]
    return np.asarray(np.median(blocks.reshape(rows, size, columns, size), axis=(1, 3)), np.float64)


def _block_noise(frame: NDArray[Any], is_seen: NDArray[np.bool_], size: int) -> float:
    """Of a block's median, from what differs between neighbouring pixels, rows and columns."""
    image = np.where(is_seen, frame.astype(np.float64), np.nan)  # Half of a cube's slice is blank.
    corners = np.diff(np.diff(image, axis=0), axis=1)
    if not np.isfinite(corners).any():
        return np.inf
    pixels = robust_sigma(corners[np.isfinite(corners)]) / 2
    steps = (np.diff(image, axis=0), np.diff(image, axis=1).T)
    lines = [robust_sigma(np.nanmedian(it[np.isfinite(it).any(axis=1)], axis=1)) for it in steps]
    # A median is noisier than a mean by the root of a half of pi.
    return float(np.sqrt(np.pi / 2 * (pixels**2 / size**2 + np.sum(np.square(lines)) / 2 / size)))
