"""Every measurement: which frames it takes, and what it makes of them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gpialignd.alignment import patterns, typed_sizes
from gpialignd.alignment.recipe import Frames, Layout, Reading, Recipe, Shot
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.devices.mirror import Surface
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.cross import find_cross
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.mask_hole import find_mask_hole
from gpialignd.vision.measurement import Measurement, as_point
from gpialignd.vision.pokes import find_pokes
from gpialignd.vision.satspots import find_satspots
from gpialignd.vision.wfs_pattern import WfsPattern, find_wfs_pattern
from gpialignd.vision.wfs_pupil import find_wfs_pupil

T = TypeVar("T")
M = TypeVar("M", bound=Measurement)

LAMBDA_OVER_D = "λ/D"


def _between(
    found: Measurement, reference: Measurement, unit_px: float, fits: Mapping[str, Measurement]
) -> Reading:
    dx, dy = (np.subtract(found.center, reference.center) / unit_px).tolist()
    return Reading((dx, dy), math.hypot(found.sigma_px, reference.sigma_px) / unit_px, fits)


def _mems_on_camera(find: Callable[..., M], frames: Frames, layout: Layout) -> M:
    """The poked pattern, with its centre moved to the pupil's by any further shots."""
    first = find(frames["poked"], frames["unpoked"], frames["dark"])
    center, sigma_px = complex(*first.center), first.sigma_px
    for shot, actuators in patterns.further_shots(layout.dm).items():
        further = find(frames[shot], frames["unpoked"], frames["dark"])
        center += abs(actuators) * (complex(*further.center) - complex(*first.center))
        sigma_px = max(sigma_px, further.sigma_px)
    return replace(first, center=as_point(center), sigma_px=sigma_px)


def _arm(layout: Layout) -> complex:
    settings = layout.settings
    return patterns.square_arm(layout.dm, settings.poke_radius, settings.poke_angle_deg)


def _four_pokes(layout: Layout) -> Surface:
    return patterns.four_pokes(layout.dm, _arm(layout))


def _against_pokes(mask: Measurement, frames: Frames, layout: Layout) -> Reading:
    """The pokes give both the MEMS's centre and, by their spacing, the pupil's size in pixels."""
    pokes = _mems_on_camera(find_pokes, frames, layout)
    pupil_px = pokes.radius_px / abs(_arm(layout)) * layout.dm.pupil_diameter_actuators
    return _between(mask, pokes, pupil_px / 100, {"unpoked": mask, "poked": pokes})


def _apodizer(frames: Frames, layout: Layout) -> Reading:
    return _against_pokes(find_apodizer(frames["unpoked"], frames["dark"]), frames, layout)


def _lyot(frames: Frames, layout: Layout) -> Reading:
    stop = find_lyot(frames["unpoked"], frames["dark"])
    reading = _against_pokes(stop, frames, layout)
    return replace(reading, details={"rotation_deg": stop.rotation_deg})


def _cross(layout: Layout) -> Surface:
    return patterns.cross(layout.dm, layout.settings.poke_angle_deg)


def _apodizer_howfs(frames: Frames, layout: Layout) -> Reading:
    ring = find_apodizer(frames["unpoked"], frames["dark"])
    cross = _mems_on_camera(find_cross, frames, layout)
    return _between(ring, cross, _percent_px(layout), {"unpoked": ring, "poked": cross})


def _random_field(layout: Layout) -> Surface:
    return patterns.random_field(layout.dm)


def _mems_on_wfs(frames: Frames, layout: Layout) -> Measurement:
    pattern, shape = _random_field(layout), frames["poked"].shape

    def find(wfs: WfsGeometry, pupil_px: float) -> WfsPattern:
        template = patterns.on_the_wfs(pattern, layout.dm, wfs, pupil_px, shape)
        return find_wfs_pattern(frames["poked"], frames["unpoked"], template, wfs.center)

    wfs, pupil_px = _given(layout.settings.wfs), _given(layout.settings.pupil_diameter_px)
    return typed_sizes.find_as_typed(find, wfs, pupil_px, frames["intensity"])


def _telescope_pupil(frames: Frames, layout: Layout) -> Reading:
    """Against the MEMS, not the sensor's grid, which is itself out of line until ``ao-wfs``."""
    pupil, mems = find_wfs_pupil(frames["intensity"]), _mems_on_wfs(frames, layout)
    typed_sizes.check_beam_fills_pupil(100 * _percent_px(layout), 2 * pupil.radius_px)
    return _between(pupil, mems, _percent_px(layout), {"intensity": pupil, "poked": mems})


def _ao_wfs(frames: Frames, layout: Layout) -> Reading:
    mems = _mems_on_wfs(frames, layout)
    grid = Measurement(_given(layout.settings.wfs).center, sigma_px=0.0)
    return _between(mems, grid, _percent_px(layout), {"intensity": grid, "poked": mems})


def _star(frames: Frames, layout: Layout) -> Reading:
    hole = find_mask_hole(frames["flood"])
    image = frames["unpoked"]
    radius_lod = _given(layout.mode.satellite_radius_lod)
    spots: Measurement
    if image.ndim == 2:
        spots = single = find_satspots(image)
        radius_px = single.radius_px
    else:
        spots = cube = typed_sizes.find_spots_as_typed(frames, layout, radius_lod)
        radius_px = cube.slices[len(image) // 2].radius_px
    return _between(spots, hole, radius_px / radius_lod, {"unpoked": spots, "flood": hole})


def _ifs_pointing(frames: Frames, layout: Layout) -> Reading:
    hole = find_mask_hole(frames["flood"])
    return Reading(hole.center, hole.sigma_px, {"flood": hole})


def _percent_px(layout: Layout) -> float:
    return _given(layout.settings.pupil_diameter_px) / 100


def _given(value: T | None) -> T:
    assert value is not None, "the configuration's checks require it"
    return value


_POKED: tuple[Shot, ...] = ("unpoked", "poked")
_WFS_NEEDS = ("wfs", "pupil_diameter_px")
RECIPES = {
    "telescope-pupil": Recipe(
        "telescope-pupil", "%", "wfs", _POKED, _telescope_pupil, _random_field, _WFS_NEEDS
    ),
    "ao-wfs": Recipe("ao-wfs", "%", "wfs", _POKED, _ao_wfs, _random_field, _WFS_NEEDS),
    "apodizer": Recipe("apodizer", "%", "camera", ("dark", *_POKED), _apodizer, _four_pokes),
    "apodizer-howfs": Recipe(
        "apodizer",
        "%",
        "camera",
        ("dark", *_POKED),
        _apodizer_howfs,
        _cross,
        ("pupil_diameter_px",),
    ),
    "lyot": Recipe("lyot", "%", "camera", ("dark", *_POKED), _lyot, _four_pokes),
    "star": Recipe("star", LAMBDA_OVER_D, "camera", ("flood", "unpoked"), _star),
    "ifs-pointing": Recipe("ifs-pointing", "px", "camera", ("flood",), _ifs_pointing),
}
"""Those that are built in, by name."""
HOLD_ONLY = ("ifs-pointing",)
"""These measure a position and not an offset, so there is nothing to drive to zero."""
