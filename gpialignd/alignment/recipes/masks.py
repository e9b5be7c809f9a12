"""The recipes that centre a pupil mask on the DM, as a pupil camera sees both."""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames, Shot
from gpialignd.alignment.recipes import paper_pokes
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe
from gpialignd.alignment.recipes.pupil_view import PupilView
from gpialignd.devices.mirror import Surface
from gpialignd.errors import WrongMask
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.lyot import LyotMeasurement, find_lyot
from gpialignd.vision.mask import find_mask
from gpialignd.vision.registration.warp import Linear

_MOST_SKEW_DEG = 6.0


def _mask(view: PupilView, frames: Frames) -> Reading:
    dm, design = view.dm, view.layout.settings.design
    try:
        mask = find_mask(
            view.image,
            frames["design"],
            view.unmasked_where_known(),
            near_deg=dm.rotation_deg,
            near_mirrored=dm.mirrored,
        )
    except WrongMask as error:
        raise WrongMask(f"{design.name if design else 'design'}: {error}") from error
    reading = view.reading(mask, mask.design.is_graded)
    is_flipped = mask.mirrored != dm.mirrored
    if mask.rotation_sigma_deg is None:
        if not (view.unmasked or mask.design.is_graded):
            view.check_edge_is_its_own(mask)
        return reading
    # A mask that is the DM's mirror image has no way round that is better than the other.
    turns = max(sum(not each.is_mirrored for each in mask.design.symmetries), 1)
    period_deg = 360 / math.lcm(turns, 2 if is_flipped else 1)
    rotation_deg = _folded(_turn_from_dm_deg(mask.to_frame, view), period_deg, view.layout)
    return replace(
        reading,
        rotation_deg=rotation_deg,
        rotation_sigma_deg=math.hypot(mask.rotation_sigma_deg, dm.rotation_sigma_deg),
        details={**reading.details, "mirrored": float(is_flipped)},
    )


def _apodizer(view: PupilView, frames: Frames) -> Reading:
    ring = find_apodizer(view.divided())
    view.check_edge_is_its_own(ring)  # Only a bell's ellipse is so wide: it is found by its edge.
    return view.reading(ring, is_graded=True)


def _lyot(view: PupilView, frames: Frames) -> Reading:
    stop = find_lyot(view.divided())
    if not stop.spiders:
        view.check_edge_is_its_own(stop)
    reading = view.reading(stop, is_graded=False)
    reading = replace(reading, details={**reading.details, "rotation_deg": stop.rotation_deg})
    gaps_deg = np.diff(sorted(spider.angle_deg for spider in stop.spiders))
    if gaps_deg.size != 3 or np.abs(gaps_deg - 90).max() > _MOST_SKEW_DEG:
        # With no design, only a cross has an x axis: between its arms.
        return reading
    turn_deg = _folded(_turn_from_dm_deg(_axes_of(stop, view.dm.mirrored), view), 90, view.layout)
    sigma_deg = math.degrees(2 * stop.sigma_px / stop.semi_axes[0])
    return replace(
        reading,
        rotation_deg=turn_deg,
        rotation_sigma_deg=math.hypot(sigma_deg, view.dm.rotation_sigma_deg),
    )


def _axes_of(stop: LyotMeasurement, mirrored: bool) -> Linear:
    major, minor = stop.semi_axes
    stretch = cmath.rect((major - minor) / (major + minor), 2 * math.radians(stop.angle_deg))
    return Linear(1, stretch).after(Linear.turning(stop.rotation_deg, mirrored))


def _turn_from_dm_deg(mask_to_frame: Linear, view: PupilView) -> float:
    """In the mask's own plane, which neither the camera's stretch nor the DM's slant has bent."""
    return -math.degrees(cmath.phase(mask_to_frame.inverse()(view.dm.to_frame(1 + 0j))))


def _folded(angle_deg: float, period_deg: float, layout: Layout) -> float:
    """The least of the turns that look the same, unless the last one was just across the fold."""
    last_deg = (layout.previous.rotation_deg or 0.0) if layout.previous else 0.0
    around_deg = last_deg if abs(last_deg) > period_deg / 4 else 0.0
    return math.remainder(angle_deg - around_deg, period_deg) + around_deg


def _lattice(layout: Layout, least_width: int) -> Lattice:
    """Return the pattern that is pushed and pulled to map the DM on to a pupil camera."""
    dm, pupil_px = layout.dm, layout.settings.pupil_diameter_px
    return Lattice(dm.shape, dm.center, dm.diameter, dm.bad_actuators, pupil_px, least_width)


def _recipe(
    aligns: str, measure: Callable[[PupilView, Frames], Reading], last: Recipe | None, **more: Any
) -> Recipe:
    """With single actuators; failing that with wider pokes, and failing that by ``last``."""

    def with_pokes(width: int, fallback: Recipe | None) -> Recipe:
        def analyse(frames: Frames, layout: Layout) -> Reading:
            return measure(PupilView.of(frames, layout, _lattice(layout, width)), frames)

        def pattern(layout: Layout) -> Surface:
            return _lattice(layout, width).heights.astype(float)

        shots: tuple[Shot, ...] = ("dark", "unpoked", "pushed", "pulled")
        return Recipe(
            aligns, "%", "camera", shots, analyse, pattern, has_mask=True, fallback=fallback, **more
        )

    return with_pokes(1, with_pokes(2, last))


MASK = _recipe("mask", _mask, None, needs=("design",), measures_rotation=True)
APODIZER = _recipe("apodizer", _apodizer, paper_pokes.APODIZER)
APODIZER_HOWFS = _recipe(
    "apodizer", _apodizer, paper_pokes.APODIZER_HOWFS, needs=("pupil_diameter_px",)
)
LYOT = _recipe("lyot", _lyot, paper_pokes.LYOT, measures_rotation=True)
