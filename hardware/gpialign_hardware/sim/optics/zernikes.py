"""Low-order aberrations of a chosen size, none of which has any Zernike tilt."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from gpialign_hardware.sim.optics.arrays import Complex, Real, intensity

Zernikes = Mapping[Literal["defocus", "astigmatism", "coma", "trefoil"], tuple[float, float]]
"""The cosine's and the sine's terms of each, in waves rms. Defocus has no sine term."""


def zernike_waves(points: Complex, sizes: Zernikes) -> Real:
    """``points`` are in radii of the pupil."""
    modes = {
        "defocus": math.sqrt(3) * (2 * intensity(points) - 1),
        "astigmatism": math.sqrt(6) * points**2,
        "coma": math.sqrt(8) * (3 * intensity(points) - 2) * points,
        "trefoil": math.sqrt(8) * points**3,
    }
    waves = np.zeros(points.shape, np.float32)
    for name, (cosine, sine) in sizes.items():
        waves += cosine * modes[name].real + sine * modes[name].imag
    return waves
