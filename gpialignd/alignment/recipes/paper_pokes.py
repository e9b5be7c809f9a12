"""The paper's way to centre a mask, with four pokes or a cross (Savransky et al. 2013).

It sees no ghost or distortion. It serves where the DM is too small or the camera too coarse for
the map, and it replays the frames that were taken with it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.acquisition.frames import Frames, Shot
from gpialignd.alignment.recipes import typed_sizes
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, reading_between
from gpialignd.devices.mirror import Surface
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.cross import find_cross
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.measurement import Measurement, as_point
from gpialignd.vision.pokes import find_pokes

M = TypeVar("M", bound=Measurement)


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


def _against_pokes(mask: EllipseMeasurement, frames: Frames, layout: Layout) -> Reading:
    """The pokes give both the MEMS's centre and, by their spacing, the pupil's size in pixels."""
    pokes = _mems_on_camera(find_pokes, frames, layout)
    pupil_px = pokes.radius_px / abs(_arm(layout)) * layout.dm.diameter
    typed_sizes.check_pupil(layout, pupil_px, sum(mask.semi_axes))
    reading = reading_between(mask, pokes, pupil_px / 100, {"unpoked": mask, "poked": pokes})
    return replace(reading, details={"pupil_px": pupil_px}, may_be_the_beam=True)


def _apodizer(frames: Frames, layout: Layout) -> Reading:
    ring = find_apodizer(frames["unpoked"], frames["dark"])
    reading = _against_pokes(ring, frames, layout)
    typed_sizes.check_not_the_beam(sum(ring.semi_axes), reading.details["pupil_px"])
    return reading


def _lyot(frames: Frames, layout: Layout) -> Reading:
    stop = find_lyot(frames["unpoked"], frames["dark"])
    reading = _against_pokes(stop, frames, layout)
    if not stop.spiders:
        typed_sizes.check_not_the_beam(sum(stop.semi_axes), reading.details["pupil_px"])
    return replace(reading, details={**reading.details, "rotation_deg": stop.rotation_deg})


def _cross(layout: Layout) -> Surface:
    return patterns.cross(layout.dm, layout.settings.poke_angle_deg)


def _apodizer_howfs(frames: Frames, layout: Layout) -> Reading:
    ring = find_apodizer(frames["unpoked"], frames["dark"])
    pupil_px = layout.settings.pupil_diameter_px or 0.0
    typed_sizes.check_pupil(layout, pupil_px, sum(ring.semi_axes))
    cross = _mems_on_camera(find_cross, frames, layout)
    reading = reading_between(ring, cross, pupil_px / 100, {"unpoked": ring, "poked": cross})
    return replace(reading, may_be_the_beam=True)


_SHOTS: tuple[Shot, ...] = ("dark", "unpoked", "poked")
APODIZER = Recipe("apodizer", "%", "camera", _SHOTS, _apodizer, _four_pokes)
APODIZER_HOWFS = Recipe(
    "apodizer", "%", "camera", _SHOTS, _apodizer_howfs, _cross, ("pupil_diameter_px",)
)
LYOT = Recipe("lyot", "%", "camera", _SHOTS, _lyot, _four_pokes)
