"""The centre of a phase mask, from the light that leaks as the DM tilts the star round it.

This does not serve an opaque spot, whose leak hardly changes near its centre and may be least
somewhere else. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.leak_coma import coma_in_leak
from gpialignd.vision.masks.ellipse import Positions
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


class LeastLeak(NamedTuple):
    mask: Measurement
    star: complex
    """Its mean place in the frames."""
    fit_coma: Callable[[], float]
    """Gives the waves before the mask, which move the least leak away from the mask's centre."""


class _Bowl(NamedTuple):
    bottom: complex
    sigma: float
    is_round: bool


def find_least_leak(frames: Sequence[Image], spots: WaveSpots) -> LeastLeak:
    """From clean frames that all have the spots: one untilted, then pairs of opposite tilts."""
    center, lod_px = complex(*spots.center), spots.lod_px
    places = np.array([complex(*it) for it in spots.spots])
    seen = np.array([[centroid(it, at, WINDOW_LOD * lod_px) for at in places] for it in frames])
    fluxes = seen[..., 1].real.min(axis=0)
    moved_px = np.average(seen[..., 0] - seen[0, :, 0], axis=1, weights=fluxes + 1e-30)
    shifts = np.asarray(moved_px / lod_px, np.complex128)
    patches, radii_lod = leak_patches(frames, spots)
    leaks = patches.sum(axis=(1, 2))
    if not leaks[1:].max() > (1 + _LEAST_RISE) * max(leaks[0], 0) or leaks[1:].min() <= 0:
        raise NotFound("the star leaks no more when the DM tilts it")
    bowl = _fit_bowl(shifts, leaks)
    if not bowl.is_round:
        raise NotFound("the leak has no round minimum near the star")
    sigma_lod = math.hypot(bowl.sigma, _LEAST_ERROR_LOD, _MODEL_ERROR * abs(bowl.bottom) ** 2)
    return LeastLeak(
        Measurement(as_point(center + bowl.bottom * lod_px), sigma_lod * lod_px),
        center + shifts.mean() * lod_px,
        partial(coma_in_leak, patches, shifts - bowl.bottom, radii_lod),
    )


def leak_patches(frames: Sequence[Image], spots: WaveSpots) -> tuple[Image, Image]:
    """Return each frame's light inside the ring of spots, and each pixel's λ/D from the star."""
    center = complex(*spots.center)
    reach_px = _APERTURE * min(abs(complex(*it) - center) for it in spots.spots)
    radii_px = np.abs(around(frames[0], center, reach_px + 1)[1])
    patches = np.array([around(it, center, reach_px + 1)[0] for it in frames])
    return patches * np.clip(reach_px - radii_px, 0, 1), radii_px / spots.lod_px


def _fit_bowl(shifts: Positions, leaks: Image) -> _Bowl:
    leaks = leaks / leaks[1:].mean()

    def misfit(values: Image) -> Image:
        x, y, floor, depth, *stretch = values
        gaps = (shifts - complex(x, y)) / _WIDTH_LOD
        squares = np.abs(gaps) ** 2 + (complex(*stretch) * gaps**2).real
        return np.append(floor - depth * np.expm1(-squares) - leaks, _ROUNDNESS_WEIGHT * values[4:])

    depth = max(1 - leaks[0], 0.2) / np.mean(np.abs(shifts[1:] / _WIDTH_LOD) ** 2 + 1e-6)
    most = np.array([1, 1, np.inf, np.inf, _MOST_STRETCH, _MOST_STRETCH])
    fit = optimize.least_squares(misfit, [0, 0, leaks[0], depth, 0, 0], bounds=(-most, most))
    is_round = not fit.active_mask.any() and fit.x[3] > 0
    slope = 2 * fit.x[3] * np.abs(shifts[1:]).mean() / _WIDTH_LOD**2
    lopsided = np.linalg.norm(fit.fun[1:-2:2] - fit.fun[2:-2:2]) / 2
    return _Bowl(complex(*fit.x[:2]), float(lopsided / slope) if is_round else math.inf, is_round)
