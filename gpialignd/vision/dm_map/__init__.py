"""Where each actuator of the deformable mirror falls on a pupil camera."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NoPattern
from gpialignd.vision.cleaning import Image, matching
from gpialignd.vision.dm_map.fit import MapFitter
from gpialignd.vision.dm_map.ghost import NOT_SOUGHT, Ghost, ghost_in_the_dark
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.result import Basis, DmMap, measured
from gpialignd.vision.dm_map.search import likely_warps
from gpialignd.vision.dm_map.signal import Signal, signal_of
from gpialignd.vision.registration.light import light_in
from gpialignd.vision.registration.warp import Warp

__all__ = ["DmMap", "Ghost", "Lattice", "find_dm_map"]

_CELLS_PER_POKE = 2.5
_FEWEST_CELLS = 80
_MOST_TRIES = 10
_EVEN_NOISE = 1.7
"""The mean of push and pull, less the unpoked frame, over the noise of half their difference."""
_EVEN_WINS = 1.3
_MOST_TEXTURE = 0.012
"""Pokes that leave more in the mean of push and pull would pull a mask's fit."""


def find_dm_map(
    pushed: ArrayLike,
    pulled: ArrayLike,
    unpoked: ArrayLike,
    lattice: Lattice,
    dark: ArrayLike | None = None,
    *,
    unmasked: DmMap | None = None,
) -> DmMap:
    """Map the DM on to the camera: shift, turn, two scales, mirror image and distortion.

    Args:
        pushed: The pupil image with ``lattice.heights``, times some stroke, on the DM.
        pulled: The same with the opposite stroke.
        unpoked: The same with none. A camera in focus sees a push and a pull alike, and needs it.
        lattice: The pattern, made from the mirror's shape and the pupil's centre and diameter.
        dark: A dark frame, subtracted from all three.
        unmasked: The map that was made with the mask out, and so from every poke. Only the shift
            since then is measured.

    Returns:
        The map, and any ghost that the frames show.

    Raises:
        NotFound: The frames have no light, or do not show the pattern.
        BadInput: The frames differ in shape.
    """
    flat, known = light_in(unpoked, dark), unmasked.basis if unmasked else None
    raw = [
        light_in(matching(flat.image, frame, f"{role} frame"), dark).image / flat.peak
        for role, frame in (("pushed", pushed), ("pulled", pulled))
    ] + [flat.image / flat.peak]
    if not lattice.heights.any():
        raise NoPattern("the pupil holds no actuator that the pattern can use")
    ghosts = known.fit.ghosts if known else ghost_in_the_dark(raw[2])
    plus, minus, bare = map(ghosts.ghost.removed_from, raw) if ghosts.ghost else raw
    mean, cell_px = (plus + minus) / 2, _cell_px(bare, lattice)
    odd, even = signal_of((plus - minus) / 2, mean, cell_px), signal_of(mean - bare, bare, cell_px)
    if known:
        is_odd, is_smooth = known.is_odd, known.is_smooth
    else:
        is_odd = even.roughness < _EVEN_WINS * _EVEN_NOISE * odd.roughness
        is_smooth = is_odd and even.roughness < _MOST_TEXTURE + _EVEN_NOISE * odd.noise
    signal = odd if is_odd else even
    fitter = MapFitter(signal, lattice, is_odd, known.fit if known else None)
    starts = islice(filter(None, _starts(signal, lattice, unmasked)), _MOST_TRIES)
    tries = map(fitter.recognise, starts)
    if (rough := next(filter(None, tries), None)) is None:
        raise NoPattern("the pushed and pulled frames do not show the DM's pattern")
    # Few pokes, or ones that interfere, are too like their neighbours to show a ghost.
    is_settled = ghosts.ghost or ghosts.faintest < NOT_SOUGHT.faintest
    seek_ghost = is_odd and not (is_settled or lattice.is_small)
    fit = fitter.refine(rough, seek_ghost)
    if fit.ghosts.ghost:
        ghosts = fit.ghosts
    elif seek_ghost:
        ghosts = replace(ghosts, faintest=fit.ghosts.faintest)
    basis = Basis(lattice, replace(fit, ghosts=ghosts), is_odd, is_smooth)
    light = ((raw[0] + raw[1]) / 2 if is_smooth else raw[2]) * flat.peak
    return measured(basis, signal, light, unmasked)


def _cell_px(light: Image, lattice: Lattice) -> int:
    width_px = np.sqrt(np.count_nonzero(light > 0.2) * 4 / np.pi)
    cells = max(_CELLS_PER_POKE * lattice.diameter / lattice.poke_width, _FEWEST_CELLS)
    return max(1, int(width_px / cells))


def _starts(signal: Signal, lattice: Lattice, unmasked: DmMap | None) -> Iterable[list[Warp]]:
    if unmasked is None:
        return likely_warps(signal, lattice, None)
    # The beam may have moved by a whole site, where the lattice alone would fit as well.
    center, last = np.array(complex(*unmasked.center)), unmasked.basis.fit.warp
    others = next(likely_warps(signal, lattice, unmasked.to_frame))
    least = lattice.poke_width / 2
    return [[last, *(each for each in others if abs(each(center) - last(center)) > least)]]
