"""What the daemon refuses up front, and what it stops when things go wrong."""

import threading
from concurrent.futures import Future
from datetime import timedelta

import pytest

from gpialignd.client import Client
from gpialignd.errors import GpialignError, Refused
from gpialignd.protocol.requests import parse_request
from tests.support import refusal, until

NUDGE = {"axis": "apodizer_x", "by": 0.1}
POKE = {"actuators": [[30, 40]], "surface_um": 0.1, "duration_s": 300}


def busy(daemon):
    """Start a job that stays in its exposure until it is woken."""
    held = daemon.hold("howfs", "expose")
    run_id = daemon.send("expose", camera="howfs", exposure_s=0.01)
    held.reached()
    return held, run_id


def test_an_unsafe_or_senseless_command_is_refused_before_it_is_queued(unpolled):
    for code, command, args in [
        ("limit", "move_axis", {"axis": "ao_m1_tip", "by": 5}),
        ("bad_request", "move_axis", {"axis": "mems", "to": 0}),
        ("limit", "poke", POKE | {"surface_um": 0.31}),
        ("limit", "poke", POKE | {"actuators": [[-1, 30]]}),
        ("limit", "poke", POKE | {"actuators": [[30, -1]]}),
        ("refused", "select", {"selector": "lyot_wheel", "position": "ajar"}),
        ("limit", "expose", {"camera": "howfs", "exposure_s": 1e4}),
        ("no_set_point", "apply_set_points", {}),
        ("too_few_points", "fit_drift", {}),
        ("no_model", "track", {"on": True}),
        ("not_running", "pause", {}),
        ("unknown_run", "abort", {"run_id": "none"}),
    ]:
        assert unpolled.refusal(command, **args).code == code, (command, args)
    assert unpolled.ask("history")["runs"] == []


def test_a_small_nudge_past_the_end_of_the_travel_is_refused(unstarted):
    daemon = unstarted.start(devices={"apodizer_x": {"max_manual_move": 2}})
    assert daemon.refusal("move_axis", axis="apodizer_x", to=1.15).code == "limit"


def test_a_run_that_names_a_position_which_a_wheel_lacks_is_refused(unstarted):
    daemon = unstarted.start(alignment={"modes": {"J": {"setup": {"fpm_wheel": "ajar"}}}})
    assert "no position 'ajar'" in str(daemon.refusal("run", sequence="all", mode="J"))


def test_a_busy_daemon_queues_a_few_runs_and_refuses_the_rest(unpolled):
    unpolled.daemon._supervisor._max_queued = 1
    held, _ = busy(unpolled)
    assert unpolled.refusal("move_axis", **NUDGE).code == "busy"
    assert unpolled.refusal("pause").code == "not_running"
    unpolled.send("run", sequence="apodizer")
    assert unpolled.refusal("run", sequence="apodizer").code == "queue_full"
    unpolled.client.abort()
    held.wake()


def test_aborting_one_run_leaves_the_others_and_the_poke_alone(unpolled):
    ended = unpolled.do("poke", **POKE)["run_id"]
    held, running = busy(unpolled)
    waiting = unpolled.send("run", sequence="apodizer")
    assert unpolled.client.abort(ended) == {"aborted": []}
    assert unpolled.client.abort(waiting) == {"aborted": [waiting]}
    held.wake()
    states = [unpolled.client.wait(each)["state"] for each in (running, waiting)]
    assert (states, unpolled.status()["dm"]["poked"]) == (["succeeded", "aborted"], True)
    unpolled.client.abort()
    until(lambda: unpolled.simulate()["dm_peak_um"] == 0)


def test_validating_does_nothing_and_is_never_taken_for_a_repeat(unpolled):
    def ask(**how):
        return unpolled.client.request("move_axis", NUDGE, request_id="same", **how)

    assert ask(validate_only=True) == {"valid": True}
    unpolled.client.wait(ask()["run_id"])
    assert ask(validate_only=True) == {"valid": True}
    assert ask()["repeated"]
    assert unpolled.simulate()["axes"]["apodizer_x"] == pytest.approx(0.1)


def test_an_id_serves_only_its_own_request_and_not_for_ever(unpolled, monkeypatch):
    client = unpolled.client
    client.wait(client.request("flatten", request_id="twice")["run_id"])
    with pytest.raises(GpialignError, match="already used"):
        client.request("move_axis", NUDGE, request_id="twice")
    monkeypatch.setattr("gpialignd.server.repeats._LONGEST_RETRY", timedelta(hours=-1))
    with pytest.raises(GpialignError, match="already used"):
        client.request("flatten", request_id="twice")


def test_only_what_restores_the_bench_goes_on_while_its_file_cannot_be_written(
    unpolled, monkeypatch
):
    def full(path, content):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("gpialignd.archive.bench_file.replace_file", full)
        unpolled.ask("take_control")
        assert unpolled.refusal("move_axis", **NUDGE).code == "archive_full"
        assert unpolled.do("flatten")["state"] == "succeeded"
    assert unpolled.do("move_axis", **NUDGE)["state"] == "succeeded"


def test_the_lease_keeps_others_out_until_it_is_released_but_anybody_can_abort(unpolled):
    with Client(unpolled.endpoint, name="other", timeout_s=30) as other:
        unpolled.ask("take_control", duration_s=600)
        assert refusal(other, "flatten").code == "no_control"
        assert other.abort() == {"aborted": []}
        unpolled.ask("release_control")
        assert other.request("take_control")["owner"] == "other"


def test_control_cannot_be_taken_without_a_name(unpolled):
    unpolled.client.name = None
    assert unpolled.refusal("take_control").code == "bad_request"


def test_an_observers_key_changes_nothing(unpolled):
    dispatcher = unpolled.daemon._server._dispatcher
    dispatcher._key_names, dispatcher._observers = {"key": "guest"}, {"guest"}
    with pytest.raises(Refused, match="an observer may not abort"):
        dispatcher.handle(parse_request({"id": 1, "command": "abort"}), "key", lambda: None)


def test_a_bench_that_is_not_simulated_cannot_be_told_to_pretend(unpolled):
    unpolled.daemon._server._dispatcher._planners["simulate"].__self__._simulators = ()
    assert "not simulated" in str(unpolled.refusal("simulate"))


def test_abort_does_not_wait_behind_a_change_that_is_held_up(unpolled):
    go_on = threading.Event()
    _, run_id = busy(unpolled)
    unpolled.daemon._server._dispatcher._changer.submit(go_on.wait)
    try:
        assert unpolled.client.abort(run_id) == {"aborted": [run_id]}
        assert unpolled.simulate()["dm_peak_um"] == 0
    finally:
        go_on.set()


def test_a_daemon_that_is_stopping_aborts_its_work_and_takes_no_more(unpolled):
    supervisor = unpolled.daemon._supervisor
    busy(unpolled)
    (job,) = supervisor.queue.jobs
    supervisor.request_stop()
    assert job.ended.result(30).state == "aborted"
    with pytest.raises(Refused, match="stopping"):
        supervisor.check("flatten")


@pytest.mark.parametrize("cause", ["device_fault", "internal"])
def test_a_fault_or_a_bug_takes_the_poke_off_and_refuses_work(unpolled, monkeypatch, cause):
    unpolled.do("poke", **POKE)
    if cause == "internal":
        monkeypatch.setattr("gpialignd.alignment.control.open_loop.move_one_axis", lambda *_: 1 / 0)
    else:
        unpolled.simulate(fault={"part": "apodizer_x", "kind": "disconnect"})
    assert unpolled.do("move_axis", **NUDGE)["error"]["code"] == cause
    assert unpolled.refusal("move_axis", **NUDGE).code == "fault"
    until(lambda: unpolled.simulate()["dm_peak_um"] == 0)


def test_park_takes_a_poke_off_and_is_verified_before_it_succeeds(unpolled):
    unpolled.do("poke", **POKE)
    assert unpolled.do("park")["state"] == "succeeded"
    assert (unpolled.status()["state"], unpolled.simulate()["dm_peak_um"]) == ("parked", 0)
    assert unpolled.restart().status()["state"] == "parked"


def test_a_reset_that_cannot_verify_the_park_for_a_dead_device_keeps_the_park(unpolled):
    unpolled.do("park")
    unpolled.during("shutter", "selected", skip=1, fault={"part": "shutter", "kind": "disconnect"})
    assert unpolled.do("reset")["state"] == "failed"
    unpolled.simulate(clear_faults=True)
    unpolled.do("reset")
    assert unpolled.status()["state"] == "parked"


def test_a_run_begins_by_taking_off_a_poke(unpolled):
    peaks = []
    unpolled.do("poke", **POKE)
    unpolled.before("ao_wfs", "expose", lambda it: peaks.append(it.control({})["dm_peak_um"]))
    unpolled.align("telescope-pupil", measure_only=True)
    assert peaks == [0]


def test_a_poke_takes_itself_off(unpolled):
    assert unpolled.do("poke", **POKE | {"duration_s": 0.01})["state"] == "succeeded"
    until(lambda: unpolled.simulate()["dm_peak_um"] == 0)


def test_the_first_outcome_of_a_job_is_its_only_one(unpolled):
    held, run_id = busy(unpolled)
    (job,) = unpolled.daemon._supervisor.queue.jobs
    job.end(GpialignError("given up"))
    held.wake()
    until(lambda: unpolled.daemon._supervisor.queue.running is None)
    assert unpolled.restart().client.wait(run_id)["state"] == "failed"


@pytest.mark.parametrize("disk", ["fails", "hangs"])
def test_only_what_restores_the_bench_goes_on_if_its_request_cannot_be_stored(
    unpolled, monkeypatch, disk
):
    database = unpolled.daemon._archive.database
    write, stored = database.write, Future()
    if disk == "fails":
        stored.set_result(False)

    def write_all_but_requests(*writes, **how):
        return stored if writes[-1].table == "requests" else write(*writes, **how)

    monkeypatch.setattr("gpialignd.server.repeats.DISK_PATIENCE_S", 0.01)
    monkeypatch.setattr(database, "write", write_all_but_requests)
    assert unpolled.refusal("move_axis", **NUDGE).code == "archive_full"
    assert unpolled.do("flatten")["state"] == "succeeded"


def test_aborting_a_run_by_its_id_does_not_ask_the_archive(unpolled, monkeypatch):
    _, run_id = busy(unpolled)
    monkeypatch.setattr(unpolled.daemon._server._dispatcher._queries, "once_found", None)
    assert unpolled.client.abort(run_id) == {"aborted": [run_id]}


def test_nothing_moves_while_a_repeat_could_not_be_recognised(unpolled, monkeypatch):
    requests = unpolled.daemon._archive.requests
    monkeypatch.setattr(requests, "recall", lambda _: setattr(requests, "trouble", "damaged"))
    assert unpolled.refusal("move_axis", **NUDGE).code == "archive_full"
