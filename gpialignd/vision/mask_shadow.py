"""The centre of any focal-plane mask, from a map of its throughput.

That of a spot, a vortex or four quadrants looks the same upside down. So the centre is that of
the map's symmetry, and the kind of mask need not be known. Places are complex, ``x + iy``.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask_throughput import Throughput
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.measurement import Measurement, as_point

_NO_SHADOW = (
    "no focal-plane mask casts a shadow near the star: is it in focus, is the Lyot stop aligned, "
    "and is a mask in the beam?"
)
_DIM, _BRIGHTEST_CENTER = 0.85, 0.55
_LEAST_SHADOW = 0.12
"""In square λ/D of full darkness, squared."""
_MOST_MISMATCH = 0.3
_LEAST_ROUNDNESS, _MOST_ELONGATION, _RINGS_LOD = 0.2, 0.42, (1.5, 2.6)
"""One edge, or one line between quadrants, fixes the centre in only one direction."""
_ROUNDS = 8
_SKEW_BLUR_LOD, _DARKEST, _SKEW_PER_WAVE = 0.6, 0.03, 0.8
"""Tuned on spots of radius 2 to 4 λ/D. They give the coma to within a factor of two or three."""


@dataclass(frozen=True)
class Shadow(Measurement):
    throughput: float
    """At 1.5 λ/D from its centre, where a spot is still dark and a vortex is not."""
    coma_waves: float
    """Before the mask, as the skew of a spot's shadow shows it. It says nothing of a phase mask."""


def find_shadow(seen: Throughput, lod_px: float) -> Shadow:
    center = _rough_center(seen, lod_px)
    steps = np.arange(-(max(seen.values.shape) // 2), max(seen.values.shape) // 2 + 1)
    offsets, splined = steps + 1j * steps[:, None], ndimage.spline_filter(seen.values)
    for _ in range(_ROUNDS):
        values, trust = _at(splined, center + offsets, 3), _at(seen.trust, center + offsets, 1)
        turned, turned_trust = values[::-1, ::-1], trust[::-1, ::-1]
        even, odd = (values + turned) / 2, (values - turned) / 2
        both = trust * turned_trust / (trust + turned_trust + 1e-12)
        # Only the shadow's edges count: the map's ripple is symmetric about the star instead.
        weights = both * ndimage.gaussian_filter(np.clip(_DIM - even, 0, 0.3), 0.3 * lod_px)
        slopes = np.array(np.gradient(even)[::-1])
        stiffness = np.tensordot(weights * slopes, slopes, ((1, 2), (1, 2)))
        influence = np.tensordot(np.linalg.pinv(stiffness), weights * slopes, 1)
        step = np.tensordot(influence, -odd)
        center += complex(*np.clip(step, -lod_px / 2, lod_px / 2))
        if np.abs(step).max() < 1e-3 * lod_px:
            break
    if even[len(even) // 2, len(even) // 2] > _BRIGHTEST_CENTER:
        raise NotFound(_NO_SHADOW)
    least, most = np.linalg.eigvalsh(stiffness)
    rings = (np.abs(np.abs(offsets) / lod_px - radius) < 0.75 for radius in _RINGS_LOD)
    is_a_line = all(_elongation(even[it], both[it], offsets[it]) > _MOST_ELONGATION for it in rings)
    if is_a_line or least <= _LEAST_ROUNDNESS * most:
        raise NotFound("no whole focal-plane mask is within the DM's reach: is one in the beam?")
    # Pixels within a λ/D err together, and each appears twice.
    sigma_px = lod_px * math.sqrt(np.sum((influence * odd) ** 2))
    ring = center + _RINGS_LOD[0] * lod_px * compass(24)
    throughput = float(_at(splined, ring, 3).mean())
    coma_waves = _skew(even, odd, both, lod_px) / _SKEW_PER_WAVE
    return Shadow(as_point(center + seen.corner), sigma_px, throughput, coma_waves)


def _skew(even: Image, odd: Image, trust: Image, lod_px: float) -> float:
    """Return how much softer the shadow's edge is on one side, in λ/D cubed.

    A shadow is the mask blurred by the star's image. A shift of that image adds the shadow's slope
    to it, and a tail to one side adds the slope of its Laplacian, so the two are fitted together.
    """
    curvature = lod_px**2 * ndimage.gaussian_laplace(even, _SKEW_BLUR_LOD * lod_px)
    terms = lod_px * np.array([*np.gradient(even), *np.gradient(curvature)])
    weights = np.sqrt(trust) / (_DARKEST + np.maximum(even, 0))  # Ripple is a share of the light.
    shift_and_skew = np.linalg.lstsq((weights * terms).reshape(4, -1).T, (weights * odd).ravel())[0]
    return math.hypot(*shift_and_skew[2:])


def _rough_center(seen: Throughput, lod_px: float) -> complex:
    """The point about which most shadow meets shadow, and least meets light."""
    dark, trust = np.clip(_DIM - seen.values, 0, _DIM), seen.trust
    shape = [fft.next_fast_len(2 * side, real=True) for side in dark.shape]
    once, squared, trusted = (fft.rfft2(trust * dark**power, shape) for power in (1, 2, 0))
    matched, whole = (fft.irfft2(it, shape) / lod_px**2 for it in (once**2, squared * trusted))
    best = np.unravel_index(np.argmax(3 * matched - 2 * whole), matched.shape)
    if matched[best] < max(_LEAST_SHADOW, (1 - _MOST_MISMATCH) * whole[best]):
        raise NotFound(_NO_SHADOW)
    return complex(best[1], best[0]) / 2


def _elongation(values: Image, weights: Image, offsets: Positions) -> float:
    """How much darker a ring about the centre is along one line, over its mean darkness."""
    turns, roots = np.exp(2j * np.angle(offsets)), np.sqrt(weights)
    terms = np.column_stack([roots, roots * turns.real, roots * turns.imag])
    mean, *along = np.linalg.lstsq(terms, roots * (1 - values))[0]
    return float(np.hypot(*along) / max(mean, 1e-6))


def _at(image: Image, places: Positions, order: Literal[1, 3]) -> Image:
    at = [places.imag, places.real]
    return np.asarray(ndimage.map_coordinates(image, at, order=order, prefilter=False))
