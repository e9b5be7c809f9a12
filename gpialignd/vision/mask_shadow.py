"""The centre of any focal-plane mask, from its shadow in a flood of light that the DM has made.

A spot, a vortex and four quadrants each cast a shadow that looks the same upside down, so the
centre is that of its symmetry, and the kind need not be known. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Measurement, as_point
from gpialignd.vision.star_frames import around, noise_of
from gpialignd.vision.wave_spots import Located

_BLUR_LOD = 0.3
_RIPPLE = 0.08
"""What the flood's own speckles leave of unevenness."""
_STAR_ERROR, _STAR_SHIFT_LOD, _SPOT_ERROR = 0.015, 0.004, 0.03
"""How well the star and its spots can be taken out of the flood."""
_DIM = 0.8
_LEAST_SHADOW = 0.05
"""In square λ/D of full darkness, squared."""
_MOST_MISMATCH = 0.35
_ROUNDS = 6
_LEAST_GAIN = 1.25
"""Of all the light, once the DM has thrown some clear of a mask that hides the star."""


@dataclass(frozen=True)
class Shadow(Measurement):
    hides_star: bool


class Flood(NamedTuple):
    """Clean frames: the flood with the spots, the spots alone, and the DM flat."""

    flooded: Image
    waved: Image
    unpoked: Image
    brightness: Callable[[Image], Image]
    """As it was asked of the DM, against cycles across the pupil. It is zero beyond the flood."""


class _Transmission(NamedTuple):
    values: Image
    trust: Image
    """From 0 to 1, where only the flood's ripple is left."""
    corner: complex


def locate_shadow(flood: Flood, star: Located) -> tuple[Shadow, complex]:
    """Also how far the star was, in the flooded frames, from where its spots alone showed it."""
    kept, shift = _likeness_of_spots(flood, star)
    down, across = np.gradient(flood.waved)
    light = flood.flooded - kept * (flood.waved - shift.real * across - shift.imag * down)
    seen = _transmission(light, flood, star)
    lod_px = star.to_pixels.mean_scale
    center, sigma_px = _center_of_symmetry(seen, _rough_center(seen, lod_px), lod_px)
    with_flood, without = (
        around(image, complex(*star.spots.center), _reach_px(flood, star))[0].sum()
        for image in (flood.flooded, flood.unpoked)
    )
    hides_star = bool(with_flood > _LEAST_GAIN * without)
    return Shadow(as_point(center + seen.corner), sigma_px, hides_star), shift


def _reach_px(flood: Flood, star: Located) -> float:
    return float(np.flatnonzero(flood.brightness(np.arange(100.0)))[-1] + 2) * star.spots.lod_px


def _likeness_of_spots(flood: Flood, star: Located) -> tuple[float, complex]:
    """The flood takes the same share of light from the star and its spots, but only they show it."""
    down, across = np.gradient(flood.waved)
    images = (flood.flooded, flood.waved, -across, -down)
    rows = []
    for spot in star.spots.spots:
        patches = [around(it, complex(*spot), 1.5 * star.spots.lod_px) for it in images]
        if (offsets := patches[0][1].ravel()).size:
            plane = np.column_stack([np.ones(offsets.size), offsets.real, offsets.imag])
            values = np.column_stack([patch.ravel() for patch, _ in patches])
            rows.append(values - plane @ np.linalg.lstsq(plane, values)[0])
    table = np.vstack(rows)
    kept, x, y = np.linalg.lstsq(table[:, 1:], table[:, 0])[0].tolist()
    if not 0.1 < kept < 1.3:
        raise NotFound("the light changed too much between the frames")
    return kept, complex(x, y) / kept


def _transmission(light: Image, flood: Flood, star: Located) -> _Transmission:
    center, lod_px = complex(*star.spots.center), star.to_pixels.mean_scale
    reach_px, blur_px = _reach_px(flood, star), _BLUR_LOD * lod_px
    (patch, offsets), (unpoked, _), (waved, _) = (
        around(image, center, reach_px) for image in (light, flood.unpoked, flood.waved)
    )
    patch, unpoked, waved = (ndimage.gaussian_filter(it, blur_px) for it in (patch, unpoked, waved))
    cycles = np.abs(star.to_pixels.inverse()(offsets))
    noise = noise_of(light) * min(1, 1 / (2 * math.sqrt(math.pi) * blur_px))
    slope = np.hypot(*np.gradient(unpoked)) * lod_px
    errors = (
        _STAR_ERROR * unpoked,
        _STAR_SHIFT_LOD * slope,
        _SPOT_ERROR * (waved - unpoked).clip(0),
    )
    variance = noise**2 + sum(each**2 for each in errors)
    level = _level(patch, cycles, flood.brightness(cycles), variance)
    is_lit = level > 0
    level = np.where(is_lit, level, 1)
    trust = is_lit / (1 + variance / (_RIPPLE * level) ** 2)
    return _Transmission(np.clip(patch / level, -0.5, 1.5), trust, complex(offsets[0, 0] + center))


def _level(light: Image, cycles: Image, asked: Image, variance: Image) -> Image:
    """What the flood would be with no mask. The DM follows finer waves less well than coarse."""
    is_lit = asked > 0
    ratios, rings = light[is_lit] / asked[is_lit], cycles[is_lit].astype(int)
    errors = np.sqrt(variance[is_lit]) / asked[is_lit]
    radii = np.unique(rings)
    bright = np.array([np.percentile((ratios - errors / 2)[rings == it], 70) for it in radii])
    error = np.array([np.median(errors[rings == it]) for it in radii])
    is_used = bright > 2 * error
    # A spot darkens whole rings, so the fit rises to the brighter ones.
    for _ in range(4):
        if is_used.sum() < 2:
            raise NotFound("the DM's flood is too faint to show a mask")
        squares, logs = (radii[is_used] + 0.5) ** 2, np.log(bright[is_used])
        weights = np.sqrt(radii[is_used] + 0.5) / np.hypot(_RIPPLE, (error / bright)[is_used])
        slope, height = np.polyfit(squares, logs, 1, w=weights)
        is_used[is_used] = (misses := logs - slope * squares - height) > min(
            -0.15, misses.min() / 2
        )
    return np.asarray(asked * np.exp(height + slope * cycles**2))


def _rough_center(seen: _Transmission, lod_px: float) -> complex:
    """The point about which most shadow meets shadow, and least meets light."""
    dark, trust = np.clip(_DIM - seen.values, 0, _DIM), seen.trust
    shape = [fft.next_fast_len(2 * side, real=True) for side in dark.shape]
    once, squared, trusted = (fft.rfft2(trust * dark**power, shape) for power in (1, 2, 0))
    matched, whole = (fft.irfft2(it, shape) / lod_px**2 for it in (once**2, squared * trusted))
    best = np.unravel_index(np.argmax(2 * matched - whole), matched.shape)
    if matched[best] < max(_LEAST_SHADOW, (1 - _MOST_MISMATCH) * whole[best]):
        raise NotFound("no focal-plane mask casts a shadow near the star: is one in the beam?")
    return complex(best[1], best[0]) / 2


def _center_of_symmetry(
    seen: _Transmission, center: complex, lod_px: float
) -> tuple[complex, float]:
    steps = np.arange(-(max(seen.values.shape) // 2), max(seen.values.shape) // 2 + 1)
    offsets = steps + 1j * steps[:, None]
    splined = ndimage.spline_filter(seen.values)

    def sample(image: Image, places: NDArray[np.complex128], order: int) -> Image:
        at = [places.imag, places.real]
        return np.asarray(ndimage.map_coordinates(image, at, order=order, prefilter=False))

    for _ in range(_ROUNDS):
        values, trust = (
            sample(splined, center + offsets, 3),
            sample(seen.trust, center + offsets, 1),
        )
        turned, turned_trust = values[::-1, ::-1], trust[::-1, ::-1]
        total = trust + turned_trust + 1e-12
        even = (trust * values + turned_trust * turned) / total
        # Only the shadow's edges count: the flood's ripple is symmetric about the star instead.
        near = ndimage.gaussian_filter(np.clip(_DIM - even, 0, 0.3) * total, 0.4 * lod_px)
        weights = near * trust * turned_trust / total
        slopes = np.array(np.gradient((values + turned) / 2)[::-1])
        odd, pulls = (values - turned) / 2, weights * slopes
        inverse = np.linalg.pinv(np.tensordot(pulls, slopes, ((1, 2), (1, 2))))
        step = inverse @ np.tensordot(pulls, -odd)
        center += complex(*np.clip(step, -lod_px / 2, lod_px / 2))
        if np.abs(step).max() < 1e-3 * lod_px:
            break
    # Pixels within a λ/D err together, and each appears twice.
    influence = np.tensordot(inverse, pulls, 1)
    misfit = np.sqrt(np.average(odd**2, weights=np.sum(influence**2, axis=0) + 1e-300))
    sigma_px = misfit * math.sqrt(2 * np.sum(influence**2, axis=(1, 2)).max()) * lod_px
    if not 0 < sigma_px < lod_px:
        raise NotFound("the mask's shadow has no clear centre")
    return center, float(sigma_px)
