"""How far to poke for a pupil camera: from a few nanometres, until the pokes are clear."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.acquisition.imager import UNPOKED, Imager
from gpialignd.alignment.acquisition.pokes import (
    grow_poke,
    largest_poke_um,
)
from gpialignd.commissioning.survey import push_and_pull
from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map.signal import signal_of
from gpialignd.vision.registration.light import light_in

_FRAMES = 2
_CELLS_ACROSS = 100
_WANTED_CONTRAST = 0.1
"""The rms over the beam. A poke's own peak is about four times this."""
_IN_PROPORTION = 0.75
_NEAR_ENOUGH = 1.15
_CLEAR_SIGMAS, _SURE_SIGMAS = 6.0, 30.0


class Poke(NamedTuple):
    size_um: float
    contrast: float
    signal_to_noise: float
    """Of the whole pattern."""

    @property
    def shows(self) -> bool:
        return self.signal_to_noise > _CLEAR_SIGMAS


def grown_poke(imager: Imager, dark: Image, heights: Image, typed_um: float | None) -> Poke:
    """Double a poke until it is clear, its effect stops growing with it, or it nears a limit."""

    def has_levelled_off(trials: list[Poke]) -> bool:
        if typed_um or not _is_real(trials[:-1]):
            return False
        return not _has_grown(*trials[-2:]) and trials[-2].signal_to_noise > _SURE_SIGMAS

    def growth(trials: list[Poke]) -> float:
        if has_levelled_off(trials):
            return 1
        factor = _WANTED_CONTRAST / trials[-1].contrast if _is_real(trials) and not typed_um else 2
        return factor if factor >= _NEAR_ENOUGH else 1

    attempt = partial(_tried, imager, dark, heights)
    trials = grow_poke(attempt, growth, typed_um or largest_poke_um(imager.dm))
    return trials[-2 if has_levelled_off(trials) else -1]


def _has_grown(last: Poke, poke: Poke) -> bool:
    return poke.contrast / poke.size_um > _IN_PROPORTION * last.contrast / last.size_um


def _is_real(trials: list[Poke]) -> bool:
    """Whether the last two show and grow. Shaking may look like a poke, but does not grow."""
    return len(trials) > 1 and _has_grown(*trials[-2:]) and all(it.shows for it in trials[-2:])


def why_no_pokes(sensor: str, poke: Poke) -> str:
    """Say what to check when the largest poke gave no map of the DM."""
    if poke.shows:
        return (
            f"pokes of {poke.size_um:.2g} um change the light on {sensor}, but not in the "
            "DM's pattern: check the order of the DM's actuators, and that the camera sees the "
            "pupil, slightly out of focus and with no spatial filter"
        )
    return (
        f"pokes of up to {poke.size_um:.2g} um do not show on {sensor}: move the camera "
        "slightly out of focus, check that the DM is powered, or allow a larger poke"
    )


def _tried(imager: Imager, dark: Image, heights: Image, size_um: float) -> Poke:
    """What two independent tries have in common is the pokes', whatever the noise."""
    imager.progress(f"trying pokes of {size_um:.2g} um on {imager.viewing.sensor}")
    tries = []
    for _ in range(2):
        frames = push_and_pull(imager, size_um * heights.astype(float), UNPOKED, count=_FRAMES)
        tries.append([light_in(frames[it], dark) for it in ("pushed", "pulled", "unpoked")])
    peak = tries[0][2].peak
    light = (tries[0][2].image + tries[1][2].image) / (2 * peak)
    cell_px = max(1, int(math.sqrt(np.count_nonzero(light > 0.2)) / _CELLS_ACROSS))
    found = []
    for shares in ((0.5, -0.5, 0), (0.5, 0.5, -1)):  # In focus, a pull looks like a push.
        first, second = (
            signal_of(np.tensordot(shares, [it.image for it in each], 1) / peak, light, cell_px)
            for each in tries
        )
        products = (first.change * second.change)[first.lit]
        contrast = math.sqrt(max(products.mean(), 0) / np.mean(first.light[first.lit] ** 2))
        # Neighbouring pixels err together, perhaps sixteen at a time.
        noise = (
            np.var((first.change - second.change)[first.lit]) / 2 / math.sqrt(products.size / 16)
        )
        found.append(Poke(size_um, contrast, float(products.mean() / (noise + 1e-30))))
    return max(found, key=lambda poke: poke.contrast * poke.shows)
