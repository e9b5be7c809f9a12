"""Hot and dead pixels, told from the sharpest feature that light can make."""

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image

_LEAST_SNR = 4.5
_SHARPNESS = 4.0  # a spot only 1.7 px across at half height scores 2.8
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])


def mend_spikes(
    image: Image, noise: float, smooth: Image | float = 0.0
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Replace spikes, lone or paired, from their neighbours; return their rows and columns.

    Only pixels far from ``smooth`` are looked at. Light, even in a thin line, raises at least two
    neighbours above the pixels beyond them, and a spike does not.
    """
    excess = image - smooth
    rows, columns = np.nonzero(np.abs(excess) > _LEAST_SNR * noise)
    sign = np.sign(excess[rows, columns])
    padded = np.pad(image, 2, mode="reflect")
    near, beyond = (
        np.sort(sign * padded[rows + 2 + steps[:, :1], columns + 2 + steps[:, 1:]], axis=0)
        for steps in (_AROUND, 2 * _AROUND)
    )
    base = beyond[3:5].mean(axis=0)
    height, shoulder = sign * image[rows, columns] - base, near[-2] - base
    lone = height > np.maximum(_SHARPNESS * shoulder, shoulder + (_LEAST_SNR - 1) * noise)
    image[rows[lone], columns[lone]] = (sign * near[3:5].mean(axis=0))[lone]
    return rows[lone], columns[lone]
