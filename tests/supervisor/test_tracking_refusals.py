"""Tracking and the commands that would fight it keep out of each other's way."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from gpialignd.alignment.validity.memory import OutOfPlace
from gpialignd.devices.abort import Abort
from gpialignd.errors import DeviceFault, GpialignError
from gpialignd.supervisor.states import Condition
from tests.quick_daemon import merged
from tests.supervisor.test_tracking import fitted, moved  # noqa: F401
from tests.support import until


@pytest.fixture
def daemon(learned, unstarted, request):
    """It has drift models, and takes a step of tracking only when a test calls ``step``."""
    unstarted.config = merged(unstarted.config, {"service": {"poll_interval_s": 3600}})
    return request.getfixturevalue("fitted")


def step(daemon, must_yield=False):
    supervisor = daemon.daemon._supervisor
    for _ in range(3):  # A gauge's jump is believed at its third reading.
        supervisor._watch(Abort())
    supervisor.tracker.follow(Abort(), lambda: must_yield)


def test_moves_that_tracking_would_undo_are_refused(daemon):
    daemon.ask("track", on=True)
    for command, args in [
        ("move_axis", {"axis": "apodizer_x", "by": 0.1}),
        ("apply_set_points", {}),
        ("roll_back", {"corrector": "input_fold"}),
    ]:
        assert daemon.refusal(command, **args).code == "tracking"
    daemon.daemon._supervisor.out_of_place = [
        OutOfPlace(device="apodizer_x", position=0.1, belongs_at=0.0)
    ]
    assert daemon.refusal("put_back").code == "tracking"


def test_park_switches_tracking_off_and_keeps_it_off(daemon):
    daemon.ask("track", on=True)
    daemon.do("park")
    assert daemon.status()["tracking"] is None
    with pytest.raises(GpialignError, match="parked"):
        daemon.client.request("track", {"on": True}, validate_only=True)


@pytest.mark.parametrize("meanwhile", ["abort", "park"])
def test_tracking_stays_off_after_what_came_while_its_request_was_recorded(
    daemon, monkeypatch, meanwhile
):
    supervisor = daemon.daemon._supervisor

    def remember(*_):
        if meanwhile == "abort":
            supervisor.abort("stop")
        else:
            supervisor.condition = Condition.PARKED

    monkeypatch.setattr(daemon.daemon._server._dispatcher._repeats, "remember", remember)
    assert daemon.refusal("track", on=True).code in ("aborted", "parked")
    assert daemon.status()["tracking"] is None


def test_tracking_gives_way_to_a_job_and_leaves_nothing_to_put_back(daemon):
    daemon.ask("track", on=True)
    daemon.simulate(temperature_c=3)
    step(daemon, must_yield=True)
    assert moved(daemon) == set()
    step(daemon)
    assert moved(daemon) == {"input_fold", "apodizer"}
    assert daemon.daemon._supervisor._bench.memory.out_of_place() == []


def test_what_holds_still_is_no_longer_shown_as_tracked(daemon):
    daemon.ask("track", on=True)
    step(daemon)
    assert daemon.row("apodizer")["tracked"]
    daemon.simulate(temperature_c=-30)
    step(daemon)
    assert (daemon.row("apodizer")["tracked"], moved(daemon)) == (False, set())
    assert "far outside" in daemon.warnings()


def test_tracking_does_not_start_if_no_set_point_can_be_trusted(daemon):
    daemon.simulate(move={"part": "apodizer_x", "by": 0.1})
    daemon.simulate(move={"part": "input_fold_tip", "by": 0.1})
    step(daemon)
    assert daemon.refusal("track", on=True).code == "stale_set_point"


def test_tracking_does_not_start_without_set_points(daemon, monkeypatch):
    monkeypatch.setattr(daemon.daemon._archive.set_points, "recent", lambda *_: [])
    assert daemon.refusal("track", on=True).code == "no_set_point"


def test_a_fit_leaves_out_set_points_that_are_too_old_or_have_no_weather(daemon):
    assert daemon.refusal("fit_drift", since="2999-01-01T00:00:00Z").code == "too_few_points"
    daemon.simulate(fault={"part": "temperature", "kind": "disconnect"})
    daemon.align("apodizer")
    assert [each["model"]["points"] for each in daemon.ask("fit_drift")["models"]] == [9, 9]


@pytest.mark.parametrize("cause", ["abort", "fault"])
def test_an_abort_or_a_fault_stops_the_tracker(daemon, cause):
    daemon.ask("track", on=True)
    if cause == "abort":
        daemon.client.abort()
    else:
        daemon.daemon._supervisor._latch(DeviceFault("a camera is lost"))
    assert daemon.status()["tracking"] is None


def test_tracking_another_mode_revokes_the_steps_of_the_first(daemon):
    tracker = daemon.daemon._supervisor.tracker
    daemon.ask("track", on=True)
    first = tracker._session
    tracker.start("J", Abort())
    assert (first.stop.requested, tracker.mode) == (True, "J")


def test_switching_tracking_off_is_answered_only_after_the_step_under_way(daemon, monkeypatch):
    monkeypatch.setattr("gpialignd.supervisor.tracker._STEP_PATIENCE_S", 60)
    daemon.ask("track", on=True)
    with ThreadPoolExecutor(1) as other, daemon.daemon._supervisor.tracker._stepping:
        answer = other.submit(daemon.ask, "track", on=False)
        until(lambda: daemon.daemon._supervisor.tracker.mode is None)
        assert not wait([answer], 0.3).done
    assert answer.result() == {"on": False}


def test_tracking_holds_still_when_its_model_stops_holding(daemon):
    daemon.ask("track", on=True)
    step(daemon)
    daemon.daemon._supervisor._bench.instrument.cameras["pupil_viewer"].frame_size = (8, 8)
    step(daemon)
    assert "the model of apodizer no longer holds" in daemon.warnings()


def test_a_capped_step_is_not_shown_as_tracked_while_it_is_under_way(daemon):
    supervisor, shown = daemon.daemon._supervisor, []
    sequences = supervisor._bench.settings.sequences
    sequences["apodizer"] = sequences["apodizer"].model_copy(update={"max_step": 0.01})
    daemon.ask("track", on=True)
    step(daemon)
    daemon.simulate(temperature_c=3)
    daemon.before(
        "apodizer_x", "move", lambda _: shown.append(supervisor.tracker.is_following("apodizer"))
    )
    step(daemon)
    assert shown == [False]


def test_a_mask_moved_during_one_step_stops_the_next(daemon):
    daemon.ask("track", on=True)
    daemon.simulate(temperature_c=3)
    daemon.during("input_fold_tip", "move", select={"part": "fpm_wheel", "position": "SCIENCE"})
    step(daemon)
    assert moved(daemon) == {"input_fold"}


@pytest.mark.parametrize(
    ("command", "args"), [("fit_drift", {}), ("roll_back", {"corrector": "input_fold"})]
)
def test_a_change_of_what_tracking_follows_is_on_the_disk_before_its_reply(
    daemon, monkeypatch, command, args
):
    database, events = daemon.daemon._archive.database, []
    write = database.write

    def noted(*writes, **how):
        events.append("written")
        return write(*writes, **how)

    monkeypatch.setattr(database, "write", noted)
    monkeypatch.setattr(database, "flush", lambda: events.append("on the disk"))
    daemon.ask(command, **args)
    assert events[-2:] == ["written", "on the disk"]


def test_the_tracker_falls_behind_and_says_so_while_a_job_executes(daemon):
    daemon.ask("track", on=True)
    step(daemon)
    held = daemon.hold("howfs", "expose")
    daemon.send("expose", camera="howfs", exposure_s=0.01)
    held.reached()
    assert not daemon.row("apodizer")["tracked"]
