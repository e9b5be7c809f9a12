"""Defocus, from waves on each half of the DM in turn.

A spot is an image of the star through the half that made it, so it moves with that half's tilt.
In focus, the spots of opposite halves coincide. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.registration.warp import Linear
from gpialignd.vision.star_frames import centroid
from gpialignd.vision.wave_spots import Located, beyond_the_star, locate_spots

_LOD_PER_WAVE = 64 * math.sqrt(3) / (3 * math.pi)
"""How far apart the two halves' spots are, for one wave rms over a round pupil."""
_BLURS_PX = (2.0, 4.0, 8.0, 16.0)
_LEAST_WINDOW_LOD, _MOST_WINDOW = 1.2, 0.4
"""The second is of the spots' distance from the star."""
_BLURRED_WAVES, _OVERLAPPING_WAVES = 0.12, 0.22
_DISC_LOD_PER_WAVE = 8 * math.sqrt(3)
_EDGE_RADII, _FURTHEST_ARMS = 0.7, 1.7
"""A twentieth of a spot's disc lies beyond the first, and its second order beyond the other."""
_LEAST_OF_PARTNER = 0.6


class Defocus(NamedTuple):
    waves: float
    sigma: float
    astigmatism_waves: float
    star: Located


def find_defocus(
    halves: Image, tilted: Image, unpoked: Image, cycles: Sequence[complex]
) -> Defocus:
    """``halves`` has two clean frames for each wave: first, the side that ``i * cycles`` is on.

    ``tilted`` has two more, with the DM tilted along its x and then against it.
    """
    changes = halves - unpoked
    added = np.array([[beyond_the_star(it, unpoked) for it in pair] for pair in changes])
    star = locate_blurred_spots(list(halves.sum(axis=1) - unpoked), unpoked, cycles)
    star = _right_way_up(star, tilted)
    widest_px = _MOST_WINDOW * abs(cycles[0]) * star.to_pixels.mean_scale
    found = _from_spots(added, star, cycles, widest_px)
    for _ in range(2):
        window_px = (_LEAST_WINDOW_LOD + _LOD_PER_WAVE * abs(found.waves)) * star.spots.lod_px
        # A blurred star's own light reaches the spots, and the waves take some of it away.
        images = added if abs(found.waves) > _BLURRED_WAVES else changes
        found = _from_spots(images, star, cycles, min(window_px, widest_px))
    if abs(found.waves) > _OVERLAPPING_WAVES:
        factor = _overstated_scale(added.sum(axis=1), found, cycles)
        return found._replace(waves=factor * found.waves, sigma=factor * found.sigma)
    return found


def _right_way_up(star: Located, tilted: Image) -> Located:
    """Spots look the same upside down, which would reverse the defocus. A tilt does not."""
    ahead, behind = (ndimage.gaussian_filter(it, star.spots.lod_px / 2) for it in tilted)
    down, across = np.gradient(ahead + behind)
    pull = np.sum((behind - ahead) * (across + 1j * down))
    sign, to_pixels = math.copysign(1, (pull / star.to_pixels(1 + 0j)).real), star.to_pixels
    return star._replace(to_pixels=Linear(sign * to_pixels.direct, sign * to_pixels.reflected))


def _overstated_scale(added: Image, found: Defocus, cycles: Sequence[complex]) -> float:
    """The star's disc hides the inner side of each spot's, but the outer edge is still clear."""
    to_pixels, spots = found.star.to_pixels, found.star.spots
    y, x = np.indices(added.shape[1:])
    offsets, arms = x + 1j * y - complex(*spots.center), []
    disc_px = _DISC_LOD_PER_WAVE * abs(found.waves) * spots.lod_px
    for image, each in zip(added, cycles, strict=True):
        along = np.abs((offsets / to_pixels(each)).real)
        is_spot = (image > 0) & (along < _FURTHEST_ARMS)
        edge = np.quantile(along[is_spot], 0.95, weights=image[is_spot], method="inverted_cdf")
        arms.append(to_pixels(each) * (edge - _EDGE_RADII * disc_px / abs(to_pixels(each))))
    terms = np.column_stack([cycles, np.conj(cycles)])
    return float(np.clip(spots.lod_px / np.abs(np.linalg.lstsq(terms, arms)[0]).sum(), 1, 2))


def locate_blurred_spots(
    waved: Sequence[Image], unpoked: Image, cycles: Sequence[complex]
) -> Located:
    """Far from focus, a spot is a disc of rings that must be blurred into one."""
    with suppress(NotFound):
        return locate_spots(waved, unpoked, cycles)
    added = [beyond_the_star(image - unpoked, unpoked) for image in waved]
    for blur_px in _BLURS_PX:
        with suppress(NotFound):
            blurred = [ndimage.gaussian_filter(image, blur_px) for image in added]
            return locate_spots(blurred, np.zeros_like(unpoked), cycles, is_blurred=True)
    raise NotFound("the DM's waves make no spots, or the star is too far from focus to show them")


def _from_spots(
    images: Image, star: Located, cycles: Sequence[complex], window_px: float
) -> Defocus:
    center, to_pixels = complex(*star.spots.center), star.to_pixels
    ways, gaps, waves = [], [], set()
    for number, (pair, each) in enumerate(zip(images, cycles, strict=True)):
        way = to_pixels(1j * each) / abs(to_pixels(1j * each))
        seen = np.array(
            [
                [centroid(it, center + side * to_pixels(each), window_px) for it in pair]
                for side in (1, -1)
            ]
        )
        places, fluxes = seen[..., 0], seen[..., 1].real.min(axis=1)
        for first, second in places[fluxes > max(_LEAST_OF_PARTNER * fluxes.max(), 0)]:
            ways.append(way)
            gaps.append((first - second) / (_LOD_PER_WAVE * star.spots.lod_px))
            waves.add(number)
    if len(waves) < len(cycles):
        raise NotFound("one of the DM's waves makes no spots")
    # Astigmatism parts the spots too, but mirrored.
    terms = np.column_stack([ways, np.conj(ways)])
    (defocus, astigmatism), *_ = np.linalg.lstsq(terms, np.array(gaps))
    left = np.array(gaps) - terms @ (defocus.real, astigmatism)
    sigma = math.sqrt(np.sum(np.abs(left) ** 2) / (2 * len(gaps) - 3) / len(waves))
    return Defocus(float(defocus.real), sigma, float(abs(astigmatism)) / math.sqrt(2), star)
