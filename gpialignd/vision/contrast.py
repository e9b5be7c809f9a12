"""Raw contrast: the mean light in rings about a star, over the peak that it would have unmasked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.star_frames import around

_MOST_LOD = 18
_LEAST_COVERED = 0.5
_HALO_POWER, _MOST_TAIL = 3, 0.5
"""Physics: a halo fades no faster than a round pupil's rings. The cap is for a small frame."""
_DRIFT_CHANCE = 0.001
"""Statistics: a few repeats often agree by luck, so Student's law says what is steady."""
_TOP_LOD2, _FLAT, _FEWEST_TOP_PIXELS = 0.7, 0.95, 9
"""Physics: within this area, even a broad and smeared image falls below this share of its peak."""
_FINE_STEPS, _CUT_LOD = np.linspace(-1, 1, 21), np.linspace(-2, 2, 41)


class Rings(NamedTuple):
    separations_lod: Image
    levels: Image
    sigmas: Image


def ring_levels(frames: Sequence[Image], star: complex, lod_px: float) -> Rings:
    """Each ring is one λ/D wide. The frames are repeats, each less a dark of its own."""
    y, x = np.indices(frames[0].shape)
    is_seen = np.isfinite(frames).all(axis=0)
    radii = np.abs(x + 1j * y - star)[is_seen] / lod_px
    rings = np.minimum(np.rint(radii), _MOST_LOD + 1).astype(int)
    rings[radii > max(np.percentile(radii, 95), _MOST_LOD + 0.5)] = _MOST_LOD + 2
    counts = np.bincount(rings, minlength=_MOST_LOD + 3)
    means = np.array([np.bincount(rings, it[is_seen], counts.size) for it in frames])
    means = means / np.maximum(counts, 1)
    levels, sigmas = means.mean(axis=0), means.std(axis=0, ddof=1) / math.sqrt(len(frames))
    separations = np.arange(1, _MOST_LOD + 1)
    separations = separations[
        counts[separations] > _LEAST_COVERED * math.tau * separations * lod_px**2
    ]
    is_steady_light = levels[-1] > sigmas[-1] * special.stdtrit(len(frames) - 1, 1 - _DRIFT_CHANCE)
    if separations.size and counts[-1] and not is_steady_light:
        outermost, corners_lod = separations[-1], radii[rings == _MOST_LOD + 2].mean()
        drift = _floor(levels[-1], levels[outermost], corners_lod / outermost)
        # Above zero it may have been a faint, flat halo, so two sigmas must reach back to it.
        levels, sigmas = levels - drift, np.hypot(sigmas, max(drift, 0) / 2)
    return Rings(separations.astype(float), levels[separations], sigmas[separations])


def _floor(corners: float, outermost: float, reach: float) -> float:
    """Return the far corners' level less the halo's tail, at ``reach`` times the last ring."""
    share = min(reach**-_HALO_POWER, _MOST_TAIL)
    return corners - max(outermost - corners, 0) * share / (1 - share)


def peak_near(image: Image, place: complex, lod_px: float) -> float:
    """Of a star's image, between its pixels."""
    patch, core = _patch_and_core(image, place, lod_px)
    row, column = np.unravel_index(core.argmax(), patch.shape)
    fine = np.meshgrid(row + _FINE_STEPS, column + _FINE_STEPS)
    return float(ndimage.map_coordinates(patch, fine, order=5).max())


def width_lod(image: Image, place: complex, direction: complex, lod_px: float) -> float:
    """Return the equivalent width of a cut through a star's image: its area over its height."""
    patch, core = _patch_and_core(image, place, lod_px)
    if not core.max() > 0:
        raise NotFound("the star's image has no light")
    row, column = ndimage.center_of_mass(np.maximum(core - core.max() / 2, 0))
    points = complex(column, row) + direction / abs(direction) * lod_px * _CUT_LOD
    cut = ndimage.map_coordinates(patch, [points.imag, points.real], order=5)
    return float(np.trapezoid(cut, _CUT_LOD) / cut.max())


def have_flat_tops(image: Image, places: Sequence[complex], lod_px: float) -> bool:
    """Whether some images of a star share a plateau, as they do when they fill the wells."""
    cores = np.concatenate([_patch_and_core(image, it, lod_px)[1].ravel() for it in places])
    count = max(round(len(places) * _TOP_LOD2 * lod_px**2), _FEWEST_TOP_PIXELS)
    return bool(np.sum(cores > _FLAT * np.nanmax(cores)) >= count)


def _patch_and_core(image: Image, place: complex, lod_px: float) -> tuple[Image, Image]:
    """Return the pixels around a star, and a copy that is minus infinity beyond 2 λ/D."""
    patch, offsets = around(image, place, 4 * lod_px)
    if not (is_near := np.abs(offsets) < 2 * lod_px).any():
        raise NotFound("the star is off the frame")
    return patch, np.where(is_near, patch, -np.inf)
