"""How far to poke for a pupil camera: from a few nanometres, until the pokes are clear."""

import math
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.acquisition.pokes import FIRST_POKE_UM, largest_poke_um, within_room
from gpialignd.commissioning.survey import View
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


def grown_poke(view: View, dark: Image, heights: Image, typed_um: float | None) -> Poke:
    """It doubles until it is clear, its effect stops growing with it, or it would near a limit."""
    most_um = typed_um or largest_poke_um(view.dm)
    last, is_real = _tried(view, dark, heights, min(FIRST_POKE_UM, most_um)), False
    while last.size_um < most_um:
        growth = _WANTED_CONTRAST / last.contrast if is_real and not typed_um else 2
        if growth < _NEAR_ENOUGH:
            break
        poke = _tried(view, dark, heights, min(min(growth, 2) * last.size_um, most_um))
        has_grown = poke.contrast / poke.size_um > _IN_PROPORTION * last.contrast / last.size_um
        if is_real and not (has_grown or typed_um) and last.signal_to_noise > _SURE_SIGMAS:
            break
        # Shaking can make two tries alike by chance, but it does not grow with the poke.
        last, is_real = poke, has_grown and last.shows and poke.shows
    return last


def why_no_pokes(view: View, poke: Poke) -> str:
    if poke.shows:
        return (
            f"pokes of {poke.size_um:.2g} um change the light on {view.sensor}, but not in the "
            "DM's pattern: check the order of the DM's actuators, and that the camera sees the "
            "pupil, slightly out of focus and with no spatial filter"
        )
    return (
        f"pokes of up to {poke.size_um:.2g} um do not show on {view.sensor}: move the camera "
        "slightly out of focus, check that the DM is powered, or allow a larger poke"
    )


def _tried(view: View, dark: Image, heights: Image, size_um: float) -> Poke:
    """What two independent tries have in common is the pokes', whatever the noise."""
    view.progress(f"trying pokes of {size_um:.2g} um on {view.sensor}")
    push_um, tries = within_room(size_um * heights.astype(float), view.flat_um, view.dm), []
    for _ in range(2):
        tries.append([light_in(view.expose(it, _FRAMES), dark) for it in (push_um, -push_um, None)])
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
