"""Nothing moves after an abort, a park or a reset, and no state is claimed that was not reached."""

import threading

import numpy as np
import pytest

from gpialignd.errors import GpialignError
from tests.support import until

SHORT = {"timeout_s": 0.3}


def commands_to(daemon, part):
    return [call[2:] for call in daemon.calls if call[0] == part]


def displaced(daemon):
    return {each["device"]: each["belongs_at"] for each in daemon.status()["out_of_place"]}


def where(daemon):
    truth = daemon.simulate()
    return truth["selectors"], pytest.approx(truth["axes"], abs=1e-9)


@pytest.mark.parametrize("revoked_by", ["deadline", "abort"])
def test_a_read_that_wakes_late_starts_no_selection(unstarted, revoked_by):
    devices = {"shutter": SHORT} if revoked_by == "deadline" else {}
    daemon = unstarted.start(devices=devices, service={"poll_interval_s": 3600})
    held = daemon.hold("shutter", "selected", skip=1)
    run_id = daemon.send("select", selector="shutter", position="open")
    held.reached()
    if revoked_by == "abort":
        daemon.client.abort()
    assert daemon.client.wait(run_id)["state"] != "succeeded"
    held.wake()
    assert daemon.do("reset")["state"] == "succeeded"
    assert commands_to(daemon, "shutter") == []


@pytest.mark.parametrize(
    ("part", "method", "command", "args"),
    [
        ("apodizer_x", "move", "move_axis", {"axis": "apodizer_x", "to": 0.1}),
        ("lyot_wheel", "select", "select", {"selector": "lyot_wheel", "position": "Open"}),
        ("mems", "write", "poke", {"actuators": [[30, 40]], "surface_um": 0.1}),
    ],
)
def test_nothing_is_ready_or_parked_while_a_late_command_may_land(
    unstarted, part, method, command, args
):
    daemon = unstarted.start(devices={part: SHORT})
    held = daemon.hold(part, method)
    assert daemon.do(command, **args)["error"]["code"] == "device_fault"
    assert "may yet move" in daemon.do("reset")["error"]["message"]
    assert "may yet move" in daemon.do("park")["error"]["message"]
    assert daemon.status()["state"] == "fault"
    assert daemon.status()["dm"]["poked"] == (part == "mems")
    held.wake()
    until(lambda: daemon.do("reset")["state"] == "succeeded")
    assert (daemon.status()["state"], daemon.simulate()["dm_peak_um"]) == ("parked", 0)


def test_an_abort_is_not_over_until_the_move_that_it_interrupts_is(quick):
    held = quick.hold("apodizer_x", "move")
    run_id = quick.send("move_axis", axis="apodizer_x", to=0.1)
    held.reached()
    quick.client.abort()
    assert quick.client.wait(run_id, 0.2)["state"] == "running"
    held.wake()
    assert quick.client.wait(run_id)["state"] == "aborted"
    assert displaced(quick) == {"apodizer_x": 0}
    assert quick.do("put_back")["state"] == "succeeded"
    assert (displaced(quick), quick.simulate()["axes"]["apodizer_x"]) == ({}, 0)


def test_a_move_that_ignores_an_abort_is_a_fault(unstarted):
    daemon = unstarted.start(devices={"lyot_wheel": SHORT}, service={"poll_interval_s": 3600})
    held = daemon.hold("lyot_wheel", "select")
    run_id = daemon.send("select", selector="lyot_wheel", position="Open")
    held.reached()
    daemon.client.abort()
    assert daemon.client.wait(run_id)["error"]["code"] == "device_fault"


def test_an_abort_flattens_the_dm_while_the_run_is_still_held_up(quick):
    quick.do("poke", actuators=[[30, 40]], surface_um=0.1, duration_s=300)
    held = quick.hold("apodizer_x", "move")
    quick.send("move_axis", axis="apodizer_x", to=0.1)
    held.reached()
    quick.client.abort()
    until(lambda: quick.simulate()["dm_peak_um"] == 0, patience_s=5)
    assert quick.status()["state"] == "running"


def test_an_abort_voids_a_command_that_arrived_before_it_and_was_still_being_recorded(
    quick, monkeypatch
):
    database, recording, go_on = (
        quick.daemon._archive.database,
        threading.Event(),
        threading.Event(),
    )
    write = database.write

    def slow_write(*writes, **how):
        if how.get("now_or_never") and writes[-1].table == "requests":
            recording.set()
            go_on.wait()
        return write(*writes, **how)

    monkeypatch.setattr(database, "write", slow_write)
    answers = []
    with type(quick.client)(quick.endpoint, timeout_s=30) as other:
        asking = threading.Thread(target=lambda: answers.append(other.run("apodizer")))
        asking.start()
        assert recording.wait(30)
        quick.client.abort()
        go_on.set()
        asking.join()
    assert quick.client.wait(answers[0])["state"] == "aborted"
    assert [call for call in quick.calls if call[0] != "mems"] == []


@pytest.mark.parametrize(("blocker", "code"), [("park", "parked"), ("fault", "fault")])
def test_a_fault_or_a_park_stops_the_jobs_that_wait_behind_it(quick, blocker, code):
    held = quick.hold("ao_wfs", "expose")
    quick.send("run", sequence="telescope-pupil", measure_only=True)
    held.reached()
    if blocker == "park":
        quick.send("park")
    else:
        quick.simulate(fault={"part": "ao_wfs", "kind": "disconnect"})
    waiting = quick.send("run", sequence="apodizer")
    held.wake()
    assert quick.client.wait(waiting)["error"]["code"] == code
    assert commands_to(quick, "apodizer_x") == commands_to(quick, "fpm_wheel") == []


def test_a_park_that_fails_is_never_shown_as_parked_and_is_remembered(quick):
    quick.do("select", selector="shutter", position="open")
    quick.simulate(fault={"part": "shutter", "kind": "stuck"})
    assert quick.do("park")["state"] == "failed"
    assert quick.restart().status()["fault"]["code"] == "not_parked"
    assert quick.do("reset")["state"] == "succeeded"
    assert (quick.status()["state"], displaced(quick)) == ("idle", {"shutter": "closed"})
    assert quick.restart().status()["state"] == "idle"


@pytest.mark.parametrize("what", ["shutter", "mems"])
def test_a_parked_bench_that_somebody_disturbs_is_parked_no_longer(quick, what):
    quick.do("park")
    assert quick.restart().status()["state"] == "parked"
    if what == "shutter":
        quick.simulate(select={"part": "shutter", "position": "open"})
    else:
        quick.before("mems", "read", lambda bench: bench.write_dm(np.full((64, 64), 0.1)))
    fault = until(lambda: quick.status()["fault"])
    assert (fault["code"], what in fault["message"]) == ("not_parked", True)
    until(lambda: quick.simulate()["dm_peak_um"] == 0)
    quick.do("park")
    quick.do("reset")
    assert quick.status()["state"] == "parked"
    quick.do("init")
    assert quick.restart().status()["state"] == "idle"


def test_what_a_killed_run_left_is_reported_through_restarts_and_runs_until_put_back(quick):
    quick.do("calibrate", sequence="apodizer", mode="K1")
    quick.do("select", selector="shutter", position="open")
    found = where(quick)
    held = quick.hold("pupil_viewer", "expose", skip=7)
    run_id = quick.send("run", sequence="apodizer", mode="K1")
    held.reached()
    quick.kill().start()
    left = displaced(quick)
    assert {"apodizer_x", "apodizer_y", "apodizer_wheel", "fpm_wheel"} <= left.keys()
    assert quick.status()["interrupted"] == run_id
    quick.do("reset")
    quick.align("telescope-pupil", measure_only=True, mode="H")
    assert displaced(quick.restart()) == left
    assert "fpm_wheel is at SCIENCE and belongs at FPM_H" in quick.warnings()
    assert quick.do("put_back")["state"] == "succeeded"
    assert (where(quick)[0], quick.simulate()["axes"]) == found
    assert "put-back" not in quick.restart().warnings()


def test_what_is_deliberately_moved_or_parked_is_not_put_back(quick):
    quick.do("select", selector="source", position="telescope")
    held = quick.hold("pupil_viewer", "expose", skip=1)
    quick.send("run", sequence="apodizer")
    held.reached()
    quick.kill().start()
    quick.do("select", selector="lyot_wheel", position="Blank")
    quick.do("park")
    assert quick.refusal("put_back").code == "parked"
    quick.do("init")
    assert displaced(quick) == {"fpm_wheel": "FPM_H"}
    quick.do("put_back")
    assert {"source": "off", "lyot_wheel": "Blank"}.items() <= where(quick)[0].items()
    assert quick.status()["interrupted"] is None


@pytest.mark.parametrize("mishap", ["lost zero", "new unit"])
def test_an_axis_is_not_put_back_by_a_number_that_has_lost_its_meaning(quick, mishap):
    quick.do("move_axis", axis="apodizer_x", to=0.2)
    held = quick.hold("pupil_viewer", "expose", skip=10)
    quick.send("run", sequence="apodizer")
    held.reached()
    quick.kill()
    quick.start(devices={"apodizer_x": {"unit": "inch"}} if mishap == "new unit" else {})
    if mishap == "lost zero":
        assert "apodizer_x" in displaced(quick)
        quick.simulate(lose_zero=["apodizer_x"])
    quick.calls.clear()
    assert quick.do("put_back")["state"] == "succeeded"
    assert commands_to(quick, "apodizer_x") == []


def test_a_set_up_that_a_fault_strands_can_be_put_back_after_the_reset(quick):
    found = where(quick)
    quick.during("pupil_viewer", "expose", skip=1, fault={"part": "fpm_wheel", "kind": "stuck"})
    assert quick.do("run", sequence="apodizer", measure_only=True)["state"] == "failed"
    assert (displaced(quick), where(quick)[0]["shutter"]) == ({"fpm_wheel": "FPM_H"}, "closed")
    quick.simulate(clear_faults=True)
    quick.do("reset")
    quick.do("put_back")
    assert (where(quick)[0], quick.simulate()["axes"]) == found


def test_a_stop_that_runs_out_of_time_leaves_a_record(quick, monkeypatch):
    monkeypatch.setattr("gpialignd.service.daemon.CLEAN_UP_S", 0.1)
    held = quick.hold("fpm_wheel", "select", skip=1)
    run_id = quick.send("run", sequence="apodizer", measure_only=True)
    held.reached()
    quick.stop()
    quick.kill().start()
    assert "before it had put everything back" in quick.client.wait(run_id)["error"]["message"]
    assert displaced(quick) == {"fpm_wheel": "FPM_H"}


@pytest.mark.parametrize("skip", range(1, 7))
def test_an_abort_at_any_gauge_reading_leaves_the_row_true(unstarted, skip):
    daemon = unstarted.start(service={"poll_interval_s": 3600})
    daemon.do("calibrate", sequence="telescope-pupil")
    daemon.simulate(misalign={"seed": 1, "percent": 3})
    found, held = where(daemon), daemon.hold("temperature", "read", skip)
    run_id = daemon.send("run", sequence="telescope-pupil")
    held.reached()
    daemon.client.abort()
    held.wake()
    assert daemon.client.wait(run_id)["state"] == "aborted"
    assert (where(daemon)[0], daemon.simulate()["axes"]) == found
    assert daemon.row("telescope-pupil")["state"] != "aligned"


def test_a_kill_during_all_keeps_the_set_points_of_what_was_finished(quick):
    held = quick.hold("pupil_viewer", "expose")
    run_id = quick.send("run", sequence="all")
    held.reached()
    quick.kill().start()
    assert quick.ask("set_points")["current"]["input_fold"]["run_id"] == run_id
    assert "input_fold_tip" not in displaced(quick)


def test_an_alignment_that_the_check_finds_undone_loses_its_set_point(quick):
    quick.during("pupil_viewer", "expose", misalign={"seed": 3, "percent": 3})
    assert quick.do("run", sequence="all")["error"]["code"] == "undone"
    current = quick.ask("set_points")["current"]
    assert (current["input_fold"], bool(current["apodizer_stage"])) == (None, True)


def test_a_kill_just_after_a_request_is_stored_leaves_a_run_for_the_retry_to_name(
    quick, monkeypatch
):
    def die(job, voided_by):
        quick.kill()
        raise GpialignError("killed")

    monkeypatch.setattr(quick.daemon._supervisor, "submit", die)
    nudge = "move_axis", {"axis": "apodizer_x", "by": 0.1}
    with pytest.raises(GpialignError, match="killed"):
        quick.client.request(*nudge, request_id="once")
    again = quick.start().client.request(*nudge, request_id="once")
    assert again["repeated"]
    assert quick.client.wait(again["run_id"])["state"] == "interrupted"
    assert commands_to(quick, "apodizer_x") == []


@pytest.mark.parametrize("exposure", [0, 8, 10])
def test_drift_during_a_pause_is_not_blamed_on_the_corrector(quick, exposure):
    quick.do("calibrate", sequence="ao-wfs")
    quick.simulate(misalign={"seed": 4, "percent": 4})
    held = quick.hold("ao_wfs", "expose", skip=exposure)
    run_id = quick.send("run", sequence="ao-wfs")
    held.reached()
    quick.ask("pause")
    held.wake()
    until(lambda: quick.status()["state"] == "paused")
    star = quick.simulate(temperature_c=4)["misalignment"]["star"]
    quick.ask("resume")
    assert quick.client.wait(run_id)["error"] is None
    assert quick.simulate()["misalignment"]["star"] == pytest.approx(star, abs=0.05)


def test_an_axis_stranded_by_a_dropped_connection_is_out_of_place(quick):
    def stop_halfway(bench):
        bench.move("apodizer_x", 0.1)
        bench.control({"fault": {"part": "apodizer_x", "kind": "disconnect"}})

    quick.before("apodizer_x", "move", stop_halfway)
    quick.do("move_axis", axis="apodizer_x", to=0.2)
    assert displaced(quick) == {"apodizer_x": 0}
    quick.simulate(clear_faults=True)
    quick.do("reset")
    quick.do("put_back")
    assert quick.simulate()["axes"]["apodizer_x"] == 0


def test_a_zero_lost_in_a_failed_move_is_not_taken_for_a_stop_on_the_way(quick):
    quick.do("move_axis", axis="input_fold_tip", to=-0.8)
    down = {"part": "input_fold_tip", "kind": "disconnect"}
    quick.during("input_fold_tip", "move", lose_zero=["input_fold_tip"], fault=down)
    quick.do("move_axis", axis="input_fold_tip", to=0.8)
    quick.simulate(clear_faults=True)
    quick.do("reset")
    assert displaced(quick) == {}


def test_a_selection_that_lands_between_two_resets_is_out_of_place(unstarted):
    daemon = unstarted.start(devices={"shutter": SHORT})
    held = daemon.hold("shutter", "select")
    daemon.do("select", selector="shutter", position="open")
    daemon.do("reset")
    held.wake()
    until(lambda: daemon.simulate()["selectors"]["shutter"] != "closed")
    until(lambda: daemon.do("reset")["state"] == "succeeded")
    assert displaced(daemon) == {"shutter": "closed"}


def test_a_shutter_that_a_run_finds_ajar_is_left_closed(quick):
    quick.simulate(select={"part": "shutter", "position": None})
    quick.align("telescope-pupil")
    assert where(quick)[0]["shutter"] == "closed"


@pytest.mark.parametrize(("part", "method"), [("temperature", "read"), ("ao_m1_tip", "position")])
def test_a_poll_that_hangs_does_not_hold_up_a_park(quick, part, method):
    quick.hold(part, method).reached()
    assert quick.client.wait(quick.send("park"), 20)["state"] == "succeeded"


def test_a_set_point_cannot_be_rolled_back_while_its_run_may_store_it_again(aligned):
    held = aligned.hold("pupil_viewer", "expose")
    aligned.send("run", sequence="all")
    held.reached()
    assert aligned.refusal("roll_back", corrector="input_fold").code == "busy"


def test_an_axis_is_out_of_place_from_one_readback_tolerance_on(quick):
    memory = quick.daemon._supervisor._bench.memory
    homes = {"apodizer_x": 0.0015, "apodizer_y": 0.0005}
    quick.before("temperature", "read", lambda _: memory.note_homes(homes))
    quick.polled()
    assert displaced(quick) == {"apodizer_x": 0.0015}
