"""The pixels around several places at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.masks.ellipse import Positions


class Windows(NamedTuple):
    """Square windows, stacked along the first axis."""

    places: Positions
    pixels: tuple[NDArray[np.intp], NDArray[np.intp]]
    """Rows and columns, kept within the frame."""
    usable: NDArray[np.bool_]
    disc: NDArray[np.bool_]
    """The round part of any one window."""


def windows(valid: NDArray[np.bool_], centers: Positions, radius_px: float) -> Windows:
    reach_px = radius_px + 1  # each window is centred on the nearest pixel
    offsets = np.arange(-int(reach_px), int(reach_px) + 1)
    square = offsets + 1j * offsets[:, None]
    places = np.round(centers)[:, None, None] + square
    rows = places.imag.astype(np.intp).clip(0, valid.shape[0] - 1)
    columns = places.real.astype(np.intp).clip(0, valid.shape[1] - 1)
    usable = valid[rows, columns] & (places == columns + 1j * rows)
    return Windows(places, (rows, columns), usable, np.abs(square) <= reach_px)
