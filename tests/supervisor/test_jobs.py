"""A job's record, its abort and the poll between jobs, each with nothing else to fall back on."""

import gc
import math
import time
import weakref
from itertools import permutations

import numpy as np
import pytest

from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted
from gpialignd.protocol import commands
from gpialignd.supervisor.job import Job, Work
from gpialignd.supervisor.job_queue import JobQueue
from tests.support import until

POKE = {"actuators": [[30, 40]], "surface_um": 0.1, "duration_s": 300}


@pytest.fixture
def supervisor(unpolled):
    return unpolled.daemon._supervisor


def job_of(supervisor, action=lambda context: None):
    return Job(supervisor._daemon, commands.Flatten(), Work(action, "H"), "tester")


def test_a_job_that_was_aborted_as_its_turn_came_does_nothing(supervisor):
    supervisor._bench.weather._gauges.clear()  # Reading one would notice the abort too.
    job = job_of(supervisor, lambda context: pytest.fail("it began"))
    job.abort.request("stop")
    with pytest.raises(Aborted):
        supervisor._execute(job)


@pytest.mark.parametrize("is_paused", [False, True])
def test_an_aborted_run_does_not_get_past_a_checkpoint(supervisor, is_paused):
    job = job_of(supervisor)
    job.pause_requested, job.while_paused = is_paused, lambda: job.abort.request("stop")
    if not is_paused:
        job.abort.request("stop")
    with pytest.raises(Aborted):
        job.checkpoint()
    assert job.run.state != "paused"


def test_an_outcome_is_announced_once_though_the_disk_answers_late(supervisor):
    (job := job_of(supervisor)).end(None)
    outcome = job.ended.result(30)
    job._announce_outcome()
    assert job.ended.result() is outcome


def test_the_record_of_a_run_under_way_is_updated_with_each_of_its_alignments(unpolled):
    held = unpolled.hold("pupil_viewer", "expose")
    run_id = unpolled.send("run", sequence="all")
    held.reached()
    run = unpolled.client.wait(run_id, 0)
    assert (run["state"], [it["name"] for it in run["alignments"]]) == (
        "running",
        ["telescope-pupil"],
    )


def test_the_database_is_flushed_after_each_alignments_set_point(unpolled, monkeypatch):
    archive, events = unpolled.daemon._archive, []
    monkeypatch.setattr(archive.set_points, "put", lambda _: events.append("stored"))
    monkeypatch.setattr(archive.database, "flush", lambda: events.append("on the disk"))
    unpolled.before("pupil_viewer", "expose", lambda _: events.append("next"))
    unpolled.align()
    assert events[:3] == ["stored", "on the disk", "next"]


def test_a_poll_notices_the_weather_and_what_others_have_moved(unpolled, supervisor):
    unpolled.simulate(temperature_c=4, select={"part": "fpm_wheel", "position": "FPM_J"})
    supervisor._poll()
    now = supervisor._bench.now()
    assert now.selectors["fpm_wheel"] == "FPM_J"
    assert now.conditions.temperature_c == pytest.approx(4, abs=0.2)


def test_the_weather_is_known_from_the_start_and_each_run_records_its_own(unpolled, supervisor):
    assert supervisor._bench.now().conditions.temperature_c == pytest.approx(10, abs=0.2)
    unpolled.simulate(temperature_c=4)
    assert unpolled.do("expose", camera="howfs", exposure_s=0.01)["temperature_c"] == pytest.approx(
        4, abs=0.2
    )


def test_in_a_fault_a_poll_only_keeps_trying_to_flatten_the_dm(unpolled, supervisor):
    unpolled.do("poke", **POKE)
    unpolled.simulate(fault={"part": "mems", "kind": "disconnect"})
    assert unpolled.do("flatten")["state"] == "failed"
    supervisor._bench.instrument.dm.close(patience_s=30)
    unpolled.simulate(clear_faults=True)
    unpolled.simulate(fault={"part": "apodizer_x", "kind": "disconnect"})
    supervisor._poll()
    assert unpolled.simulate()["dm_peak_um"] == 0


def test_a_jump_seen_during_a_pause_is_stored_at_once(unpolled, supervisor):
    unpolled.simulate(move={"part": "apodizer_x", "by": 0.1})
    supervisor._polled_s = supervisor._watched_s = float("-inf")
    supervisor._keep_watching(Abort())
    assert unpolled.daemon._archive.bench_file.record.knowledge.axes["apodizer_x"].jumps == 1


def test_a_wheel_that_a_run_put_back_is_free_for_others_to_move(unpolled):
    unpolled.align("apodizer", measure_only=True)
    unpolled.simulate(select={"part": "fpm_wheel", "position": "FPM_J"})
    unpolled.do("put_back")
    assert unpolled.simulate()["selectors"]["fpm_wheel"] == "FPM_J"


def test_a_start_verifies_the_park_before_it_takes_any_work(unpolled):
    unpolled.do("park")
    assert unpolled.restart().refusal("run", sequence="all").code == "parked"


def test_no_poll_begins_once_the_daemon_is_stopping(unpolled, supervisor, monkeypatch):
    watched = []
    monkeypatch.setattr(supervisor, "_watch", watched.append)
    supervisor.request_stop()
    supervisor._poll()
    assert watched == []


def test_no_poll_begins_while_a_job_waits(supervisor, monkeypatch):
    watched = []
    monkeypatch.setattr(supervisor, "_watch", watched.append)
    with monkeypatch.context() as patch:
        patch.setattr(supervisor, "queue", JobQueue())
        supervisor.queue.add(job_of(supervisor), unless=())
        supervisor._poll()
    assert watched == []


def test_a_stop_does_not_wait_for_a_device_that_hangs_in_a_poll(quick):
    quick.hold("apodizer_x", "position").reached()
    quick.daemon._supervisor.request_stop()
    until(lambda: quick.daemon._supervisor.has_stopped)


def test_a_jump_seen_as_a_fault_begins_is_stored(unpolled):
    unpolled.simulate(move={"part": "apodizer_x", "by": 0.1})
    unpolled.simulate(fault={"part": "ao_m1_tip", "kind": "disconnect"})
    assert unpolled.do("put_back")["state"] == "failed"
    assert unpolled.daemon._archive.bench_file.record.knowledge.axes["apodizer_x"].jumps == 1


def test_giving_up_takes_a_poke_off(unpolled, supervisor):
    unpolled.do("poke", **POKE)
    supervisor.give_up()
    until(lambda: unpolled.simulate()["dm_peak_um"] == 0)


def test_a_park_takes_a_poke_off_before_it_writes_to_the_disk(unpolled, monkeypatch):
    unpolled.do("poke", actuators=[[30, 30]], surface_um=0.1, duration_s=100)
    file, wanted_um = unpolled.daemon._archive.bench_file, []

    def update(write=file.update, **changes):
        if changes.get("park_requested"):
            wanted_um.append(unpolled.daemon._instrument.dm.poke_um)
        write(**changes)

    monkeypatch.setattr(file, "update", update)
    unpolled.do("park")
    assert wanted_um == [None]


def test_a_park_flattens_a_dm_that_another_program_has_written_to(unpolled):
    unpolled.daemon._instrument.dm._link._driver.write(np.full((64, 64), 0.01))
    assert unpolled.do("park")["state"] == "succeeded"
    assert unpolled.simulate()["dm_peak_um"] == 0


def test_a_run_for_a_mode_that_it_names_need_not_be_in_that_mode(unpolled):
    assert unpolled.align("telescope-pupil", mode="J")["mode"] == "J"


def test_a_long_wait_reads_the_mechanisms_only_as_often_as_a_poll_would(supervisor, monkeypatch):
    monkeypatch.setattr(supervisor, "_watch", (watches := []).append)
    monkeypatch.setattr(supervisor, "_time_to_work_s", lambda: 3600)
    for polled_s, watched_s in permutations([time.monotonic(), -math.inf]):
        supervisor._polled_s, supervisor._watched_s = polled_s, watched_s
        supervisor._keep_watching(Abort())
    assert watches == []


def test_a_change_of_mode_leaves_a_corrector_that_has_lost_its_zero_unseen(unpolled):
    unpolled.align("apodizer")
    unpolled.simulate(move={"part": "apodizer_x", "by": 0.3})
    run = unpolled.do("set_mode", mode="H")
    assert (run["state"], "apodizer_stage" in run["not_applied"]) == ("succeeded", True)


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("fault", [None, "stuck", "reversed", "disconnect"])
def test_a_runs_frames_are_freed_as_it_ends(quick, no_collector, monkeypatch, fault):
    imagers, build = weakref.WeakSet(), BenchImager.__init__

    def build_and_watch(imager, *args):
        imagers.add(imager)
        build(imager, *args)

    monkeypatch.setattr(BenchImager, "__init__", build_and_watch)
    quick.align("apodizer")
    quick.simulate(misalign={"seed": 1, "percent": 2})
    if fault:  # Any sooner, and an idle poll could find it and refuse the run.
        quick.during("apodizer_x", "move", fault={"part": "apodizer_x", "kind": fault})
    assert quick.do("run", sequence="apodizer")["state"] == ("failed" if fault else "succeeded")
    until(lambda: not imagers, patience_s=5)
