"""The imager of a bench, with a camera whose light a test can set for each set-up and poke."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.alignment.acquisition import bench_imager
from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import DARK, UNPOKED, FrameSpec, Light, View, Viewing
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.snapshots import Viewfinder
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import DeviceFault, GpialignError
from tests.alignment.test_cameras import BEAM, STAR, Camera

LIT = {"shutter": "open", "source": "internal", "apodizer_wheel": "APOD_H"}
OTHER_VIEWS = {"unmasked": {"apodizer_wheel": "CLEAR"}, "flood": {"source": "flood"}}
UNMASKED, FLOOD = FrameSpec("unmasked", view=View.UNMASKED), FrameSpec("flood", view=View.FLOOD)


def poked(size_um):
    return FrameSpec(f"poked by {size_um}", np.pad([[size_um]], (30, 33)))


@pytest.fixture
def scene(rig, monkeypatch):
    """``gains`` multiplies the light while a selector is so, or the DM is poked by so much."""
    scene = SimpleNamespace(light=BEAM, per_s=1e5, gains={}, columns=40, taken=[])
    camera, context, path = Camera(1), rig.context(), LightPath(rig.bench)

    def expose(driver, exposure_s):
        now = driver._bench.control({})
        causes = [*now["selectors"].values(), round(now["dm_peak_um"], 3)]
        counts = scene.per_s * exposure_s * np.prod([scene.gains.get(it, 1) for it in causes])
        counts *= now["selectors"]["shutter"] == "open"
        scene.taken.append((exposure_s, counts))
        return Frame(camera.read(counts * scene.light)[:, : scene.columns], time.monotonic())

    def imager(light=Light.BEAM, saturation=4095, **viewing):
        guard = rig.instrument.cameras["pupil_viewer"]
        guard.settings = guard.settings.model_copy(update={"saturation": saturation})
        scene.light = STAR if light is Light.STAR else BEAM
        viewing = Viewing("pupil_viewer", LIT, light=light, **viewing)
        return BenchImager(context.session(), path, viewing)

    monkeypatch.setattr(SimCamera, "expose", expose)
    scene.imager = imager
    return scene


def searches(scene):
    """Each for a beam begins with a dark at the shortest exposure."""
    return scene.taken.count((1e-4, 0))


def test_a_poke_or_a_mask_that_changes_the_light_starts_no_new_search(scene):
    scene.gains = {0.1: 1.9}
    scene.imager().take([UNPOKED, poked(0.1), DARK])
    scene.gains = {"APOD_H": 0.1}
    scene.imager(**OTHER_VIEWS).take([UNMASKED, UNPOKED, DARK])
    assert searches(scene) == 2


def test_a_flood_has_an_exposure_of_its_own(scene):
    scene.gains = {"flood": 0.1}
    (imager := scene.imager(flood=OTHER_VIEWS["flood"])).take([FLOOD, UNPOKED])
    assert imager.exposure_s(View.FLOOD) / imager.exposure_s() == pytest.approx(10, rel=0.1)


def test_a_dark_can_be_taken_before_any_lit_frame(scene):
    assert scene.imager(exposure_s=0.01).take([DARK])["dark"].max() < 150


def test_the_phase_of_a_wavefront_sensors_dark_is_not_judged(rig, monkeypatch):
    monkeypatch.setattr(bench_imager, "stray_light", lambda dark, lit: 0.5)
    viewing = Viewing("ao_wfs", LIT, exposure_s=0.001)
    imager = BenchImager(rig.context().session(), LightPath(rig.bench), viewing)
    assert "dark" in imager.take([UNPOKED, DARK]).images


@pytest.mark.parametrize("shared", [UNMASKED, FLOOD], ids=lambda it: it.name)
def test_a_shared_frame_is_not_used_with_frames_of_another_size(scene, shared):
    scene.imager(exposure_s=0.01, **OTHER_VIEWS).take([shared, UNPOKED])
    scene.columns = 36
    (other := scene.imager(exposure_s=0.01, **OTHER_VIEWS)).take([UNPOKED])
    with pytest.raises(DeviceFault, match="changed its frame size"):
        other.take([shared, UNPOKED])


@pytest.mark.parametrize(("saturation", "factor"), [(3000, 2.6), (65535, 30)])
def test_a_star_that_brightens_past_the_typed_or_the_true_range_is_taken_again(
    scene, saturation, factor
):
    (imager := scene.imager(Light.STAR, saturation)).take([UNPOKED])
    scene.per_s *= factor
    assert imager.take([UNPOKED])["unpoked"].max() < 2900


def test_a_star_that_has_gone_is_named(scene):
    (imager := scene.imager(Light.STAR)).take([UNPOKED])
    scene.per_s = 0
    with pytest.raises(GpialignError, match="sees no light"):
        imager.take([UNPOKED])


def test_a_dark_frame_with_a_high_bias_does_not_pass_for_the_brightest(scene, monkeypatch):
    def drifting(driver, exposure_s, expose=SimCamera.expose):
        frame = expose(driver, exposure_s)
        return replace(frame, data=frame.data + 40 * (scene.taken[-1][1] == 0))

    scene.gains = {0: 0}
    (imager := scene.imager(Light.STAR)).take([poked(0.1)])
    monkeypatch.setattr(SimCamera, "expose", drifting)
    flat, lit = imager.take([UNPOKED, poked(0.1)]).images.values()
    assert flat.sum() > lit.sum()


def test_a_later_pattern_that_is_brighter_is_metered_before_it_can_saturate(scene):
    scene.gains = {0.2: 3}
    scene.imager(Light.STAR).take([poked(0.1), poked(0.2)])
    assert 1500 < max(counts for _, counts in scene.taken) < 2500


def test_a_frame_that_is_stretched_on_purpose_does_not_change_the_exposure(scene):
    (imager := scene.imager(Light.STAR, 3000)).take([UNPOKED])
    found_s = imager.exposure_s()
    imager.take([UNPOKED], stretch=2.6)
    assert (imager.exposure_s(), scene.taken[-1][0]) == (found_s, 2.6 * found_s)


def test_a_mask_that_moves_between_two_frames_of_a_set_spoils_it(scene, rig, monkeypatch):
    def flatten(flatten=rig.instrument.dm.flatten):
        flatten()
        rig.control(select={"part": "lyot_wheel", "position": "Open"})

    monkeypatch.setattr(rig.instrument.dm, "flatten", flatten)
    with pytest.raises(GpialignError, match="lyot_wheel was moved"):
        scene.imager(exposure_s=0.01).take([UNPOKED, poked(0.1), poked(0.2)])
    assert len(scene.taken) == 2


def test_only_a_cameras_lit_shots_are_shown_less_the_dark():
    dark, lit = np.ones((2, 2)), np.full((2, 2), 5)
    assert Frames({"dark": dark, "flood": lit}).views()["flood"].max() == 5
    maps = {"dark": dark, "intensity": lit, "unmasked": lit}
    assert Frames(maps).views()["unmasked"].max() == 5


def test_a_live_difference_is_blank_while_the_window_changes(scene, rig):
    flat = (finder := Viewfinder(rig.context().session(), "pupil_viewer", 0.01)).look()
    scene.columns = 36
    assert np.isnan(finder.poked_less_flat(flat)).all()


@pytest.mark.parametrize(
    ("actuators", "center", "dot"),
    [((24, 12), None, (16, 8)), ((12, 24), None, (10, 14)), ((12, 12), (10, 10), (11, 11))],
)
def test_the_live_views_cross_has_a_dot_that_is_on_the_dm(rig, monkeypatch, actuators, center, dot):
    dm, pokes_um = rig.instrument.dm, []
    geometry = {"pupil_center": center, "pupil_diameter_actuators": None, "bad_actuators": ()}
    dm.settings = dm.settings.model_copy(update={"actuators": actuators} | geometry)
    dm.flat_um = np.zeros(actuators[::-1])
    flat = (finder := Viewfinder(rig.context().session(), "pupil_viewer", 0.01)).look()
    monkeypatch.setattr(dm, "poke", lambda poke_um, abort: pokes_um.append(poke_um))
    monkeypatch.setattr(dm, "flatten", lambda: None)
    finder.poked_less_flat(flat)
    assert (pokes_um[0][dot[::-1]] > 0, np.count_nonzero(pokes_um[0])) == (True, sum(actuators))
