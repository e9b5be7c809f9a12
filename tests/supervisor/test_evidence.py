"""What is shown as aligned, and which stored numbers may still move a mirror."""

import random
import time
from datetime import UTC, datetime, timedelta

import pytest

from gpialign_hardware.sim.drivers import SimAxis
from gpialignd.protocol import clock, wire
from tests.support import until

PUPIL = "telescope-pupil"


def calibrated_in(daemon, run):
    steps = daemon.ask("get_run", run_id=run["run_id"])["steps"]
    return "calibration" in {step["purpose"] for step in steps}


def step_clock(monkeypatch, **interval):
    moment = timedelta(**interval)
    monkeypatch.setattr(clock, "utc_now", lambda: wire.utc_text(datetime.now(UTC) + moment))


def test_an_uneventful_restart_and_harmless_edits_cost_nothing(aligned):
    aligned.do("select", selector="source", position="telescope")
    aligned.do("select", selector="shutter", position="open")
    aligned.restart(
        devices={"apodizer_x": {"limits": [-1, 1], "timeout_s": 40}},
        alignment={"sequences": {"apodizer": {"exposure_s": 0.03}, "lyot": {"tolerance": 2}}},
    )
    assert [aligned.state_of(name) for name in (PUPIL, "apodizer")] == ["aligned"] * 2
    assert aligned.ask("health") == {"level": "good", "reasons": []}
    assert aligned.do("apply_set_points")["state"] == "succeeded"
    aligned.simulate(misalign={"seed": 2, "percent": 1})
    assert not calibrated_in(aligned, aligned.align("apodizer"))


@pytest.mark.parametrize("exposure", [0, 1, 4, 7, 11, 10])
@pytest.mark.parametrize("axis", ["apodizer_x", "input_fold_tip"])
def test_an_axis_moved_by_others_during_any_exposure_fails_the_run(aligned, axis, exposure):
    point = aligned.ask("set_points")["current"]["apodizer_stage"]
    if exposure == 10:
        aligned.simulate(misalign={"seed": 2, "percent": 1})
    aligned.during("pupil_viewer", "expose", exposure, move={"part": axis, "by": 0.3})
    error = aligned.do("run", sequence="apodizer")["error"]
    assert (error["code"], axis in error["message"]) == ("setup_changed", True)
    assert aligned.ask("set_points")["current"]["apodizer_stage"] == point
    assert aligned.state_of("apodizer") == "failed"


def test_an_axis_that_loses_its_zero_in_a_run_is_neither_driven_on_nor_sent_back(quick):
    quick.do("move_axis", axis="apodizer_x", to=0.2)
    quick.during("pupil_viewer", "expose", 10, lose_zero=["apodizer_x"])
    quick.before("pupil_viewer", "expose", lambda _: quick.calls.clear(), 10)
    assert quick.do("run", sequence="apodizer")["error"]["code"] == "setup_changed"
    assert "apodizer_x" not in [call[0] for call in quick.calls]


def test_a_jump_between_the_two_legs_of_a_move_stops_it(unstarted):
    daemon = unstarted.start(service={"poll_interval_s": 3600})
    daemon.during("apodizer_x", "position", 3, move={"part": "apodizer_x", "by": 0.5})
    assert daemon.do("move_axis", axis="apodizer_x", to=-0.1)["error"]["code"] == "setup_changed"
    assert len([call for call in daemon.calls if call[0] == "apodizer_x"]) == 1


@pytest.mark.parametrize("mishap", ["lost zero", "there and back", "while down", "stuck", "killed"])
def test_a_mishap_to_an_axis_voids_its_result_and_set_points_until_it_is_aligned(aligned, mishap):
    part = {"part": "apodizer_x"}
    if mishap == "lost zero":
        aligned.simulate(lose_zero=["apodizer_x"])
    elif mishap == "there and back":
        for by in (0.1, -0.1):
            aligned.simulate(move=part | {"by": by})
            aligned.polled()
    elif mishap == "while down":
        aligned.restart(service={"poll_interval_s": 3600}).simulate(lose_zero=["apodizer_x"])
        aligned.restart(service={"poll_interval_s": 0.01})
    elif mishap == "stuck":
        aligned.simulate(fault=part | {"kind": "stuck"})
        aligned.do("move_axis", axis="apodizer_x", by=0.1)
        aligned.simulate(clear_faults=True)
        aligned.do("reset")
    else:
        held = aligned.hold("apodizer_x", "move")
        aligned.send("move_axis", axis="apodizer_x", by=0.1)
        held.reached()
        aligned.kill().start()
        aligned.do("reset")
    for _ in ("now", "after a restart"):
        assert (aligned.state_of("apodizer"), aligned.state_of(PUPIL)) == ("stale", "aligned")
        assert "apodizer: apodizer_x" in aligned.warnings()
        assert aligned.refusal("apply_set_points").code == "stale_set_point"
        assert list(aligned.ask("set_points")["stale"]) == ["apodizer_stage"]
        assert aligned.do("apply_set_points", corrector="input_fold")["state"] == "succeeded"
        aligned.restart()
    aligned.align("apodizer")
    assert (aligned.state_of("apodizer"), aligned.warnings()) == ("aligned", "")
    assert aligned.do("apply_set_points")["state"] == "succeeded"
    aligned.ask("roll_back", corrector="apodizer_stage")
    assert aligned.refusal("apply_set_points").code == "stale_set_point"


def test_a_zero_lost_since_the_last_poll_stops_a_set_point(aligned):
    aligned.restart(service={"poll_interval_s": 3600}).simulate(lose_zero=["apodizer_y"])
    assert aligned.do("apply_set_points")["error"]["code"] == "stale_set_point"
    assert [call for call in aligned.calls if call[0] != "mems"] == []


@pytest.mark.parametrize("command", ["run", "calibrate", "calibrate, slipping once"])
def test_an_axis_that_slips_in_any_run_voids_its_set_points(aligned, command):
    slipping = {"part": "apodizer_x", "kind": "slipping"}
    if command == "run":
        aligned.do("move_axis", axis="apodizer_x", by=0.1)
    if "once" in command:
        aligned.during("pupil_viewer", "expose", 12, fault=slipping)
        aligned.during("pupil_viewer", "expose", 13, clear_faults=True)
    else:
        aligned.simulate(fault=slipping)
    aligned.do(command.split(",")[0], sequence="apodizer")
    assert aligned.state_of("apodizer") != "aligned"
    assert aligned.refusal("apply_set_points", corrector="apodizer_stage").code == "stale_set_point"


@pytest.mark.parametrize(
    ("edit", "key", "calibrates"),
    [
        ({"devices": {"apodizer_x": {"unit": "um"}}}, "devices.apodizer_x.unit", True),
        (
            {"devices": {"pupil_viewer": {"options": {"part": "howfs"}}}},
            "devices.pupil_viewer.options",
            True,
        ),
        (
            {
                "alignment": {
                    "correctors": {"apodizer_stage": {"axes": ["apodizer_y", "apodizer_x"]}}
                }
            },
            "apodizer_stage.axes",
            True,
        ),
        (
            {"alignment": {"modes": {"H": {"setup": {"apodizer_wheel": "APOD_J"}}}}},
            "modes.H.setup",
            False,
        ),
        (
            {"alignment": {"sequences": {"apodizer": {"setup": {"filter_wheel": "J"}}}}},
            "apodizer.setup",
            False,
        ),
        ({"devices": {"mems": {"pupil_center": [34.5, 32.5]}}}, "mems.pupil_center", False),
    ],
)
def test_stored_numbers_do_not_outlive_the_settings_that_gave_them_meaning(
    aligned, edit, key, calibrates
):
    original = aligned.config
    aligned.restart(**edit)
    assert key in aligned.row("apodizer")["why"]
    assert key in str(aligned.refusal("apply_set_points", corrector="apodizer_stage"))
    aligned.config = original
    assert aligned.restart().state_of("apodizer") == "aligned"
    aligned.restart(**edit).simulate(misalign={"seed": 2, "percent": 1})
    assert calibrated_in(aligned, aligned.align("apodizer")) == calibrates


def test_a_tighter_tolerance_judges_the_old_result_again(aligned):
    aligned.do("move_axis", axis="apodizer_x", by=0.02)
    aligned.align("apodizer", measure_only=True)
    assert aligned.state_of("apodizer") == "aligned"
    aligned.restart(alignment={"sequences": {"apodizer": {"tolerance": 0.1}}})
    assert aligned.state_of("apodizer") == "misaligned"


def test_a_new_frame_size_fails_runs_with_typed_pixels_until_it_is_acknowledged(aligned):
    cropped = {"part": "ao_wfs", "kind": "cropped"}
    for command in ("run", "calibrate"):
        aligned.restart().simulate(fault=cropped)
        error = aligned.do(command, sequence=PUPIL)["error"]
        assert error["code"] == "frame_size"
        assert "15x16 and not 16x16, the size for which wfs" in error["message"]
    aligned.restart(devices={"ao_wfs": {"frame_size": [15, 16]}})
    assert aligned.do("run", sequence=PUPIL)["error"]["code"] == "frame_size"
    aligned.simulate(fault=cropped, misalign={"seed": 2, "percent": 1})
    assert calibrated_in(aligned, aligned.align(PUPIL))


def test_a_new_frame_size_in_any_exposure_makes_the_result_stale(aligned):
    aligned.simulate(fault={"part": "pupil_viewer", "kind": "cropped"})
    aligned.do("expose", camera="pupil_viewer", exposure_s=0.01)
    assert "from 16x16 to 15x16" in aligned.restart().row("apodizer")["why"]
    aligned.simulate(fault={"part": "pupil_viewer", "kind": "cropped"})
    aligned.align("apodizer")
    assert aligned.state_of("apodizer") == "aligned"


@pytest.mark.parametrize(
    ("wheel", "position"),
    [("apodizer_wheel", "CLEAR"), ("lyot_wheel", "080m12_10"), ("fpm_wheel", None)],
)
def test_aligned_needs_the_very_masks_that_were_measured(aligned, wheel, position):
    own = aligned.simulate()["selectors"][wheel]
    aligned.simulate(select={"part": wheel, "position": position})
    assert aligned.state_of("apodizer") == "stale"
    assert (position or "between positions") in aligned.row("apodizer")["why"]
    if position:  # A run leaves the wheel as it found it.
        aligned.align("apodizer", measure_only=True)
        assert aligned.state_of("apodizer") == "stale"
    aligned.simulate(select={"part": wheel, "position": own})
    assert aligned.state_of("apodizer") == "aligned"


def test_a_mask_that_no_mode_names_must_stay_as_it_was_measured(unstarted):
    unstarted.config = unstarted.config | {
        "alignment": unstarted.config["alignment"] | {"modes": {"any": {}}}
    }
    daemon = unstarted.start()
    daemon.align("apodizer")
    assert "fpm_wheel was measured at SCIENCE" in daemon.row("apodizer")["why"]
    daemon.do("select", selector="fpm_wheel", position="SCIENCE")
    daemon.do("select", selector="lyot_wheel", position="Open")
    assert daemon.state_of("apodizer") == "aligned"
    daemon.do("select", selector="apodizer_wheel", position="APOD_J")
    assert daemon.state_of("apodizer") == "stale"
    daemon.during(
        "pupil_viewer", "expose", 1, select={"part": "apodizer_wheel", "position": "APOD_Y"}
    )
    assert daemon.do("run", sequence="apodizer")["error"]["code"] == "setup_changed"
    assert daemon.simulate()["selectors"]["apodizer_wheel"] == "APOD_Y"


@pytest.mark.parametrize("seen_by", ["run", "measure", "calibrate", "a restart", "a nudge first"])
def test_a_knock_seen_on_one_alignment_casts_doubt_on_the_others(aligned, seen_by):
    aligned.simulate(misalign={"seed": 5, "percent": 2})
    if seen_by == "a restart":
        aligned.restart()
    if seen_by == "a nudge first":
        aligned.do("move_axis", axis="input_fold_tip", by=0.3)
    if seen_by == "calibrate":
        aligned.do("calibrate", sequence=PUPIL)
    else:
        aligned.align(PUPIL, measure_only=seen_by == "measure")
    assert aligned.restart().state_of("apodizer") == "stale"
    assert "apodizer: telescope-pupil has jumped" in aligned.warnings()
    aligned.align(PUPIL)
    aligned.align("apodizer")
    assert [aligned.state_of(name) for name in (PUPIL, "apodizer")] == ["aligned"] * 2


def test_a_knock_inside_one_tolerance_counts_if_another_tolerance_is_tighter(aligned):
    aligned.align("lyot")
    aligned.simulate(misalign={"seed": 5, "percent": 0.8})
    assert aligned.align("lyot", measure_only=True)["alignments"][0]["within_tolerance"]
    assert aligned.state_of("apodizer") == "stale"


@pytest.mark.parametrize("exposure", [2, 6], ids=["between two sets", "after a correction"])
def test_a_knock_in_the_middle_of_a_run_counts_too(aligned, exposure):
    aligned.do("move_axis", axis="input_fold_tip", by=0.3)
    aligned.during("ao_wfs", "expose", exposure, misalign={"seed": 5, "percent": 1})
    aligned.do("run", sequence=PUPIL)
    assert aligned.state_of("apodizer") == "stale"


@pytest.mark.parametrize("cause", ["nudge", "weather", "another mode", "an outside move"])
def test_a_change_that_has_a_known_cause_casts_no_doubt_on_the_others(aligned, cause):
    if cause == "nudge":
        aligned.do("move_axis", axis="apodizer_x", by=0.2)
    elif cause == "weather":
        aligned.simulate(temperature_c=4)
    elif cause == "an outside move":
        aligned.simulate(move={"part": "apodizer_x", "by": 0.2})
    run = aligned.align("apodizer", mode="K1" if cause == "another mode" else "H")
    assert run["alignments"][0]["initial"] > 0.15
    aligned.simulate(temperature_c=10)
    assert aligned.state_of(PUPIL) == "aligned"


def test_a_result_near_its_tolerance_goes_stale_sooner(aligned):
    aligned.do("move_axis", axis="apodizer_x", by=0.022)
    aligned.align("apodizer", measure_only=True)
    aligned.simulate(temperature_c=9)
    assert (aligned.state_of("apodizer"), aligned.state_of(PUPIL)) == ("stale", "aligned")


@pytest.mark.parametrize(("hours", "words"), [(-1, "in the future"), (25, "more than 24 h")])
def test_a_result_from_the_future_or_from_yesterday_is_stale(aligned, monkeypatch, hours, words):
    step_clock(monkeypatch, hours=hours)
    assert words in aligned.row("apodizer")["why"]


def test_setting_the_clock_back_does_not_make_a_result_younger(aligned, monkeypatch):
    uptime_s = time.clock_gettime
    monkeypatch.setattr(time, "clock_gettime", lambda which: uptime_s(which) + 25 * 3600)
    assert "more than 24 h" in aligned.row("apodizer")["why"]


def test_a_paused_run_still_watches_the_bench(aligned):
    held = aligned.hold("ao_wfs", "expose")
    aligned.send("run", sequence=PUPIL)
    held.reached()
    aligned.ask("pause")
    held.wake()
    until(lambda: aligned.status()["state"] == "paused")
    assert aligned.row("apodizer")["state"] == "aligned"
    aligned.simulate(move={"part": "apodizer_x", "by": 0.1})
    assert aligned.state_of("apodizer") == "stale"


def test_a_measurement_out_of_tolerance_survives_a_kill_later_in_its_run(aligned):
    aligned.simulate(misalign={"seed": 5, "percent": 2})
    held = aligned.hold("pupil_viewer", "expose")
    aligned.send("run", sequence="all", measure_only=True)
    held.reached()
    aligned.kill().start().do("put_back")
    assert (aligned.state_of(PUPIL), aligned.state_of("apodizer")) == ("misaligned", "stale")


@pytest.mark.parametrize("how", ["stop", "kill", "clock step"])
def test_the_lease_runs_its_term_through_a_restart(quick, monkeypatch, how):
    terms = quick.ask("take_control", duration_s=300)
    if how == "clock step":
        step_clock(monkeypatch, hours=1)
    quick.kill().start() if how == "kill" else quick.restart()
    assert quick.status()["control"] == terms
    quick.client.name = "another"
    assert quick.refusal("flatten").code == "no_control"
    quick.client.name = "tester"
    quick.ask("release_control")
    assert quick.restart().status()["control"] is None


def test_a_lease_ends_though_the_machine_came_back_with_its_clock_set_back(quick, monkeypatch):
    quick.ask("take_control", duration_s=1)
    monkeypatch.setattr(clock, "_boot_id", lambda: "another boot")
    step_clock(monkeypatch, days=-30)
    quick.restart()
    until(lambda: quick.status()["control"] is None, patience_s=10)


def test_noisy_encoders_make_nothing_stale(unstarted, monkeypatch):
    position, chance = SimAxis.position, random.Random(1)
    monkeypatch.setattr(SimAxis, "position", lambda it: position(it) + chance.uniform(-7e-4, 7e-4))
    daemon = unstarted.start()
    daemon.align()
    assert {daemon.state_of("apodizer") for _ in range(30)} == {"aligned"}
    for _ in range(5):
        daemon.do("calibrate", sequence="apodizer")
        assert daemon.status()["out_of_place"] == []


@pytest.mark.parametrize(("sequence", "mode"), [("apodizer", "H"), (PUPIL, "Y")])
def test_a_visit_to_another_mode_hides_no_knock(aligned, sequence, mode):
    aligned.align("lyot")
    aligned.align("apodizer", mode="Y", measure_only=True)
    aligned.restart().simulate(misalign={"seed": 5, "percent": 3})
    aligned.align(sequence, mode=mode)
    assert aligned.state_of("lyot") == "stale"


def test_a_calibration_that_finds_another_response_voids_the_set_points(aligned):
    aligned.do("calibrate", sequence="apodizer")
    assert aligned.ask("set_points")["stale"] == {}
    aligned.simulate(fault={"part": "apodizer_x", "kind": "reversed"})
    aligned.do("calibrate", sequence="apodizer")
    assert "no longer moves the image" in aligned.ask("set_points")["stale"]["apodizer_stage"]


def test_the_bench_is_watched_during_a_long_exposure(aligned):
    held = aligned.hold("howfs", "expose")
    aligned.send("expose", camera="howfs", exposure_s=0.01)
    held.reached()
    aligned.simulate(select={"part": "apodizer_wheel", "position": "CLEAR"})
    until(lambda: aligned.row("apodizer")["state"] == "stale", patience_s=10)


def test_a_new_frame_size_is_refused_by_a_sequence_that_has_never_run(aligned):
    aligned.simulate(fault={"part": "ao_wfs", "kind": "cropped"})
    assert aligned.do("run", sequence="ao-wfs")["error"]["code"] == "frame_size"


def test_a_row_is_judged_by_the_tolerance_that_it_shows(aligned):
    aligned.restart(alignment={"sequences": {"apodizer-howfs": {"tolerance": 1}}})
    aligned.do("move_axis", axis="apodizer_x", by=0.07)
    assert aligned.align("apodizer-howfs", measure_only=True)["alignments"][0]["within_tolerance"]
    assert aligned.state_of("apodizer") == "misaligned"


def test_a_stream_of_short_jobs_does_not_keep_the_bench_from_being_read(aligned):
    aligned.restart(service={"poll_interval_s": 0.5})
    aligned.simulate(select={"part": "apodizer_wheel", "position": "CLEAR"})
    until(lambda: aligned.do("flatten") and aligned.row("apodizer")["state"] == "stale", 10)


def test_weather_that_no_poll_has_seen_yet_is_no_knock(aligned):
    aligned.restart(service={"poll_interval_s": 3600}).simulate(temperature_c=4)
    assert aligned.align("apodizer")["alignments"][0]["initial"] > 0.25
    assert "jumped by" not in aligned.warnings()
