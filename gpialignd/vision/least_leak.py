"""The centre of a phase mask, from the light that leaks as the DM tilts the star round it.

This does not serve an opaque spot, whose leak hardly changes near its centre and may be least
somewhere else. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Measurement, as_point
from gpialignd.vision.star_frames import around, centroid
from gpialignd.vision.wave_spots import WINDOW_LOD, WaveSpots

_APERTURE = 0.6
"""Of the nearest spot's distance."""
_WIDTH_LOD = 1.1
"""A vortex and four quadrants both pass a star that is this far out at 1 - 1/e."""
_LEAST_RISE = 0.2
_MOST_STRETCH, _ROUNDNESS_WEIGHT = 0.6, 0.05
_MODEL_ERROR = 0.3
"""For each square λ/D of the offset, since masks differ in how their leak levels off."""
_LEAST_ERROR_LOD = 0.005
"""Aberrations and uneven light move the least leak by about this."""


def find_least_leak(frames: Sequence[Image], spots: WaveSpots) -> tuple[Measurement, complex]:
    """From clean frames that all have the spots: one untilted, then pairs of opposite tilts.

    Also gives the star's mean place in them.
    """
    center, lod_px = complex(*spots.center), spots.lod_px
    places = np.array([complex(*it) for it in spots.spots])
    seen = np.array([[centroid(it, at, WINDOW_LOD * lod_px) for at in places] for it in frames])
    fluxes = seen[..., 1].real.min(axis=0)
    shifts = np.average(seen[..., 0] - seen[0, :, 0], axis=1, weights=fluxes + 1e-30) / lod_px
    reach_px, leaks = _APERTURE * np.abs(places - center).min(), np.empty(len(frames))
    for number, frame in enumerate(frames):
        patch, offsets = around(frame, center, reach_px + 1)
        leaks[number] = np.sum(patch * np.clip(reach_px - np.abs(offsets), 0, 1))
    if not leaks[1:].max() > (1 + _LEAST_RISE) * max(leaks[0], 0) or leaks[1:].min() <= 0:
        raise NotFound("the star leaks no more when the DM tilts it")
    leaks /= leaks[1:].mean()

    def misfit(values: Image) -> Image:
        x, y, floor, depth, *stretch = values
        gaps = (shifts - complex(x, y)) / _WIDTH_LOD
        squares = np.abs(gaps) ** 2 + (complex(*stretch) * gaps**2).real
        return np.append(floor - depth * np.expm1(-squares) - leaks, _ROUNDNESS_WEIGHT * values[4:])

    depth = max(1 - leaks[0], 0.2) / np.mean(np.abs(shifts[1:] / _WIDTH_LOD) ** 2 + 1e-6)
    most = np.array([1, 1, np.inf, np.inf, _MOST_STRETCH, _MOST_STRETCH])
    fit = optimize.least_squares(misfit, [0, 0, leaks[0], depth, 0, 0], bounds=(-most, most))
    if fit.active_mask.any() or fit.x[3] <= 0:
        raise NotFound("the leak has no round minimum near the star")
    slope = 2 * fit.x[3] * np.abs(shifts[1:]).mean() / _WIDTH_LOD**2
    lopsided = np.linalg.norm(fit.fun[1:-2:2] - fit.fun[2:-2:2]) / 2
    sigma_lod = math.hypot(
        lopsided / slope, _LEAST_ERROR_LOD, _MODEL_ERROR * np.sum(fit.x[:2] ** 2)
    )
    mask = center + complex(*fit.x[:2]) * lod_px
    return Measurement(as_point(mask), sigma_lod * lod_px), center + shifts.mean() * lod_px
