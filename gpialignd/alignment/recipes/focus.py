"""The recipe ``focus``: the star's defocus, from waves on each half of the DM."""

import math
from functools import partial

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Imager
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, TakeSet
from gpialignd.alignment.recipes.spots import SpotMaker, star_traits
from gpialignd.devices.mirror import Surface
from gpialignd.vision.defocus import find_defocus
from gpialignd.vision.star_frames import cleaned

_HEIGHT_RAD, _TILT_LOD = 0.8, 0.2
_TILTED = (-2, -3)
_NEAR_WAVES = 0.08
_LEAST_ERROR_WAVES = 0.0015
"""Spherical aberration parts the spots a little too."""
_SCALE_ERROR = 0.1
"""A stop or an apodizer shortens the lever between the halves."""


def _acquire(imager: Imager, layout: Layout) -> TakeSet:
    return partial(_take_halves, SpotMaker(imager, layout.settings))


def _take_halves(spots: SpotMaker) -> Frames:
    size_um = min(_HEIGHT_RAD * spots.um_per_rad, spots.most_um)
    pokes_um: list[tuple[int, Surface | None]] = []
    for number, pair in enumerate(spots.waves.halves()):
        halves = list(enumerate(size_um * np.array(pair), 2 * number))
        pokes_um += [*halves, (-1, None), *((key, -push_um) for key, push_um in halves[::-1])]
    wave_um = min(size_um, spots.most_um / 2) * spots.waves.spot_waves()[0]
    for key, tilt in zip(_TILTED, spots.waves.tilts(_TILT_LOD), strict=False):
        tilt_um = min(spots.um_per_rad, spots.most_um / 2 / np.abs(tilt).max()) * tilt
        pokes_um += [(key, tilt_um + wave_um), (key, tilt_um - wave_um)]
    taken = spots.take(pokes_um, spots.imager.count)
    images = {"unpoked": taken.pop(-1), "tilted": np.array([taken.pop(key) for key in _TILTED])}
    return Frames(images | {"waves": np.array(list(taken.values())), "dark": spots.dark()})


def _analyse(frames: Frames, layout: Layout) -> Reading:
    unpoked, *rest = cleaned(
        [frames["unpoked"], *frames["tilted"], *frames["waves"]], frames["dark"]
    )
    pairs = np.reshape(rest, (-1, 2, *unpoked.shape))
    found = find_defocus(pairs[1:], pairs[0], unpoked, Waves(layout.dm).spot_cycles)
    beyond, spots = max(abs(found.waves) - _NEAR_WAVES, 0), found.star.spots
    return Reading(
        (found.waves,),
        math.hypot(found.sigma, _LEAST_ERROR_WAVES, _SCALE_ERROR * found.waves),
        {"waves": spots},
        {} if beyond else spots.details() | {"astigmatism_waves": found.astigmatism_waves},
        is_rough=beyond > 0,
    )


FOCUS = Recipe(
    "focus",
    "waves rms",
    "camera",
    (),
    _analyse,
    dimensions=1,
    exact_within=_NEAR_WAVES,
    traits=star_traits(_acquire, max_step=0.25),
)
