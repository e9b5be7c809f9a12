"""Holding the numbers that were typed for a sensor or the DM against the frames."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.base import Layout
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.errors import GpialignError, NotFound
from gpialignd.vision.satspots import SatSpotCube, find_satspots, find_satspots_in_cube
from gpialignd.vision.wfs_pattern import WfsPattern

MOST_SIZE_ERROR = 0.05
_MASK_WIDTHS = (0.5, 1.3)
_NARROWEST_BEAM = 0.8
_WIDEST_PLAIN_STOP = 0.975
"""These three are in pupils."""
MOST_TURN_DEG = 5.0
_BEAM_WIDTHS = np.geomspace(1.1, 0.5, 17)
"""The pupil's size to try, against the beam's: an internal source overfills the pupil."""
_TURNS_DEG = np.arange(-90, 90, 6)
"""The pattern is unchanged by a half turn."""
_HIGHER_ORDERS = np.sqrt([2, 4, 5, 8, 9])
"""A grid's further spots lie this many times as far out as its first."""
_SAME_RADIUS = 0.02


def check_size(key: str, typed: float, seen: float) -> None:
    if abs(typed / seen - 1) > MOST_SIZE_ERROR:
        raise _contradiction(key, f"{typed:.4g} px", f"{seen:.4g} px")


def check_beam_fills_pupil(pupil_px: float, beam_px: float) -> None:
    """A wider beam is no contradiction."""
    if beam_px < pupil_px:
        check_size("pupil_diameter_px", pupil_px, beam_px)


def check_pupil(
    layout: Layout, pupil_px: float, mask_px: float, beam_px: float | None = None
) -> None:
    """``pupil_px`` is the pupil's width on a camera, by the pokes or else as it was typed."""
    if typed_px := layout.settings.pupil_diameter_px:
        check_size("pupil_diameter_px", typed_px, pupil_px)
    key = "pupil_diameter_px" if typed_px == pupil_px else "pupil_diameter_actuators"
    if not _MASK_WIDTHS[0] < mask_px / pupil_px < _MASK_WIDTHS[1]:
        raise _contradiction(
            f"the pupil by {key}", f"{pupil_px:.0f} px across", f"a mask of {mask_px:.0f} px"
        )
    if beam_px and beam_px < _NARROWEST_BEAM * pupil_px:
        raise _contradiction(
            f"the pupil by {key}", f"{pupil_px:.0f} px across", f"a beam of {beam_px:.0f} px"
        )


def check_not_the_beam(outline_px: float, pupil_px: float) -> None:
    """The beam's own edge is centred on the DM, and would pass for a plain stop that is aligned."""
    if outline_px > _WIDEST_PLAIN_STOP * pupil_px:
        raise NotFound(
            f"a plain outline of {outline_px / pupil_px:.0%} of the pupil may be the beam's own: "
            "is the mask in the beam? If it is, use the mask recipe, with a design and unmasked"
        )


def find_as_typed(
    find: Callable[[WfsGeometry, float], WfsPattern],
    wfs: WfsGeometry,
    pupil_px: float,
    intensity: NDArray[Any],
) -> WfsPattern:
    """The DM's pattern. If it is not as typed, look for it in other ways, to name the key."""
    rows, columns = intensity.shape
    if not (0 <= wfs.center[0] <= columns - 1 and 0 <= wfs.center[1] <= rows - 1):
        typed = "[{:g}, {:g}]".format(*wfs.center)
        raise _contradiction("wfs.center", typed, f"only {columns}x{rows} px")
    try:
        found = find(wfs, pupil_px)
    except NotFound:
        for other, other_px in _other_geometries(wfs, pupil_px, intensity):
            with suppress(NotFound):
                _check_pattern(wfs, pupil_px, other, other_px, find(other, other_px))
                break  # It is as typed after all, and only noise hid it.
        raise
    _check_pattern(wfs, pupil_px, wfs, pupil_px, found)
    return found


def find_spots_as_typed(frames: Frames, layout: Layout, radius_lod: float) -> SatSpotCube:
    """The satellites in a cube. If they are not as typed, look anywhere, to name the keys."""
    cube, wavelengths_um = frames["unpoked"], frames.wavelengths_um
    if not (wavelengths_um and (scale := layout.settings.lod_px_per_um)):
        return find_satspots_in_cube(cube, wavelengths_um)
    middle = len(cube) // 2
    typed_px = radius_lod * scale * wavelengths_um[middle]
    keys = f"lod_px_per_um ({scale:g}) and satellite_radius_lod ({radius_lod:g})"
    check_radius = partial(check_size, f"the spots' radius by {keys}", typed_px)
    try:
        spots = find_satspots_in_cube(cube, wavelengths_um, radius_px=typed_px)
    except NotFound:
        with suppress(NotFound):
            check_radius(find_satspots_in_cube(cube, wavelengths_um).slices[middle].radius_px)
        raise
    found = spots.slices[middle]
    check_radius(found.radius_px)
    if layout.previous is None:  # A scale typed twice too large finds the second order.
        with suppress(NotFound):
            first = find_satspots(cube[middle])
            orders = found.radius_px / first.radius_px / _HIGHER_ORDERS
            is_as_bright = sum(first.fluxes) > sum(found.fluxes) / 2
            if is_as_bright and np.abs(orders - 1).min() < _SAME_RADIUS:
                check_radius(first.radius_px)
    return spots


def _other_geometries(
    wfs: WfsGeometry, pupil_px: float, intensity: NDArray[Any]
) -> Iterator[tuple[WfsGeometry, float]]:
    """Each differs in its size, or else in how it is turned and mirrored."""
    rows, columns = np.nonzero(intensity > np.nanpercentile(intensity, 99) / 3)
    if rows.size:
        beam_px = max(np.ptp(rows), np.ptp(columns)) + 1.0
        yield from ((wfs, float(beam_px * width)) for width in _BEAM_WIDTHS)
    for turn_deg in _TURNS_DEG.tolist():
        for mirrored in (wfs.mirrored, not wfs.mirrored):
            changes = {"rotation_deg": wfs.rotation_deg + turn_deg, "mirrored": mirrored}
            yield wfs.model_copy(update=changes), pupil_px


def _check_pattern(
    typed: WfsGeometry, typed_px: float, tried: WfsGeometry, tried_px: float, found: WfsPattern
) -> None:
    check_size("pupil_diameter_px", typed_px, tried_px * found.scale)
    seen_deg = tried.rotation_deg + found.rotation_deg
    angles = f"{seen_deg % 180:.1f} or {seen_deg % 180 - 180:.1f}"
    if tried.mirrored != typed.mirrored:
        seen = f"{str(tried.mirrored).lower()}, with a rotation_deg of {angles}"
        raise _contradiction("wfs.mirrored", str(typed.mirrored).lower(), seen)
    if abs(seen_deg - typed.rotation_deg) > MOST_TURN_DEG:
        raise _contradiction("wfs.rotation_deg", f"{typed.rotation_deg:g}", angles)


def _contradiction(key: str, typed: str, seen: str) -> GpialignError:
    return GpialignError(f"{key} is {typed}, but the frames show {seen}", code="wrong_size")
