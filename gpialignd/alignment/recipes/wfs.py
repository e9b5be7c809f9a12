"""The recipes ``telescope-pupil`` and ``ao-wfs``: the beam and the DM on a wavefront sensor."""

from dataclasses import replace
from typing import TypeVar

from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.acquisition.frames import Frames, Shot
from gpialignd.alignment.recipes import typed_sizes
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, Traits, reading_between
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.devices.mirror import Surface
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.wfs_pattern import WfsPattern, find_wfs_pattern
from gpialignd.vision.wfs_pupil import find_wfs_pupil

T = TypeVar("T")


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
    """Measure against the DM, since the sensor's grid is itself out of line until ``ao-wfs``."""
    pupil, mems = find_wfs_pupil(frames["intensity"]), _mems_on_wfs(frames, layout)
    typed_sizes.check_beam_fills_pupil(100 * _percent_px(layout), 2 * pupil.radius_px)
    return reading_between(pupil, mems, _percent_px(layout), {"intensity": pupil, "poked": mems})


def _ao_wfs(frames: Frames, layout: Layout) -> Reading:
    mems = _mems_on_wfs(frames, layout)
    grid = Measurement(_given(layout.settings.wfs).center, sigma_px=0.0)
    return reading_between(mems, grid, _percent_px(layout), {"intensity": grid, "poked": mems})


def _percent_px(layout: Layout) -> float:
    return _given(layout.settings.pupil_diameter_px) / 100


def _given(value: T | None) -> T:
    assert value is not None, "the configuration's checks require it"
    return value


_POKED: tuple[Shot, ...] = ("unpoked", "poked")
_WFS_NEEDS = ("wfs", "pupil_diameter_px")
AO_WFS = Recipe("ao-wfs", "%", "wfs", _POKED, _ao_wfs, _random_field, _WFS_NEEDS)
TELESCOPE_PUPIL = replace(
    AO_WFS, aligns="telescope-pupil", analyse=_telescope_pupil, traits=Traits(steers_beam=True)
)
