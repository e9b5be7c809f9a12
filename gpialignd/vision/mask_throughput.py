"""How much of a star would pass a focal-plane mask at each place near the real one.

The DM throws copies of the star over a fine grid, a few at a time. Each frame is weighed only
where its own copies should be, which shows a vortex far better than an even flood of light does.
Places are complex, ``x + iy``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.star_frames import around, noise_of
from gpialignd.vision.wave_spots import Located

_WINDOW_LOD, _COPY_LOD, _BLUR_LOD = 0.5, 0.47, 0.45
"""All three are a Gaussian's sigma."""
_RIPPLE = 0.08
"""Of the throughput, from the interference of copies with each other."""
_STAR_ERROR, _STAR_SHIFT_LOD, _SPOT_ERROR = 0.02, 0.01, 0.1
"""How well the star and its spots can be taken out of one frame."""
_USUAL_FALL = 0.007
"""Of the logarithm of a copy's light, for each square cycle: DMs differ by about this."""


class Copies(NamedTuple):
    """One pattern's, with its clean frames."""

    cycles: Positions
    """Each wave makes a copy there, and another opposite."""
    powers: Image
    """As they were asked of the DM, in any unit."""
    image: Image
    reference: Image
    """The same spots as are in the image, with no other copies."""
    spot_cycles: complex


class Throughput(NamedTuple):
    values: Image
    trust: Image
    """From 0 to 1, where only the ripple is left."""
    corner: complex
    """The pixel of the frame at which these begin."""
    star_shift: complex
    """Of the star in these frames, from where the references have it."""


def map_throughput(patterns: Sequence[Copies], unpoked: Image, star: Located) -> Throughput:
    center, lod_px = complex(*star.spots.center), star.spots.lod_px
    most_cycles = max(np.abs(each.cycles).max() for each in patterns)

    def cut(image: Image) -> Image:
        return around(image, center, (most_cycles + 1) * lod_px)[0]

    bare, offsets = around(unpoked, center, (most_cycles + 1) * lod_px)
    unsteady = (_STAR_ERROR * bare) ** 2
    unsteady += (_STAR_SHIFT_LOD * lod_px) ** 2 * np.sum(np.square(np.gradient(bare)), axis=0)
    # Noise averages over the pixels of the blur, and those errors do not.
    noise_share = min(1, 1 / (4 * math.pi * (_BLUR_LOD * lod_px) ** 2))
    seen, expected, variance = np.zeros((3, *bare.shape))

    def add(light: Image, cycles: Positions, powers: Image, doubt: Image) -> None:
        places = star.to_pixels(cycles)
        window = _gaussians(offsets, places, 1 / powers, _WINDOW_LOD * lod_px)
        seen[:] += window * light
        expected[:] += window * _gaussians(offsets, places, powers, _COPY_LOD * lod_px)
        variance[:] += window**2 * doubt

    kepts, shifts = map(
        np.array, zip(*(_likeness_of_spots(it, star) for it in patterns), strict=True)
    )
    # The copies have the light that the star lost, so the star itself can stand among them.
    share = max(-np.log(kepts).sum(), 0.01) / sum(2 * each.powers.sum() for each in patterns)
    add(share * bare, np.zeros(1, complex), np.ones(1), (_RIPPLE * share * bare) ** 2)
    for each, kept, shift in zip(patterns, kepts, shifts, strict=True):
        reference = cut(each.reference)
        down, across = np.gradient(reference)
        light = cut(each.image) / kept - reference + shift.real * across + shift.imag * down
        spots = (_SPOT_ERROR * np.maximum(reference - bare, 0)) ** 2
        doubt = noise_share * noise_of(light) ** 2 + unsteady + spots
        add(light, np.append(each.cycles, -each.cycles), np.tile(each.powers, 2), doubt)
    seen, expected, variance = (
        ndimage.gaussian_filter(it, _BLUR_LOD * lod_px) for it in (seen, expected, variance)
    )
    cycles = np.abs(star.to_pixels.inverse()(offsets))
    is_lit = cycles < most_cycles - 0.3
    expected = np.where(is_lit, expected, 1)
    level = _level(seen / expected, np.sqrt(variance) / expected, cycles, is_lit) * expected
    trust = is_lit / (1 + variance / (_RIPPLE * level) ** 2)
    values = np.clip(np.where(is_lit, seen / level, 1), -0.5, 1.5)
    return Throughput(values, trust, complex(offsets[0, 0] + center), complex(np.mean(shifts)))


def _gaussians(offsets: Positions, places: Positions, heights: Image, width: float) -> Image:
    down, across = (
        np.exp(-0.5 * np.minimum(((steps - at[:, None]) / width) ** 2, 100))
        for steps, at in ((offsets[:, 0].imag, places.imag), (offsets[0].real, places.real))
    )
    return np.asarray((down.T * heights) @ across)


def _likeness_of_spots(copies: Copies, star: Located) -> tuple[float, complex]:
    """How much the copies have dimmed the spots, and so the star; and how far both have moved."""
    down, across = np.gradient(copies.reference)
    images, rows = (copies.image, copies.reference, -across, -down), []
    for side in (1, -1):
        spot = complex(*star.spots.center) + side * star.to_pixels(copies.spot_cycles)
        patches = [around(np.asarray(it), spot, 1.5 * star.spots.lod_px) for it in images]
        if (offsets := patches[0][1].ravel()).size:
            plane = np.column_stack([np.ones(offsets.size), offsets.real, offsets.imag])
            values = np.column_stack([patch.ravel() for patch, _ in patches])
            rows.append(values - plane @ np.linalg.lstsq(plane, values)[0])
    table = np.vstack(rows)
    kept, x, y = np.linalg.lstsq(table[:, 1:], table[:, 0])[0].tolist()
    if not 0.05 < kept < 1.5:
        raise NotFound("the light changed too much between the frames")
    return kept, complex(x, y) / kept


def _level(ratios: Image, errors: Image, cycles: Image, is_lit: NDArray[np.bool_]) -> Image:
    """What the copies would be with no mask. A DM follows fine waves less well than coarse."""
    rings = np.where(is_lit, cycles.astype(int), -1)
    radii = np.unique(rings[is_lit])
    bright = np.array([np.percentile((ratios - errors / 2)[rings == it], 70) for it in radii])
    error = np.array([np.median(errors[rings == it]) for it in radii])
    is_used = bright > np.maximum(2 * error, 0.1 * np.max(bright - 2 * error))
    for _ in range(3):  # A mask darkens whole rings, so the fit rises to the brighter ones.
        if not is_used.any():
            raise NotFound("the DM's copies of the star are too faint to show a mask")
        middles, logs = radii[is_used] + 0.5, np.log(bright[is_used])
        weights = np.sqrt(middles) / np.hypot(4 * _RIPPLE, (error / bright)[is_used])
        terms = np.column_stack([np.ones(logs.size), middles**2])
        rows = np.vstack([terms * weights[:, None], [0, 1 / _USUAL_FALL]])
        height, slope = np.linalg.lstsq(rows, np.append(logs * weights, 0))[0]
        is_used[is_used] = logs - terms @ (height, slope) > -_RIPPLE
    return np.asarray(np.exp(height + slope * cycles**2))
