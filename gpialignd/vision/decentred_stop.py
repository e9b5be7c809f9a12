"""How far a decentred Lyot stop misplaces the star, from frames in which the DM defocuses it.

A curved wavefront is tilted everywhere but at the pupil's middle. So with defocus or astigmatism,
the light that passes a decentred stop is tilted, and that light is all that the camera sees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.least_leak import leak_patches
from gpialignd.vision.star_frames import around, centroid
from gpialignd.vision.wave_spots import WaveSpots

_WINDOW_LOD = 1.2
"""Tuned on the simulated lab: a narrower one overstates astigmatism."""
_MOST_CURVATURE = 3.0
"""Beyond this a spot is too blurred to widen as a parabola."""


class Decentring(NamedTuple):
    """The star is misplaced by about the shift times the wavefront's curvature.

    The curvatures are in multiples of the DM's defocus, so the size of that need not be known.
    """

    shift_lod: float
    """How far the DM's defocus moves the spots. It is nothing behind a centred stop."""
    defocus: float
    astigmatism: float
    """These two are as the camera sees them."""
    defocus_before_mask: float
    """The camera's optics may cancel it."""


def find_decentring(series: Sequence[Image], spots: WaveSpots) -> Decentring:
    """From three clean frames with the first wave's spots: defocused, not, and the other way."""
    moments = [
        np.mean([_moments(image, complex(*at), spots.lod_px) for at in spots.spots[:2]], axis=0)
        for image in series
    ]
    (shift, width, elongation), (_, widening, _) = _lean_and_rise(np.array(moments))
    lean, rise = _lean_and_rise(leak_patches(series, spots)[0])
    return Decentring(
        float(abs(shift)),
        _curvature(abs(width), widening.real),
        _curvature(abs(elongation), widening.real),
        _curvature(abs(float(np.vdot(lean, rise))), float(np.vdot(rise, rise))),
    )


def _lean_and_rise(series: Image) -> tuple[Image, Image]:
    """Of a parabola through three points. Their ratio is how many steps away its bottom lies."""
    behind, level, ahead = series
    return (ahead - behind) / 2, ahead + behind - 2 * level


def _curvature(lean: float, rise: float) -> float:
    return float(lean / rise) if lean < _MOST_CURVATURE * rise else _MOST_CURVATURE


def _moments(image: Image, near: complex, lod_px: float) -> list[complex]:
    """Return a spot's place in λ/D, and its width and elongation in square λ/D."""
    place = centroid(image, near, _WINDOW_LOD * lod_px)[0]
    patch, offsets_px = around(image, place, 3 * _WINDOW_LOD * lod_px)
    offsets = offsets_px / lod_px
    light = patch * np.exp(-0.5 * np.abs(offsets / _WINDOW_LOD) ** 2)
    total = max(light.sum(), 1e-30)
    return [place / lod_px, *(np.sum(light * it) / total for it in (abs(offsets) ** 2, offsets**2))]
