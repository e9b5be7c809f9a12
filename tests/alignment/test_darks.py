"""A dark's structure must be the detector's own."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.alignment.acquisition.darks import stray_light
from gpialignd.alignment.acquisition.imager import DARK, UNPOKED, Light, Viewing
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control import sequences
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import GpialignError

LIGHT = 2000


def patch(shape, x, y, width):
    """In units of the frame's height, from its middle."""
    rows, columns = (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2) / shape[0]
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * width**2))


def frames(seed, shape=(120, 160), light=LIGHT, own=0, stray=0):
    """A dark and a lit frame with a ghost, from a drifting, striped detector with hot pixels."""
    chance = np.random.default_rng(seed)
    bias = 400 + chance.normal(0, 16, shape[1]) + chance.normal(0, 26, shape) + own
    is_hot = chance.random(shape) < 0.004
    beam, ghost = (patch(shape, x, 0, 0.4) > np.exp(-0.5) for x in (0, 0.08))

    def read(signal):
        rows = chance.normal(chance.uniform(-50, 50), 8, (shape[0], 1))
        hot = is_hot * chance.uniform(800, 4000, shape)
        return bias + rows + hot + chance.normal(signal, np.sqrt(100 + 0.1 * signal), shape)

    return read(stray), read(light * (beam + 0.06 * ghost))


@given(
    st.integers(0, 10_000),
    st.sampled_from([(8, 8), (16, 16), (24, 40), (48, 48), (120, 160)]),
    st.sampled_from([60, LIGHT]),
    st.sampled_from(["nothing", "glow", "slope", "step", "bowl"]),
)
def test_what_the_detector_does_by_itself_raises_no_alarm(seed, shape, light, kind):
    across = np.linspace(0, 1, shape[1])
    own = {
        "nothing": 0,
        "glow": 500 * patch(shape, 0.6, 0.5, 0.25),
        "slope": 150 * across,
        "step": 120 * (across > 0.5),
        "bowl": -150 * patch(shape, 0, 0, 0.4),
    }[kind]
    assert stray_light(*frames(seed, shape, light, own)) is None


@given(st.integers(0, 10_000), st.floats(-0.6, 0.6), st.floats(-0.4, 0.4), st.floats(0.06, 0.4))
def test_a_patch_in_the_dark_alone_is_found_wherever_it_lies(seed, x, y, width):
    found = stray_light(*frames(seed, stray=0.1 * LIGHT * patch((120, 160), x, y, width)))
    assert 0.02 < found < 0.12  # Of one that lies under the beam, only a part may show.


def test_a_dark_that_is_spoiled_once_is_replaced_and_twice_is_named(monkeypatch):
    expose, spoiled = SimCamera.expose, [4]

    def leaking(camera, exposure_s):
        frame = expose(camera, exposure_s)
        if camera._bench.selected("shutter") == "closed" and spoiled[0]:
            spoiled[0] -= 1
            frame.data[...] += (200 * patch(frame.data.shape, 0.3, 0, 0.2)).astype(frame.data.dtype)
        return frame

    monkeypatch.setattr(SimCamera, "expose", leaking)
    with Rig(seed=7) as rig:
        sequences.measure_only(rig.context(), "apodizer")
        assert rig.results["apodizer"].residual == pytest.approx(
            rig.true_residual("apodizer"), abs=0.15
        )
        spoiled[0] = 8
        with pytest.raises(GpialignError, match="darks of pupil_viewer") as caught:
            rig.align("apodizer")
        assert (caught.value.code, rig.results["apodizer"].corrections) == ("light_in_dark", 0)


def test_the_dark_of_a_star_is_checked_too(rig, monkeypatch):
    def expose(camera, exposure_s):
        dark, lit = frames(0, stray=0.1 * LIGHT * patch((120, 160), 0.5, 0.3, 0.1))
        return Frame(lit if camera._bench.selected("shutter") == "open" else dark, time.monotonic())

    monkeypatch.setattr(SimCamera, "expose", expose)
    monkeypatch.setattr(rig.instrument.cameras["howfs"], "_repeats", lambda data: False)
    viewing = Viewing("howfs", {"shutter": "open"}, light=Light.STAR)
    imager = BenchImager(rig.context().session(), LightPath(rig.bench), viewing)
    imager.take([UNPOKED])
    with pytest.raises(GpialignError, match="two darks of howfs"):
        imager.take([DARK])


@pytest.mark.parametrize("seed", range(5))
def test_the_blank_corners_of_a_cube_do_not_hide_its_noise(seed):
    chance, shape = np.random.default_rng(seed), (200, 200)
    blank = np.where(patch(shape, 0, 0, 0.36) > np.exp(-0.5), 0, np.nan)
    dark, lit = (chance.normal(it, 10, shape) + blank for it in (0, 60 * patch(shape, 0, 0, 0.05)))
    assert stray_light(dark, lit) is None


@pytest.mark.parametrize("columns_seen", [0, 1, 2])
def test_a_frame_that_is_mostly_blank_raises_no_alarm(columns_seen):
    blank = np.where(np.arange(160) % 6 < columns_seen, 0, np.nan)
    assert stray_light(*(each + blank for each in frames(0))) is None


def test_a_frame_that_is_too_small_to_judge_raises_no_alarm():
    assert stray_light(*frames(0, (3, 3))) is None


def test_a_large_frame_shows_a_patch_that_is_below_its_noise():
    shape = (480, 640)
    assert stray_light(*frames(0, shape, 120, stray=25 * patch(shape, 0.55, 0.3, 0.1))) > 0.05


@pytest.mark.parametrize(("x", "share"), [(0.55, 0.008), (0, 0.016)], ids=["beside", "under"])
def test_a_patch_that_is_far_fainter_than_the_light_is_harmless(x, share):
    light = 100 * LIGHT
    stray = share * light * patch((120, 160), x, 0, 0.08)
    assert stray_light(*frames(0, light=light, stray=stray)) is None
