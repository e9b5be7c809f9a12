"""What a run leaves behind when one of the loop's checks stops it."""

from dataclasses import replace

import pytest

from gpialignd.alignment.recipes.base import Reading
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.errors import NotFound
from tests.support import until

PUPIL = "telescope-pupil"


def error_of(daemon, command="run", sequence=PUPIL, **args):
    return (daemon.do(command, sequence=sequence, **args)["error"] or {}).get("code")


def moves(daemon):
    return [call for call in daemon.calls if call[1] == "move"]


@pytest.fixture
def calibrated(unpolled):
    unpolled.do("calibrate", sequence=PUPIL)
    unpolled.calls.clear()
    return unpolled


@pytest.fixture
def analyse_with(unstarted, monkeypatch):
    """Passes each reading of the pupil through a function of the test's."""

    def analyse_with(change):
        recipe = RECIPES[PUPIL]
        changed = replace(recipe, analyse=lambda *given: change(recipe.analyse(*given)))
        monkeypatch.setitem(RECIPES, PUPIL, changed)

    return analyse_with


def test_an_axis_that_does_nothing_fails_its_calibration_and_goes_back(unpolled):
    found = unpolled.simulate(fault={"part": "input_fold_tip", "kind": "slipping"})["axes"]
    assert error_of(unpolled, "calibrate") == "no_response"
    assert (unpolled.row(PUPIL)["state"], unpolled.simulate()["axes"]) == ("failed", found)


def test_a_calibration_that_fails_half_way_puts_its_corrector_back(unpolled):
    found = unpolled.simulate()["axes"]
    unpolled.during("ao_wfs", "expose", skip=4, fault={"part": "ao_wfs", "kind": "dark"})
    assert error_of(unpolled, "calibrate") == "no_light"
    assert moves(unpolled)
    assert unpolled.simulate()["axes"] == pytest.approx(found)


@pytest.mark.parametrize(("kind", "code"), [("reversed", "diverged"), ("slipping", "stuck_axis")])
def test_a_corrector_that_misbehaves_is_named_and_sent_back(calibrated, kind, code):
    for part in ("input_fold_tip", "input_fold_tilt"):
        found = calibrated.simulate(fault={"part": part, "kind": kind})["axes"]
    assert error_of(calibrated) == code
    assert calibrated.simulate()["axes"] == pytest.approx(found)


def test_steps_are_capped_and_running_out_of_them_is_no_success(unstarted):
    limits = {"max_step": 0.01, "max_corrections": 2}
    daemon = unstarted.start(alignment={"sequences": {PUPIL: limits}})
    run = daemon.do("run", sequence=PUPIL)
    assert (run["error"]["code"], run["alignments"][0]["corrections"]) == ("out_of_tolerance", 2)


def test_a_reading_that_is_no_number_fails_the_measurement(unpolled, analyse_with):
    analyse_with(lambda _: Reading((float("nan"), 0), 0.001, {}))
    assert error_of(unpolled, measure_only=True) == "not_found"
    assert unpolled.row(PUPIL)["state"] == "failed"


def test_averaging_grows_up_to_its_limit_and_noise_is_no_success(unstarted, analyse_with):
    daemon = unstarted.start(alignment={"sequences": {PUPIL: {"max_frames": 6}}})
    sigmas = [4] * 3 + [2] * 3  # Two sets, and their mean.
    analyse_with(lambda _: Reading((0, 0), sigmas.pop(0) if sigmas else 1, {}))
    run = daemon.do("run", sequence=PUPIL)
    steps = daemon.ask("get_run", run_id=run["run_id"])["steps"]
    assert [step["frames_averaged"] / step["sets"] for step in steps] == [1, 4, 6, 6]
    assert run["error"]["code"] == "too_noisy"


def test_losing_sight_of_one_alignment_casts_doubt_on_the_others(unpolled, analyse_with):
    def lost(reading):
        raise NotFound("no pupil")

    unpolled.align(measure_only=True)
    analyse_with(lost)
    assert error_of(unpolled, measure_only=True) == "not_found"
    assert "could no longer be found" in unpolled.row("apodizer")["why"]


def test_a_saturated_camera_stops_the_run(unstarted):
    daemon = unstarted.start(devices={"pupil_viewer": {"saturation": 0.5}})
    assert (error_of(daemon, sequence="apodizer"), moves(daemon)) == ("saturated", [])


def test_a_frame_size_that_changes_within_a_measurement_is_a_fault(unpolled):
    unpolled.during("ao_wfs", "expose", skip=1, fault={"part": "ao_wfs", "kind": "cropped"})
    assert error_of(unpolled, measure_only=True) == "device_fault"


def test_a_mask_moved_during_the_last_exposure_fails_the_measurement(unpolled):
    unpolled.during("ao_wfs", "expose", skip=1, select={"part": "fpm_wheel", "position": "FPM_J"})
    assert error_of(unpolled, measure_only=True) == "setup_changed"


def test_a_mask_moved_after_the_reading_stops_the_correction(calibrated, analyse_with):
    def meddle(reading):
        simulator.control({"select": {"part": "fpm_wheel", "position": "FPM_J"}})
        return reading

    benches = []
    calibrated.before("mems", "read", benches.append)
    calibrated.do("flatten")
    (simulator,) = benches
    analyse_with(meddle)
    assert (error_of(calibrated), moves(calibrated)) == ("setup_changed", [])


def test_a_shutter_that_somebody_else_closed_is_not_opened_by_the_run_or_by_put_back(unpolled):
    unpolled.do("select", selector="shutter", position="open")
    unpolled.during("ao_wfs", "expose", select={"part": "shutter", "position": "closed"})
    assert error_of(unpolled, measure_only=True) == "setup_changed"
    unpolled.do("put_back")
    assert unpolled.simulate()["selectors"]["shutter"] == "closed"


def test_a_move_that_was_asked_for_leaves_nothing_to_put_back(unpolled):
    unpolled.align(PUPIL)
    assert unpolled.status()["out_of_place"] == []
    unpolled.do("move_axis", axis="input_fold_tip", by=1)
    assert unpolled.status()["out_of_place"] == []
    assert unpolled.do("apply_set_points")["state"] == "succeeded"
    assert unpolled.status()["out_of_place"] == []


def test_an_aborted_pause_measures_and_moves_nothing_more(calibrated):
    held = calibrated.hold("ao_wfs", "expose")
    run_id = calibrated.send("run", sequence=PUPIL)
    held.reached()
    calibrated.ask("pause")
    held.wake()
    until(lambda: calibrated.status()["state"] == "paused")
    calibrated.client.abort()
    assert (calibrated.client.wait(run_id)["state"], moves(calibrated)) == ("aborted", [])
