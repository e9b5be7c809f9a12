"""The pixels around several places at once."""

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.squares import Points

Pixels = tuple[NDArray[np.intp], NDArray[np.intp]]


def windows(
    valid: NDArray[np.bool_], centers: Points, radius_px: float
) -> tuple[Points, Pixels, NDArray[np.bool_]]:
    """A disc about each centre: places, indices kept within the frame, and which can be used.

    Each array has one row for each centre.
    """
    offsets = np.arange(-int(radius_px + 1), int(radius_px + 1) + 1)
    square = offsets + 1j * offsets[:, None]
    places = np.round(centers)[:, None] + square[np.abs(square) <= radius_px + 1]
    rows = places.imag.astype(np.intp).clip(0, valid.shape[0] - 1)
    columns = places.real.astype(np.intp).clip(0, valid.shape[1] - 1)
    return places, (rows, columns), valid[rows, columns] & (places == columns + 1j * rows)
