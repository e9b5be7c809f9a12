"""The odd aberrations of a round pupil, in waves, and the ring that a Lyot stop passes.

Places are in radii of the pupil. Where they are complex, ``x + iy``, a mode's real part is its
cosine term and its imaginary part the sine term.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image


def odd_modes(places: NDArray[Any]) -> NDArray[Any]:
    """Return a tilt of one λ/D, and one wave rms each of coma and of trefoil."""
    coma = (3 * np.abs(places) ** 2 - 2) * places
    return np.array([places / 2, math.sqrt(8) * coma, math.sqrt(8) * places**3])


def stop_ring(radii: Image, stop: float, obscuration: float, edge: float) -> Image:
    """Return what a stop passes. Its edges are soft, so that its sizes can be fitted.

    ``obscuration`` is a share of the stop's radius.
    """
    inside = np.minimum(stop - radii, radii - stop * obscuration)
    return np.asarray(np.clip(inside / edge + 0.5, 0, 1))
