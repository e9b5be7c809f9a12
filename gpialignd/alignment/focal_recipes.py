"""The recipes that need only a science camera and the DM: ``focal-mask`` and ``focus``."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.recipe import LAMBDA_OVER_D, Frames, Layout, Reading, Recipe
from gpialignd.alignment.star_view import StarView
from gpialignd.alignment.waves import SPOT_RAD, Waves
from gpialignd.errors import NotFound
from gpialignd.vision.defocus import find_defocus
from gpialignd.vision.mask_shadow import Flood, locate_shadow
from gpialignd.vision.star_frames import cleaned
from gpialignd.vision.wave_spots import WaveSpots, locate_spots

Images = dict[str, NDArray[Any]]

_SPOT_SHARE_OF_STROKE = 0.3
_UNCLIPPED_PERCENT = 97
_HALF_RAD = 0.8
_NEAR_LOD, _NEAR_WAVES = 0.7, 0.08
_ROUGH_ERROR = 0.1
"""Of what lies beyond those."""


def _take_flood(view: StarView, frames: int, rng: np.random.Generator) -> Images:
    """The spots are in the flooded frames too, and alternate with them, so that drifts cancel."""
    spot_um = min(SPOT_RAD * view.um_per_rad, _SPOT_SHARE_OF_STROKE * view.most_um)
    spots, patterns = view.waves.spot_waves(), view.waves.flood(rng)
    peak_rad = max(np.percentile(np.abs(it.real), _UNCLIPPED_PERCENT) for it in patterns)
    room_um = view.most_um - spot_um
    um_per_rad = min(view.um_per_rad, room_um / peak_rad)
    pokes_um = []
    for number, pattern in enumerate(patterns):
        wave = spot_um * spots[number % len(spots)]
        cosine, sine = (
            (um_per_rad * it).clip(-room_um, room_um) for it in (pattern.real, pattern.imag)
        )
        pokes_um += [wave + cosine, wave, -wave + sine, None, wave - cosine, -wave, -wave - sine]
    taken = np.array(view.take(pokes_um, max(frames // 2, 1)))
    taken = taken.reshape(len(patterns), -1, *taken.shape[1:])
    waved = taken[:, 1::4].mean(axis=1)
    return {
        "unpoked": taken[:, 3].mean(axis=0),
        "flooded": taken[:, ::2].mean(axis=(0, 1)),
        "waved": waved.mean(axis=0),
        "each_wave": np.array([waved[n :: len(spots)].mean(axis=0) for n in range(len(spots))]),
        "dark": view.dark(),
    }


def _focal_mask(frames: Frames, layout: Layout) -> Reading:
    waves, shots = Waves(layout.dm), [frames[it] for it in ("flooded", "waved", "unpoked")]
    flooded, waved, unpoked, *each = cleaned([*shots, *frames["each_wave"]], frames["dark"])
    star = locate_spots(each, unpoked, waves.spot_cycles)
    shadow, shift = locate_shadow(Flood(flooded, waved, unpoked, waves.brightness), star)
    spots = star.spots
    # Two frames in three were flooded, and those show where a restless star was as well.
    offset = (complex(*spots.center) + 2 * shift / 3 - complex(*shadow.center)) / spots.lod_px
    if abs(offset) < _NEAR_LOD and not shadow.hides_star:
        raise NotFound("nothing dims the star: is a focal-plane mask in the beam?")
    sigma = math.hypot(spots.sigma_px, shadow.sigma_px) / spots.lod_px
    return Reading(
        (offset.real, offset.imag),
        math.hypot(sigma, _ROUGH_ERROR * min(max(abs(offset) - _NEAR_LOD, 0), 1)),
        {"waved": spots, "flooded": shadow},
        _details(spots),
        is_rough=abs(offset) > _NEAR_LOD,
    )


def _take_halves(view: StarView, frames: int, rng: np.random.Generator) -> Images:
    waves, size_um = view.waves, min(_HALF_RAD * view.um_per_rad, view.most_um)
    pokes_um = []
    for cycles, wave in zip(waves.spot_cycles, waves.spot_waves(), strict=True):
        # The actuators on the line are shared, so that it lies where it should between them.
        side = np.clip((waves.places / cycles).imag * abs(cycles) * waves.diameter + 0.5, 0, 1)
        first, second = size_um * wave * side, size_um * wave * (1 - side)
        pokes_um += [first, second, None, -second, -first]
    taken = np.array(view.take(pokes_um, frames))
    taken = taken.reshape(-1, 5, *taken.shape[1:])
    halves = (taken[:, :2] + taken[:, :2:-1]) / 2
    return {
        "unpoked": taken[:, 2].mean(axis=0),
        "waved": halves.mean(axis=(0, 1)),
        "each_wave": halves.reshape(-1, *halves.shape[2:]),
        "dark": view.dark(),
    }


def _focus(frames: Frames, layout: Layout) -> Reading:
    unpoked, *halves = cleaned([frames["unpoked"], *frames["each_wave"]], frames["dark"])
    pairs = np.reshape(halves, (-1, 2, *unpoked.shape))
    found = find_defocus(pairs, unpoked, Waves(layout.dm).spot_cycles)
    is_rough = abs(found.waves) > _NEAR_WAVES
    return Reading(
        (found.waves,),
        math.hypot(found.sigma, _ROUGH_ERROR * max(abs(found.waves) - _NEAR_WAVES, 0)),
        {"waved": found.star.spots},
        {} if is_rough else _details(found.star.spots) | {"astigmatism_waves": found.other_waves},
        is_rough=is_rough,
    )


def _details(spots: WaveSpots) -> dict[str, float]:
    return {
        "lod_px": spots.lod_px,
        "camera_turn_deg": spots.rotation_deg,
        "camera_mirrored": spots.mirrored,
    }


FOCAL_MASK = Recipe(
    "focal-mask", LAMBDA_OVER_D, "camera", (), _focal_mask, has_mask=True, acquire=_take_flood
)
FOCUS = Recipe("focus", "waves rms", "camera", (), _focus, dimensions=1, acquire=_take_halves)
