"""With no exposure typed, a run finds one, from the dim side."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.alignment.acquisition.exposure import find_exposure
from gpialignd.alignment.acquisition.meters import Meter
from gpialignd.alignment.control import sequences
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import Aborted, GpialignError
from tests.alignment.runs import with_sequence

BIAS, SHAPE = 400, (40, 40)
BEAM = np.hypot(*np.indices(SHAPE) - 20.0) < 15


def search(counts_per_s, seed=0, full=4095, lit=BEAM, **settings):
    """The share of the range that the light fills, and every exposure that was tried."""
    chance, tried = np.random.default_rng(seed), []
    is_hot = chance.random(SHAPE) < 0.01
    is_hot[3:6, 3:6] = True

    def read(signal):
        frame = chance.normal(signal, np.sqrt(100 + 0.1 * signal), SHAPE) + BIAS
        frame += chance.uniform(-50, 50) + is_hot * chance.uniform(800, 4000, SHAPE)
        return np.minimum(frame, full)

    def expose(seconds):
        tried.append(seconds)
        return read(lit * counts_per_s * seconds * chance.uniform(0.96, 1.04))

    camera = CameraSettings(kind="camera", driver="any", **settings)
    found = find_exposure("viewer", camera, Meter(read(0)), expose)
    return found.seconds * counts_per_s / (full - BIAS), tried


@given(st.floats(2, 7), st.integers(0, 1000), st.booleans())
def test_any_brightness_ends_near_45_percent_by_bounded_steps(decades, seed, fills_the_frame):
    fill, tried = search(10**decades, seed, lit=BEAM | fills_the_frame, saturation=4095)
    # With no dark corner, up to 15 % of the light cannot be told from a drift of the bias.
    assert 0.38 < fill < (0.5 / 0.85 if fills_the_frame else 0.55)
    assert tried[0] == 1e-4
    assert all(later <= 4.001 * earlier for earlier, later in pairwise(tried))


@given(st.floats(2.5, 6), st.integers(0, 1000), st.sampled_from([1500, 2500, 4095, 65535]))
def test_an_unknown_range_is_not_overfilled_and_the_signal_is_ample(decades, seed, full):
    fill, _ = search(10**decades, seed, full)
    assert fill < 0.63
    assert min(0.3 * (full - BIAS), 1000) < fill * (full - BIAS) < 4000


@pytest.mark.parametrize(
    ("counts_per_s", "code", "limit"), [(0, "no_light", "max"), (1e9, "saturated", "min")]
)
def test_the_limit_that_stops_the_search_is_named(counts_per_s, code, limit):
    with pytest.raises(GpialignError, match=f"{limit}_exposure_s") as caught:
        search(counts_per_s, max_exposure_s=2)
    assert caught.value.code == code


def test_dim_light_gets_the_longest_exposure_and_no_more():
    fill, tried = search(200, saturation=4095, max_exposure_s=2)
    assert (max(tried), fill) == (2, pytest.approx(400 / 3695))


@pytest.mark.parametrize("counts_per_s", [60, 100, 200])
def test_the_longest_exposure_is_tried_only_once(counts_per_s):
    assert search(counts_per_s, saturation=4095, max_exposure_s=2)[1].count(2) == 1


@pytest.mark.parametrize("sequence", ["telescope-pupil", "star"])
def test_sensors_with_no_known_range_measure_truly_at_a_found_exposure(sequence):
    with Rig(with_sequence(sequence, exposure_s=None), seed=7) as rig:
        sequences.measure_only(rig.context(), sequence)
        step = rig.steps[-1]
        assert step.residual == pytest.approx(rig.true_residual(sequence), abs=0.05)
        assert (step.exposure_s > 0.003, step.flood_exposure_s is not None) == (
            True,
            sequence == "star",
        )


@pytest.fixture
def lamp(unstarted, monkeypatch):
    """Gives the stand-in frames a brightness, which the mask halves. Lists each exposure."""
    expose, lamp = SimCamera.expose, {"counts_per_s": 1e5, "taken": []}

    def lit(camera, exposure_s):
        frame, bench = expose(camera, exposure_s), camera._bench
        wheel, shutter = bench.selected("apodizer_wheel"), bench.selected("shutter")
        counts = lamp["counts_per_s"] * exposure_s * (1 if wheel == "CLEAR" else 0.5)
        frame.data[8:] += min(counts, 4095) * (shutter == "open")
        lamp["taken"].append((wheel, shutter, exposure_s))
        return frame

    monkeypatch.setattr(SimCamera, "expose", lit)
    return lamp


def test_the_search_is_on_the_unmasked_view_and_the_darks_match(make_rig, lamp, unstarted):
    rig = make_rig(exposure_s=None, unmasked={"apodizer_wheel": "CLEAR"})
    rig.align("stop")
    found_s = rig.steps[-1].exposure_s
    assert found_s == pytest.approx(0.45 * 4095 / 1e5, rel=0.02)
    masked = {each[1:] for each in lamp["taken"] if each[0] != "CLEAR"}
    assert masked == {("open", found_s), ("closed", found_s)}
    assert sum(call[0] == "apodizer_wheel" for call in unstarted.calls) == 2


@pytest.mark.parametrize("factor", [8, 1 / 30])
def test_light_that_changes_during_a_run_gets_another_search(make_rig, lamp, factor):
    rig = make_rig(exposure_s=None)
    rig.on_step = lambda step: lamp.update(counts_per_s=factor * 1e5)
    rig.align("stop")
    assert rig.steps[0].exposure_s / rig.steps[-1].exposure_s == pytest.approx(factor, rel=0.05)


@pytest.mark.parametrize(("factor", "is_searched"), [(1.2, False), (8, True), (1 / 30, True)])
def test_the_last_runs_exposure_serves_only_if_the_light_bears_it_out(
    make_rig, lamp, factor, is_searched
):
    rig = make_rig(exposure_s=None, unmasked={"apodizer_wheel": "CLEAR"})
    rig.align("stop")
    first_s = rig.steps[-1].exposure_s
    lamp.update(counts_per_s=factor * 1e5, taken=[])
    rig.align("stop")
    assert (len({each[2] for each in lamp["taken"]}) > 1) == is_searched
    assert first_s / rig.steps[-1].exposure_s == pytest.approx(factor if is_searched else 1, 0.05)


def test_a_known_range_that_is_full_at_the_shortest_exposure_names_that(make_rig, lamp):
    lamp["counts_per_s"] = 1e9
    with pytest.raises(GpialignError, match=r"saturated.*min_exposure_s"):
        make_rig(exposure_s=None).align("stop")


def test_the_search_reports_its_progress_and_can_be_aborted(make_rig, lamp):
    rig = make_rig(exposure_s=None)
    rig.progress = lambda message: "(0.0016 s)" in message and rig.abort.request("stop")
    with pytest.raises(Aborted):
        rig.align("stop")
    assert max(each[2] for each in lamp["taken"]) == 0.0004
