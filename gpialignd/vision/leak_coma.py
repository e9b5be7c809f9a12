"""The coma before a phase mask, from the shape of the light that leaks past it.

Coma that arises before the mask may be cancelled after it, so that no image of the star shows it.
But the mask turns a tilt and coma into different rings of light. Where the whole leak is least,
a tilt then brightens some rings and dims others. Tilts are complex, ``x + iy``, in λ/D.
"""

import math

import numpy as np
from scipy import optimize, special

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.pupil_modes import odd_modes, stop_ring

_RADII_LOD = np.linspace(0, 10, 201)
_PUPIL_STEP = 0.01
_PUPIL_RADII = np.arange(_PUPIL_STEP / 2, 1.1, _PUPIL_STEP)
_TO_IMAGE = _PUPIL_RADII * special.j1(np.pi * np.outer(_RADII_LOD, _PUPIL_RADII))
_TILT_AND_COMA = odd_modes(_PUPIL_RADII)[:2]
"""Along a radius. Each leaks with its own profile."""
_USUAL_STOP, _LEAST_STOP, _MOST_STOP = (0.85, 0.35), (0.45, 0), (1.05, 0.9)
"""The Lyot stop's radius as a share of the pupil's, and its obscuration as a share of that."""


def coma_in_leak(leaks: Image, tilts: Positions, radii_lod: Image) -> float:
    """Return the waves rms, from one image of the leak for each tilt away from the least leak.

    Four quadrants turn trefoil into the same rings, and it moves their least leak as coma does.
    """
    terms = [tilts**0, tilts, 1j * tilts, np.abs(tilts) ** 2, tilts**2, 1j * tilts**2]
    _, along, across, rise, *_ = np.linalg.pinv(np.real(terms).T) @ leaks.reshape(len(leaks), -1)

    def fields(stop: Image) -> list[Image]:
        passed = _TILT_AND_COMA * stop_ring(_PUPIL_RADII, stop[0], stop[1], _PUPIL_STEP)
        tilt, coma = (np.interp(radii_lod.ravel(), _RADII_LOD, _TO_IMAGE @ it) for it in passed)
        return [it / np.linalg.norm(tilt) for it in (tilt, coma)]

    def misfit(stop: Image) -> Image:
        return np.asarray((rise.sum() * fields(stop)[0] ** 2 - rise) / rise.max())

    # The light that a tilt adds shows the stop's radii, on which both profiles depend.
    stop = optimize.least_squares(misfit, _USUAL_STOP, bounds=(_LEAST_STOP, _MOST_STOP)).x
    tilt, coma = fields(stop)
    slopes = np.column_stack([along, across]) / rise.sum()
    _, waves = np.linalg.lstsq(np.column_stack([2 * tilt * tilt, 2 * tilt * coma]), slopes)[0]
    return math.hypot(*waves)
