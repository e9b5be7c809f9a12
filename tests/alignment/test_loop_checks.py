"""The checks around each reading, on stand-in optics whose readings a test can falsify."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.acquisition.frame_checks import check_light
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.frame_size import forget_frame_size
from gpialignd.alignment.control.loop import _wanted_sigma
from gpialignd.alignment.control.observer import Observer, failure_remembered
from gpialignd.alignment.control.stored_responses import stored_response
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.alignment.validity.quantities import measured_quantities
from gpialignd.config.schema import Config
from gpialignd.errors import Aborted, GpialignError
from tests.alignment.linear import OFFSET, estimate

PUPIL = "telescope-pupil"
SHOTS = ("dark", "flood")


@pytest.fixture
def rig(unstarted):
    """The loop alone, on the quick daemon's optics."""
    with Rig(Config.model_validate(unstarted.config), seed=7, misalignment_percent=3) as rig:
        yield rig


@pytest.fixture
def falsify(rig, monkeypatch):
    """Adds an offset to the readings of a measurement from now on, and gives them a sigma."""
    recipes = dict(RECIPES)

    def falsify(name, by=(0, 0), sigma=None, **more):
        def analyse(*given):
            true = recipes[name].analyse(*given)
            offset = tuple(np.add(true.offset, by).tolist())
            return replace(true, offset=offset, sigma=sigma or true.sigma, **more)

        monkeypatch.setitem(analysers, name, analyse)

    analysers = {name: recipe.analyse for name, recipe in recipes.items()}
    for name, recipe in recipes.items():
        through = replace(recipe, analyse=lambda *given, name=name: analysers[name](*given))
        monkeypatch.setitem(RECIPES, name, through)
    return falsify


def after(rig, purpose, action):
    """Do something once, as the first step with this purpose ends."""
    actions = [action]
    rig.on_step = lambda step: step.purpose == purpose and actions and actions.pop()()


def purposes(rig):
    return [step.purpose for step in rig.steps]


def code_of(rig, sequence):
    with pytest.raises(GpialignError) as caught:
        rig.align(sequence)
    return caught.value.code


def measurer_of(rig, name=PUPIL):
    return Observer(rig.context(), LightPath(rig.bench), name).measurer(name)


def with_sequence(rig, name, **changes):
    settings = rig.bench.settings.sequences
    settings[name] = settings[name].model_copy(update=changes)


def test_a_frame_with_no_finite_pixel_has_no_light():
    with pytest.raises(GpialignError, match="no light"):
        check_light("camera", np.full((8, 8), np.nan))


def test_a_poked_exposure_has_its_poke_and_leaves_none(rig, unstarted):
    peaks = []
    unstarted.before("ao_wfs", "expose", lambda it: peaks.append(it.control({})["dm_peak_um"]), 1)
    measurer_of(rig).measure("test")
    assert (peaks, rig.control()["dm_peak_um"]) == ([pytest.approx(0.2)], 0)


def test_a_new_frame_size_fails_the_run_and_voids_the_response(rig):
    sequences.calibrate(rig.context(), PUPIL)
    rig.control(fault={"part": "ao_wfs", "kind": "cropped"})
    assert code_of(rig, PUPIL) == "frame_size"
    assert (rig.standing(PUPIL).state, stored_response(rig.bench, "H", PUPIL)) == ("failed", None)


def test_an_axis_of_another_corrector_that_moves_during_an_exposure_spoils_it(rig, unstarted):
    unstarted.during("ao_wfs", "expose", skip=1, move={"part": "ao_m1_tip", "by": 0.1})
    with pytest.raises(GpialignError, match="ao_m1_tip jumped"):
        measurer_of(rig).measure("test")


def test_a_shutter_that_somebody_closed_between_readings_is_not_opened_again(rig):
    (measurer := measurer_of(rig)).measure("test")
    rig.control(select={"part": "shutter", "position": "closed"})
    with pytest.raises(GpialignError, match="shutter was moved"):
        measurer.measure("test")
    assert rig.control()["selectors"]["shutter"] == "closed"


def test_a_reading_has_the_weather_at_its_end(rig, unstarted):
    unstarted.during("ao_wfs", "expose", temperature_c=10.2)
    (measurer := measurer_of(rig)).measure("test")
    assert measurer._witness.observation.conditions.temperature_c == pytest.approx(10.2, abs=0.05)


def test_a_first_reading_can_believe_weather_that_changed_just_before_its_run(rig):
    rig.context()
    rig.control(temperature_c=4)
    (measurer := measurer_of(rig)).measure("test")
    assert measurer._witness.observation.conditions.temperature_c == pytest.approx(4, abs=0.05)


def test_an_abort_during_the_analysis_is_heard_on_a_bench_without_gauges(rig):
    rig.bench.weather._gauges.clear()
    after(rig, "test", lambda: rig.abort.request("stop"))
    with pytest.raises(Aborted):
        measurer_of(rig).measure("test")


def test_any_reading_out_of_tolerance_takes_back_a_good_result_and_is_a_knock(rig, falsify):
    rig.align(PUPIL)
    falsify(PUPIL, by=(2, 0))
    measurer_of(rig).measure("test")
    assert rig.standing(PUPIL).state == "misaligned"
    assert "has jumped" in rig.bench.memory.known.knocks.last
    assert rig.instrument.axes["input_fold_tip"].history.mishaps == 0


def test_a_jump_across_a_move_may_be_a_slip(rig, falsify):
    sequences.calibrate(rig.context(), PUPIL)
    after(rig, "end of calibration", lambda: falsify(PUPIL, by=(3, 0)))
    sequences.calibrate(rig.context(), PUPIL)
    assert "slipped" in rig.instrument.axes["input_fold_tip"].history.last_mishap


def test_an_alignment_that_was_undone_is_shown_as_failed(rig, falsify):
    rig.on_step = lambda step: step.sequence == "apodizer" and falsify(PUPIL, by=(2, 0))
    assert (code_of(rig, "all"), rig.standing(PUPIL).state) == ("undone", "failed")


@pytest.mark.parametrize(
    ("sequence", "calibrated", "is_old"),
    [(PUPIL, False, True), (PUPIL, True, False), ("ao-wfs", True, False), ("lyot", True, True)],
)
def test_a_correction_rests_on_a_reading_made_after_any_other_move(
    rig, sequence, calibrated, is_old
):
    if calibrated:
        sequences.calibrate(rig.context(), sequence)
    rig.align(sequence)
    assert ("before correcting" in purposes(rig)) == is_old


@pytest.mark.parametrize(("by", "corrections"), [(0.2, 1), (1, 4)])
def test_a_corrector_that_moves_what_it_must_leave_alone_fails(rig, falsify, by, corrections):
    with_sequence(rig, "ao-wfs", max_corrections=corrections)
    after(rig, "correction", lambda: falsify("star", by=(by, 0)))
    assert (code_of(rig, "ao-wfs"), purposes(rig).count("correction")) == ("hold_lost", 1)


def test_a_move_too_small_to_be_seen_is_not_called_stuck(rig, falsify):
    rig.align(PUPIL)
    falsify(PUPIL, by=(0.1, 0), sigma=0.01)
    for part in ("input_fold_tip", "input_fold_tilt"):
        rig.control(fault={"part": part, "kind": "slipping"})
    with_sequence(rig, PUPIL, max_step=0.02, max_corrections=1)
    rig.align(PUPIL)
    assert rig.results[PUPIL].corrections == 1


@pytest.mark.parametrize(
    ("offset", "sigma", "code"), [(0.6, 0.1, "out_of_tolerance"), (0, 0.2, "too_noisy")]
)
def test_a_failure_is_blamed_on_noise_only_if_noise_is_most_of_it(
    rig, falsify, offset, sigma, code
):
    rig.align(PUPIL)
    with_sequence(rig, PUPIL, max_corrections=0)
    falsify(PUPIL, by=(offset, 0), sigma=sigma)
    assert code_of(rig, PUPIL) == code


@pytest.mark.parametrize(
    ("goal", "offset", "sigma", "averages_more"),
    [(0.1, 0, 0.06, False), (0.4, 0, 0.1, True), (0.1, 0, 0.04, False), (0.1, 2, 0.1, False)],
)
def test_a_sigma_that_repeats_do_not_show_gets_more_frames_only_if_it_hides_the_tolerance(
    rig, falsify, goal, offset, sigma, averages_more
):
    rig.align(PUPIL)
    with_sequence(rig, PUPIL, goal=goal, max_frames=4)
    falsify(PUPIL, by=(offset, 0), sigma=sigma)
    sequences.measure_only(rig.context(), PUPIL)
    assert (rig.steps[-1].frames_averaged > rig.steps[-1].sets) == averages_more


@pytest.mark.parametrize(("sequence", "sensor"), [("apodizer", "pupil_viewer"), ("lyot", "ifs")])
def test_a_dark_from_before_a_pause_is_not_used_after_it(rig, monkeypatch, sequence, sensor):
    sequences.calibrate(rig.context(), sequence)
    with_sequence(rig, sequence, max_step=0.5, max_corrections=20)
    monkeypatch.setitem(RECIPES, "ifs-pointing", replace(RECIPES["ifs-pointing"], shots=SHOTS))
    camera, darks, pauses = rig.instrument.cameras[sensor], [], []
    average = camera.average

    def counting(*how):
        if rig.control()["selectors"]["shutter"] == "closed":
            darks.append(len(pauses))
        return average(*how)

    def pause_once():
        if is_due := "correction" in purposes(rig) and not pauses:
            pauses.append(True)
        return is_due

    monkeypatch.setattr(camera, "average", counting)
    rig.checkpoint = pause_once
    rig.align(sequence)
    assert darks[:2] == [0, 1]
    assert len(darks) == (3 if sequence == "apodizer" else 2)  # Its confirmation takes one too.


def test_a_position_that_a_later_sequence_lacks_stops_the_first_too(rig):
    with_sequence(rig, "apodizer", setup={"fpm_wheel": "ajar"})
    assert (code_of(rig, "all"), rig.steps) == ("refused", [])


def test_a_run_reads_its_mechanisms_first_so_that_an_earlier_jump_does_not_fail_it(rig):
    rig.control(move={"part": "input_fold_tip", "by": 0.1})
    rig.align(PUPIL)
    assert rig.standing(PUPIL).state == "aligned"


def test_an_aligned_corrector_belongs_where_it_is(rig):
    rig.align(PUPIL)
    assert rig.bench.memory.out_of_place() == []


def test_a_mask_that_moves_after_a_reading_stops_its_correction(rig):
    sequences.calibrate(rig.context(), PUPIL)
    after(rig, "initial", lambda: rig.control(select={"part": "lyot_wheel", "position": "Open"}))
    assert (code_of(rig, PUPIL), "correction" in purposes(rig)) == ("setup_changed", False)


def test_the_last_readings_show_a_knock_once_though_none_was_a_verdict(rig, falsify):
    measurer_of(rig).measure("test")
    falsify(PUPIL, by=(2, 0))
    for _ in range(2):
        measurer_of(rig).measure("test")
    assert rig.bench.memory.known.knocks.count == 1


def test_a_shift_that_the_daemon_has_made_itself_is_no_knock(rig, falsify):
    (measurer := measurer_of(rig)).measure("test")
    falsify(PUPIL, by=(2, 0))
    measurer.lose_zero()
    measurer.measure("test")
    assert rig.bench.memory.known.knocks.count == 0


def test_a_window_that_is_to_be_commissioned_again_may_have_any_size(make_rig):
    rig = make_rig(pupil_diameter_px=200)
    sequences.measure_only(rig.context(), "stop")
    with_sequence(rig, "stop", pupil_diameter_px=None)
    forget_frame_size(rig.bench, "stop")
    assert rig.bench.memory.known.typed_for == {}


@pytest.mark.parametrize(
    ("offset", "goal", "wanted"), [(0, 0.025, 0.0125), (0, 0.2, 0.25 / 6), (3, 0.025, 0.3)]
)
def test_the_sigma_that_is_wanted_is_small_beside_the_goal_or_the_offset(offset, goal, wanted):
    assert _wanted_sigma(estimate(offset, 0), replace(OFFSET, goal=goal)) == pytest.approx(wanted)


def test_a_jump_from_a_last_reading_that_was_rough_is_no_knock(rig, falsify):
    falsify(PUPIL, by=(2, 0), is_rough=True)
    (measurer := measurer_of(rig)).measure("test")
    falsify(PUPIL)
    measurer.measure("test")
    assert rig.bench.memory.known.knocks.count == 0


@pytest.mark.parametrize(("code", "mishaps"), [("no_response", 1), ("too_noisy", 0)])
def test_a_failure_is_remembered_as_a_slip_only_if_it_is_the_correctors(rig, code, mishaps):
    corrector = Corrector(context := rig.context(), "input_fold", PUPIL)
    with pytest.raises(GpialignError), failure_remembered(context, corrector, PUPIL):
        raise GpialignError("no good", code=code)
    assert [axis.history.mishaps for axis in corrector.axes] == [mishaps] * 2


def test_the_quantities_of_a_sequence_have_its_goal_but_those_of_a_measurement_held_do_not(rig):
    own, held = (measured_quantities(rig.bench.settings, it, "star") for it in ("star", "ao-wfs"))
    assert (own[0].goal, held[0].goal) == (0.012, 0.05)
