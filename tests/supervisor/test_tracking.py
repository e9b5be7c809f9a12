"""Tracking moves only by numbers that still hold, and says when it is keeping up."""

import time
from itertools import pairwise

import pytest

from gpialignd.archive.backup import back_up, restore
from gpialignd.supervisor import live_view
from tests.support import until

PUPIL = "telescope-pupil"
FAST_WEATHER = {"max_rate": {"temperature_c_per_s": 1e4, "zenith_angle_deg_per_s": 1e5}}


@pytest.fixture
def fitted(learned, unstarted):
    return unstarted.start_from(learned, alignment=FAST_WEATHER)


@pytest.fixture
def tracking(fitted):
    fitted.ask("track", on=True)
    fitted.polled()
    fitted.calls.clear()
    return fitted


def moved(daemon):
    return {part.rsplit("_", 1)[0] for part, method, *_ in daemon.calls if method == "move"}


def cool_to(daemon, celsius):
    daemon.simulate(temperature_c=celsius)
    for _ in range(3):
        daemon.polled()


def test_good_tracking_is_told_apart_from_staleness(tracking):
    cool_to(tracking, 3)
    row = tracking.row("apodizer")
    assert (row["state"], row["tracked"], tracking.warnings()) == ("stale", True, "")
    assert tracking.truth("apodizer") < 0.125
    tracking.ask("track", on=False)
    assert not tracking.row("apodizer")["tracked"]


def test_what_was_measured_out_of_tolerance_is_never_shown_as_tracked(tracking):
    tracking.simulate(misalign={"seed": 5, "percent": 2})
    tracking.align("apodizer", measure_only=True)
    cool_to(tracking, 5)
    assert not any(tracking.row(name)["tracked"] for name in (PUPIL, "apodizer"))
    assert "input_fold" not in moved(tracking)
    assert "holding still: apodizer has jumped" in tracking.warnings()


def test_nothing_is_shown_as_tracked_while_a_job_keeps_tracking_waiting(tracking):
    held = tracking.hold("howfs", "expose")
    tracking.send("expose", camera="howfs", exposure_s=0.01)
    held.reached()
    assert not tracking.row("apodizer")["tracked"]


def test_a_lost_zero_holds_its_own_corrector_still_until_it_is_aligned(tracking):
    tracking.simulate(lose_zero=["apodizer_x", "apodizer_y"])
    cool_to(tracking, 6)
    assert moved(tracking) == {"input_fold"}
    assert "holding still" in tracking.warnings()
    assert (tracking.row("apodizer")["tracked"], tracking.row(PUPIL)["tracked"]) == (False, True)
    assert "no longer hold: apodizer_" in tracking.ask("fit_drift")["refused"]["apodizer"]
    tracking.align("apodizer")
    cool_to(tracking, 2)
    assert (tracking.truth("apodizer") < 0.125, tracking.warnings()) == (True, "")


def test_a_zero_lost_just_before_a_step_stops_the_step(tracking):
    held = tracking.hold("input_fold_tip", "move")
    tracking.simulate(temperature_c=6)
    held.reached()
    tracking.simulate(lose_zero=["apodizer_x"])
    held.wake()
    tracking.polled()
    assert "apodizer" not in moved(tracking)


@pytest.mark.parametrize("position", ["CLEAR", None])
def test_tracking_holds_still_with_other_masks_in(tracking, position):
    tracking.simulate(select={"part": "apodizer_wheel", "position": position})
    cool_to(tracking, 3)
    assert (moved(tracking), tracking.row("apodizer")["tracked"]) == (set(), False)


def test_tracking_holds_still_after_a_failed_run(tracking):
    tracking.simulate(fault={"part": "pupil_viewer", "kind": "dark"})
    assert tracking.do("run", sequence="apodizer")["error"]["code"] == "no_light"
    cool_to(tracking, 3)
    assert moved(tracking) == {"input_fold"}


@pytest.mark.parametrize(("gauge", "false"), [("temperature", 0), ("zenith_angle", 5)])
@pytest.mark.parametrize("count", [1, 2, 12])
def test_false_readings_move_nothing_and_are_named(fitted, gauge, false, count):
    slow = {"temperature_c_per_s": 0.1, "zenith_angle_deg_per_s": 0.1}
    fitted.restart(alignment={"max_rate": slow} if count > 2 else {}).ask("track", on=True)
    fitted.simulate(false_readings={"part": gauge, "value": false, "count": count})
    until(lambda: "for a moment" in fitted.warnings())
    assert moved(fitted) == set()


def test_a_false_reading_does_not_get_into_a_set_point(fitted):
    fitted.restart(service={"poll_interval_s": 3600}).ask("track", on=True)
    false = {"part": "temperature", "value": 0, "count": 1}
    fitted.during("pupil_viewer", "expose", 11, false_readings=false)
    fitted.align("apodizer")
    assert fitted.ask("set_points")["current"]["apodizer_stage"]["temperature_c"] is None
    until(lambda: "align it again" in fitted.warnings())


def test_a_set_point_that_the_fit_calls_an_outlier_is_no_anchor(fitted):
    for celsius, degrees in ((3, 55), (7, 22), (5, 5)):
        fitted.simulate(temperature_c=celsius, zenith_angle_deg=degrees)
        fitted.align()
    fitted.simulate(false_readings={"part": "temperature", "value": 0.5, "count": 1000})
    run_id = fitted.align()["run_id"]
    for fit in fitted.ask("fit_drift")["models"]:
        assert [point["run_id"] for point in fit["model"]["outliers"]] == [run_id]
    assert "outlier" in str(fitted.refusal("track", on=True))


def test_no_step_passes_the_cap_and_a_capped_one_is_not_keeping_up(fitted):
    fitted.restart(alignment={"sequences": {PUPIL: {"max_step": 0.2}}}).ask("track", on=True)
    fitted.polled()
    path, rows = [], []

    def note(bench):
        path.append(complex(*bench.control({})["misalignment"][PUPIL]))
        rows.append(fitted.daemon._supervisor.tracker.is_following(PUPIL))
        fitted.before("zenith_angle", "read", note)

    fitted.simulate(temperature_c=1)
    fitted.before("zenith_angle", "read", note)
    until(lambda: len(path) > 14)
    steps = [abs(after - before) for before, after in pairwise(path[:15])]
    assert 0.15 < max(steps) < 0.23
    assert not any(row for row, at in zip(rows[1:], path[1:], strict=False) if abs(at) > 0.5)


def test_a_poor_model_is_refused_and_one_that_turns_poor_is_not_followed(fitted):
    fitted.ask("track", on=True)
    fits = fitted.daemon._archive.drift_fits
    fit = fits.get("H/apodizer")
    fits["H/apodizer"] = fit.changed(
        model=fit.model.model_copy(update={"cross_validated_error": 0.13})
    )
    assert fitted.refusal("track", on=True).code == "poor_model"
    cool_to(fitted, 3)
    assert moved(fitted) == {"input_fold"}


@pytest.mark.parametrize(
    "edit",
    [
        {"devices": {"apodizer_x": {"unit": "um"}, "input_fold_tip": {"unit": "deg"}}},
        {"alignment": {"environment": {"temperature_c": "zenith_angle"}}},
    ],
)
def test_a_model_does_not_outlive_its_units_or_its_gauges(fitted, edit):
    fitted.restart(**edit).align()
    assert fitted.refusal("track", on=True).code == "no_model"
    assert list(fitted.ask("drift_models")["stale"]) == [PUPIL, "apodizer"]


def test_tracking_uses_a_set_point_that_the_database_could_not_take(tracking):
    tracking.simulate(misalign={"seed": 4, "percent": 2})
    held = tracking.hold("pupil_viewer", "expose")
    run_id = tracking.send("run", sequence="apodizer")
    with tracking.database_locked():
        held.wake()
        assert tracking.client.wait(run_id)["state"] == "succeeded"
        cool_to(tracking, 7)
        assert tracking.truth("apodizer") < 0.1


def test_an_old_backup_cannot_make_tracking_undo_an_alignment(fitted, tmp_path):
    back_up(fitted.state_dir, tmp_path / "backup")
    fitted.simulate(misalign={"seed": 4, "percent": 2})
    fitted.align()
    fitted.stop()
    restore(fitted.state_dir, tmp_path / "backup")
    fitted.start().calls.clear()
    fitted.ask("track", on=True)
    fitted.polled()
    assert (moved(fitted), "far from its set point" in fitted.warnings()) == (set(), True)


def test_tracking_goes_back_to_a_set_point_that_was_rolled_back_to(fitted):
    before = fitted.simulate(misalign={"seed": 4, "percent": 2})["axes"]["apodizer_x"]
    fitted.align("apodizer")
    fitted.ask("roll_back", corrector="apodizer_stage")
    fitted.ask("track", on=True)
    cool_to(fitted, 8)
    assert fitted.simulate()["axes"]["apodizer_x"] == pytest.approx(before, abs=0.004)
    assert not fitted.row("apodizer")["tracked"]
    assert fitted.refusal("roll_back", corrector="apodizer_stage").code == "tracking"
    assert fitted.refusal("apply_set_points").code == "tracking"


@pytest.mark.parametrize("how", ["off", "park", "stop", "abort"])
def test_stopping_leaves_no_axis_at_its_run_up_unreported(tracking, how):
    held = tracking.hold("input_fold_tip", "move")
    tracking.simulate(temperature_c=3)
    held.reached()
    tracking.ask("track", on=True)  # This must not orphan the step that is under way.
    if how == "off":
        tracking.daemon._supervisor.tracker.stop("switched off")
        assert tracking.ask("snapshot")["tracking"] == "H", "it is not off until it has stopped"
    elif how == "stop":
        tracking.daemon.request_stop()
    else:
        tracking.ask(how)
    held.wake()
    if how == "stop":
        tracking.restart()
    tracking.polled()
    legs = [call[2] for call in tracking.calls if call[0] == "input_fold_tip"]
    assert (moved(tracking), tracking.status()["tracking"]) == ({"input_fold"}, None)
    if how == "abort":
        assert (len(legs), "input_fold_tip is at" in tracking.warnings()) == (1, True)
    else:
        assert legs[-1] == pytest.approx(legs[0] + 0.05)
        assert tracking.status()["out_of_place"] == []


def test_a_step_that_has_not_set_off_when_tracking_is_switched_off_never_does(tracking):
    store = tracking.daemon._archive.bench_file
    update = store.update

    def switch_off(**changes):
        if changes["knowledge"].homes:
            tracking.daemon._supervisor.tracker.stop("switched off")
        update(**changes)

    store.update = switch_off
    cool_to(tracking, 3)
    assert (moved(tracking), tracking.status()["tracking"]) == (set(), None)


def test_a_fault_switches_tracking_off_for_good(tracking):
    tracking.simulate(fault={"part": "ifs_m1_tip", "kind": "disconnect"})
    until(lambda: tracking.status()["fault"])
    assert tracking.refusal("track", on=True).code == "fault"
    tracking.simulate(clear_faults=True)
    tracking.do("reset")
    cool_to(tracking, 3)
    assert (moved(tracking), tracking.status()["tracking"]) == (set(), None)


def test_a_model_does_not_outlive_the_response_that_it_was_fitted_with(fitted):
    for axis in ("apodizer_x", "apodizer_y"):
        fitted.simulate(fault={"part": axis, "kind": "reversed"})
    fitted.do("calibrate", sequence="apodizer")
    fitted.align()
    assert fitted.ask("track", on=True)["sequences"] == [PUPIL]
    fitted.polled()
    assert "the model of apodizer no longer holds" in fitted.warnings()


def test_a_run_does_not_make_tracking_believe_a_false_reading(fitted):
    fitted.restart(alignment={"max_rate": {"temperature_c_per_s": 0.01}}).ask("track", on=True)
    fitted.simulate(false_readings={"part": "temperature", "value": 1, "count": 10**6})
    fitted.align(PUPIL, measure_only=True)
    fitted.polled()
    assert moved(fitted) == set()


def test_weather_that_was_tracked_hides_no_knock(tracking):
    cool_to(tracking, 1)
    tracking.simulate(misalign={"seed": 5, "percent": 1})
    tracking.align("apodizer", measure_only=True)
    tracking.polled()
    assert not tracking.row(PUPIL)["tracked"]


def test_it_goes_on_between_the_slow_frames_of_a_live_view(tracking, monkeypatch):
    expose = tracking._expose
    monkeypatch.setattr(tracking, "_expose", lambda camera: time.sleep(0.3) or expose(camera))
    monkeypatch.setattr(live_view, "UNWATCHED_S", 1000)
    tracking.ask("live_view", camera="howfs", exposure_s=0.3)
    until(lambda: not tracking.row(PUPIL)["tracked"])
    tracking.simulate(temperature_c=3)
    until(lambda: tracking.truth(PUPIL) < 0.2)
    assert "input_fold" in moved(tracking)
