"""A coronagraphic image made fit for filtering: no holes, no hot pixels, no cliff at its edge."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.blobs import halved
from gpialignd.vision.cleaning import Image, median3, robust_sigma
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.spikes import mend_spikes

_SMALLEST_FIELD_PX = 16
_LEAST_FIELD_FRACTION = 0.1
_MOST_STRAY_ZEROS = 0.1
_LEAST_LINE_SNR = 3.0


@dataclass(frozen=True)
class Field:
    image: Image
    """Finite everywhere, in units of ``unit``."""
    valid: NDArray[np.bool_]
    """False where the value was made up from the neighbours."""
    inside: NDArray[np.bool_]
    """The field of view, with its bad pixels."""
    noise: float
    """Of one pixel, in the darker parts."""
    unit: float

    def holds(self, places: Positions) -> NDArray[np.bool_]:
        """Which places lie in the field of view."""
        return sample(self.inside.view(np.uint8), np.round(places)) > 0


def prepare_field(image: Image) -> Field:
    valid = np.isfinite(image) & ~_zero_padding(image)
    if min(image.shape) < _SMALLEST_FIELD_PX or valid.sum() < _SMALLEST_FIELD_PX**2:
        raise NotFound("too few pixels hold a value")
    values = image[valid]
    level, unit = np.median(values[::7]), float(np.ptp(values))
    if unit == 0:
        raise NotFound("the frame is blank")
    scaled = _filled((np.where(valid, image - level, 0) / unit).astype(np.float32), valid)
    inside = valid | (median3(valid.astype(np.float32)) > 0)
    steps = np.diff(scaled, axis=1)[valid[:, 1:] & valid[:, :-1]]
    if not steps.any():
        raise NotFound("no two neighbouring pixels hold different values")
    # In coarse counts most steps are zero, yet the noise is still about one count.
    one_count = float(np.abs(steps[steps != 0]).min())
    noise = max(robust_sigma(steps[::5]) / np.sqrt(2), one_count, 1e-7)
    smooth = median3(scaled)
    streaks = _bad_lines(scaled - smooth, valid, noise)
    scaled[streaks], valid[streaks] = smooth[streaks], False
    valid[mend_spikes(scaled, noise, smooth)] = False
    return Field(scaled, valid, inside, noise, unit)


def _bad_lines(excess: Image, valid: NDArray[np.bool_], noise: float) -> NDArray[np.bool_]:
    """The rows and columns that stand above or below their neighbours for most of their length."""
    signs = np.sign(excess) * (valid & (np.abs(excess) > _LEAST_LINE_SNR * noise))
    columns, rows = (
        np.abs(signs.sum(axis)) > np.maximum(valid.sum(axis) / 2, _SMALLEST_FIELD_PX)
        for axis in (0, 1)
    )
    return np.asarray(rows[:, None] | columns)


def _zero_padding(image: Image) -> NDArray[np.bool_]:
    """Solid areas of zeros, unless zeros are the sky itself, as in faint photon counts."""
    zero: NDArray[np.bool_] = image == 0
    if not zero.any() or zero.mean() > 1 - _LEAST_FIELD_FRACTION:
        return np.zeros_like(zero)
    solid = ndimage.minimum_filter(zero, 7)
    padding: NDArray[np.bool_] = zero & ndimage.maximum_filter(solid, 11)
    islands = ndimage.label(~padding)[1]  # a star and its spots, if the sky is clipped to black
    return padding & (zero[~padding].mean() < _MOST_STRAY_ZEROS and islands < 5)


def _filled(image: Image, valid: NDArray[np.bool_]) -> Image:
    """Each gap takes the mean of the smallest block around it that holds a value."""
    if valid.all():
        return image
    rows, columns = image.shape
    to_even = ((0, rows % 2), (0, columns % 2))
    share = halved(np.pad(valid, to_even).astype(np.float32))
    coarse = _filled(halved(np.pad(image, to_even)) / np.maximum(share, 0.25), share > 0)
    return np.where(valid, image, coarse.repeat(2, 0).repeat(2, 1)[:rows, :columns])
