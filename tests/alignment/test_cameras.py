"""Cameras that do not expose as they are asked, or do not clip where that is typed."""

from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from gpialignd.alignment.acquisition.exposure import find_exposure, naming_the_limit
from gpialignd.alignment.acquisition.exposure_lag import ExposureLag
from gpialignd.alignment.acquisition.frame_checks import (
    check_saturation,
    saturated_share,
    why_dimmer_when_poked,
)
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.meters import Meter, StarMeter
from gpialignd.alignment.recipes.analysis import analyse
from gpialignd.alignment.recipes.base import Layout, Recipe
from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import GpialignError, NoPattern

RADII = np.hypot(*np.indices((40, 40)) - 20.0)
BEAM, STAR = 1.0 * (RADII < 15), np.exp(-((RADII / 2) ** 2))
BIAS = 100


class Camera:
    def __init__(self, per_s, light=BEAM, made=lambda s: s, clip=4095, late=0, gain=1):
        self.light, self.made, self.clip, self.gain = per_s * light, made, clip, gain
        self.asked, self.peaks = [], []
        self._pipeline, self._chance = deque([1e-4] * late), np.random.default_rng(0)
        self._lag = ExposureLag()

    def read(self, light):
        counts = np.rint(self._chance.normal(light + BIAS, np.sqrt(25 + 0.1 * light)))
        return self.gain * np.minimum(counts, self.clip)

    def expose(self, seconds):
        self.asked.append(seconds)
        for _ in range(1 + self._lag.frames_to_discard(seconds)):
            self._pipeline.append(seconds)
            light = self.light * self.made(self._pipeline.popleft())
            self.peaks.append(light.max())
        return self.read(light)

    def search(self, meter=Meter, from_s=0.0, **typed):
        """Returns the share of the true range that the light then fills."""
        settings, meter = (
            CameraSettings(kind="camera", driver="any", **typed),
            meter(self.read(0 * BEAM)),
        )
        trial = self._lag.watching(self.expose, meter)
        self.found_s = find_exposure("viewer", settings, meter, trial, from_s).seconds
        return self.light.max() * self.made(self.found_s) / (self.clip - BIAS)


@given(st.floats(3, 6.5), st.sampled_from([4094, 3000, 1023]), st.sampled_from([4095, 65535]))
def test_a_camera_that_clips_below_its_saturation_is_never_exposed_longer(decades, clip, typed):
    camera = Camera(10**decades, clip=clip)
    assert 0.3 < camera.search(saturation=typed) < 0.7
    clipped_s = [it for it in camera.asked if it * 10**decades > 1.1 * clip]
    assert len(set(clipped_s)) <= 1


def test_a_search_that_begins_clipped_goes_down():
    camera = Camera(1e5, clip=3000)
    assert 0.3 < camera.search(from_s=1, saturation=65535) < 0.6
    assert min(camera.asked) > camera.found_s / 4


@pytest.mark.parametrize(
    ("camera", "words"),
    [
        (Camera(1e9, clip=3000), r"clips at 3000, so type that as its saturation.*min_exposure_s"),
        (Camera(1e4, gain=64), r"darkest pixels of viewer read 6400, above its saturation of 4095"),
    ],
)
def test_a_range_that_cannot_be_used_names_its_key(camera, words):
    with pytest.raises(GpialignError, match=words) as caught:
        camera.search(saturation=4095)
    assert (caught.value.code, max(camera.asked, default=0) <= 1e-4) == ("saturated", True)


@pytest.mark.parametrize("saturation", [None, 4095])
@pytest.mark.parametrize(("light", "meter"), [(BEAM, Meter), (STAR, StarMeter)])
@pytest.mark.parametrize("counts", [200, 600, 1300, 1500, 3000])
def test_a_fixed_exposure_is_used_as_it_is_and_is_not_called_saturated(
    counts, light, meter, saturation
):
    camera = Camera(counts, light, made=lambda _: 1)
    camera.search(meter, saturation=saturation)
    assert camera.found_s < 0.001


def test_a_fixed_exposure_is_not_shortened_as_if_its_peak_had_levelled_off():
    (camera := Camera(1000, made=lambda _: 1)).search(from_s=0.01, saturation=4095)
    assert camera.found_s == 0.01


@given(st.floats(200, 3000), st.integers(0, 1000))
def test_a_restless_star_at_a_fixed_exposure_is_not_called_saturated(counts, seed):
    camera, chance = Camera(1, made=lambda _: 1), np.random.default_rng(seed)

    def restless(_, read=camera.read):
        radii = np.hypot(*(np.indices((40, 40)) - chance.normal(20, 0.2, (2, 1, 1))))
        return read(counts * chance.uniform(0.95, 1.05) * np.exp(-((radii / 1.5) ** 2)))

    dark = camera.read(0 * STAR)
    camera.read = restless
    camera.search(lambda _: StarMeter(dark), saturation=4095)
    assert camera.found_s < 0.01


class SoftCamera(Camera):
    """Its wells fill at 3400 counts, and its read noise comes after that."""

    def read(self, light):
        held = np.minimum(self._chance.normal(light, np.sqrt(0.1 * light)), 3400)
        return self._chance.normal(held + BIAS, 5)


@pytest.mark.parametrize("saturation", [None, 65535])
def test_a_full_well_is_not_taken_for_a_fixed_exposure(saturation):
    with pytest.raises(GpialignError, match="saturated"):
        SoftCamera(1e8).search(saturation=saturation)
    (camera := SoftCamera(1e5)).search(saturation=saturation)
    assert (camera.found_s * 1e5 < 2500, max(camera.asked) < 0.5) == (True, True)


@pytest.mark.parametrize("floor_s", [5e-4, 0.02, 1.5])
def test_the_search_goes_on_past_a_shortest_exposure_that_nobody_typed(floor_s):
    camera = Camera(300 / floor_s, made=lambda s: max(s, floor_s))
    assert 0.35 < camera.search(saturation=4095) < 0.55


@given(st.floats(3, 6.5), st.integers(0, 3))
def test_a_camera_that_is_late_to_change_its_exposure_ends_as_well_exposed(decades, late):
    camera = Camera(10**decades, late=late)
    assert 0.35 < camera.search(saturation=4095) < 0.55
    assert (len(camera.peaks) > len(camera.asked)) == bool(late)


@pytest.mark.parametrize("typed", [None, 4095, 65535])
def test_a_frame_that_clips_is_saturated_whatever_is_typed(typed):
    frame = Camera(1, clip=4094).read(9000 * BEAM)
    assert saturated_share(frame, typed) == BEAM.mean()
    with pytest.raises(GpialignError, match="clips at 4094, so type that as its saturation"):
        check_saturation("viewer", frame, typed)


def test_counts_past_the_typed_saturation_name_it():
    with pytest.raises(GpialignError, match="reach 65520, past its typed saturation of 4095"):
        check_saturation("viewer", Camera(1, gain=16).read(9000 * BEAM), 4095)


def test_hot_pixels_and_a_map_of_lit_lenslets_are_no_clipping():
    frame = Camera(1).read(900 * BEAM)
    frame[::9, ::7] = 4000
    assert [saturated_share(it, None) for it in (frame, BEAM)] == [None, None]


@pytest.mark.parametrize("error", [ValueError("odd"), NoPattern("odd")])
@pytest.mark.parametrize(("share", "words"), [(0.12, r"viewer fell to 1\d% while"), (1, "odd")])
def test_light_that_dips_during_the_pokes_is_named_if_the_analysis_fails(error, share, words):
    def failing(frames, layout):
        raise error

    levels = {"dark": 0, "unpoked": 1, "pushed": share, "pulled": share}
    frames = Frames({shot: Camera(1).read(2000 * it * BEAM) for shot, it in levels.items()})
    layout = Layout(MeasurementSettings(sensor="viewer", tolerance=1), None, ModeSettings())
    with pytest.raises(GpialignError, match=words) as caught:
        analyse("stop", Recipe("stop", "%", "camera", (), failing), frames, layout)
    assert isinstance(caught.value, NoPattern) == isinstance(error, NoPattern)


def test_a_search_begins_where_it_is_told_and_keeps_an_exposure_that_is_ample():
    (camera := Camera(1e5, clip=65535)).search(from_s=0.05)
    assert camera.asked[0] == camera.found_s == 0.05


def test_a_saturation_that_is_typed_below_the_clipping_is_kept_to():
    (camera := Camera(1e5)).search(from_s=1, saturation=1100)
    assert camera.found_s * 1e5 == pytest.approx(450, rel=0.1)


def test_going_down_from_a_clipped_frame_stops_at_the_shortest_exposure():
    (camera := Camera(3e7)).search(from_s=1.5e-4, saturation=4095)
    assert min(camera.asked) == camera.found_s == 1e-4


@pytest.mark.parametrize("saturation", [None, 4095, 7500])
@pytest.mark.parametrize("light", [STAR, np.ones(BEAM.shape)], ids=["star", "whole frame"])
def test_wells_that_are_full_at_the_shortest_exposure_are_saturated(light, saturation):
    with pytest.raises(GpialignError, match="saturated"):
        SoftCamera(1e8, light).search(saturation=saturation)


@pytest.mark.parametrize("share", [0.4, 0.55, 0.75])
def test_light_that_fits_the_range_only_at_the_shortest_exposure_is_used(share):
    (camera := Camera(share * (4095 - BIAS) / 1e-4)).search(saturation=4095)
    assert (camera.found_s < 1.2e-4, max(camera.asked)) == (True, 2e-4)


def test_wells_that_fill_only_at_the_second_trial_leave_the_shortest_exposure():
    (camera := SoftCamera(1.5e7)).search(saturation=12000)
    assert (camera.found_s < 1.2e-4, max(camera.asked) < 4e-4) == (True, True)


@pytest.mark.parametrize("saturation", [25000, 65535])
@pytest.mark.parametrize("per_s", [1e5, 1.2e5])
def test_a_star_is_kept_clear_of_wells_that_fill_below_the_typed_saturation(per_s, saturation):
    (camera := SoftCamera(per_s, STAR)).search(StarMeter, saturation=saturation)
    assert camera.found_s * per_s < 2500


@given(st.floats(5, 7.3))
def test_a_star_that_spreads_in_wells_far_below_the_typed_range_is_not_exposed_longer(decades):
    airy = (2 * special.j1(RADII + 1e-9) / (RADII + 1e-9)) ** 2
    (camera := SoftCamera(10**decades, airy)).search(StarMeter, saturation=65535)
    assert camera.found_s * 10**decades < 3400


def test_a_leak_that_dims_as_the_exposure_is_shortened_is_not_taken_for_a_full_well():
    camera = Camera(3200, STAR, made=lambda s: s if s == 1 else s / 10)
    assert 0.3 < camera.search(StarMeter, from_s=1, saturation=4095) < 0.6


def test_a_leak_that_dims_for_one_trial_does_not_narrow_the_range():
    camera = Camera(2e6, STAR, made=lambda s: s / 10 if s == 16e-4 else s, clip=65535)
    assert 0.35 < camera.search(StarMeter, saturation=65535) < 0.55


def test_light_that_boils_is_not_chased_for_ever_for_a_better_signal_to_noise():
    camera = Camera(1e5, clip=1e9)
    camera.read = lambda light, read=camera.read: read(
        light * camera._chance.uniform(0.7, 1.3, BEAM.shape)
    )
    camera.search()
    assert camera.found_s * 1e5 < 10_000


def test_a_camera_is_watched_for_lag_only_until_that_is_known():
    (camera := Camera(1e5)).search(saturation=4095)
    camera.asked.clear()
    camera.search(saturation=4095)
    assert len(camera.asked) == len(set(camera.asked))


def test_a_limit_that_was_not_reached_is_not_named():
    settings = CameraSettings(kind="camera", driver="any")
    with pytest.raises(GpialignError, match=r"saturated$"), naming_the_limit(settings, 0.5):
        check_saturation("viewer", Camera(1).read(9000 * BEAM), 4095)


def test_a_wavefront_sensors_small_phase_is_no_dip_in_the_light():
    maps = {"dark": 0 * BEAM, "unpoked": BEAM, "pushed": 0.1 * BEAM, "intensity": BEAM}
    assert why_dimmer_when_poked("wfs", Frames(maps)) is None


@pytest.mark.parametrize("level", [-5, 0])
def test_no_light_has_no_signal_to_noise(level):
    frame = np.full(BEAM.shape, float(level))
    assert Meter(0 * BEAM).signal_to_noise(frame, frame) == 0


def test_a_patch_far_below_the_dark_does_not_hide_the_signal_to_noise():
    camera = Camera(1)
    meter, hole = Meter(camera.read(0 * BEAM)), 1500 * (RADII > 24)
    assert meter.signal_to_noise(*(camera.read(1000 * BEAM) - hole for _ in range(2))) > 50


def test_a_longest_exposure_below_the_usual_shortest_is_kept_to():
    settings = CameraSettings(kind="camera", driver="any").model_copy(
        update={"max_exposure_s": 1e-5}
    )
    assert settings.exposure_range_s == (1e-5, 1e-5)
