import math
import time

import pytest

from gpialignd.errors import GpialignError
from gpialignd.protocol.commands import COMMANDS
from gpialignd.protocol.wire import unpack_image
from tests.support import do, hang_while_poked, refusal, simulate, true_residual, until

pytestmark = pytest.mark.stand_in_optics

QUICK = "telescope-pupil"


def row(client, name=QUICK):
    return next(each for each in client.request("snapshot")["alignments"] if each["name"] == name)


def test_a_run_is_accepted_ends_once_and_can_be_fetched_later(client):
    simulate(client, misalign={"seed": 3, "percent": 2})
    with client.subscribe("run", "heartbeat") as stream:
        assert stream.receive(10).topic == "heartbeat"
        run_id, states = client.run(QUICK), []
        run = client.wait(run_id)
        while (message := stream.receive(10)).topic == "run" or "succeeded" not in states:
            states += [message.data["state"]] if message.topic == "run" else []
    assert (states[0], states[-1], states.count("succeeded")) == ("queued", "succeeded", 1)
    assert (run["requester"], run["simulated"], run["mode"]) == ("tester", True, "H")
    assert true_residual(client, QUICK) < 0.05
    assert client.request("history", {"limit": 1})["runs"] == [run] == [client.wait(run_id)]
    assert row(client)["state"] == "aligned"


def test_a_subscription_keeps_what_is_sent_before_it_is_first_read(client):
    with client.subscribe("run") as stream:
        run_id = do(client, "run", sequence=QUICK)["run_id"]
        assert stream.receive(10).data["run_id"] == run_id


def test_an_alignment_goes_stale_when_its_corrector_the_weather_or_the_mode_changes(client):
    do(client, "run", sequence=QUICK)
    simulate(client, temperature_c=7)
    assert until(lambda: row(client)["why"]) == "measured at a temperature of 10.0 °C"
    simulate(client, temperature_c=10)
    do(client, "move_axis", axis="input_fold_tip", by=1.0)
    assert (row(client)["state"], row(client)["why"]) == ("stale", "input_fold has moved since")
    measured = do(client, "run", sequence=QUICK, measure_only=True)
    assert measured["state"] == "succeeded"
    assert not measured["alignments"][0]["within_tolerance"]
    assert row(client)["state"] == "misaligned"
    assert client.request("health")["level"] == "warning"
    do(client, "run", sequence=QUICK, mode="K1")
    assert row(client)["why"] == "measured in mode K1"


def test_an_alignment_that_cannot_be_vouched_for_is_not_shown_as_aligned(client):
    do(client, "run", sequence=QUICK)
    do(client, "select", selector="apodizer_wheel", position="APOD_J")
    assert "is now at APOD_J" in row(client)["why"]
    do(client, "select", selector="apodizer_wheel", position="APOD_H")
    for part, words in (("temperature", "not known"), ("apodizer_x", "during a fault")):
        assert row(client)["state"] == "aligned"
        simulate(client, fault={"part": part, "kind": "disconnect"})
        assert words in until(lambda: row(client)["why"])
        simulate(client, clear_faults=True)
        do(client, "reset")
        until(lambda: row(client)["why"] is None)
    simulate(client, misalign={"seed": 2, "percent": 3})
    simulate(client, fault={"part": "ao_wfs", "kind": "hang", "after_calls": 33})
    run_id = client.run(QUICK)
    until(lambda: client.wait(run_id, 0)["step_count"])
    client.abort()
    assert (client.wait(run_id)["state"], row(client)["state"]) == ("aborted", "misaligned")


def test_describe_lists_every_command_and_sequence_with_a_schema(client):
    described = client.request("describe")
    assert described["protocol_version"] == 1
    assert set(described["commands"]) == set(COMMANDS)
    assert "sequence" in described["commands"]["run"]["schema"]["required"]
    assert described["sequences"]["lyot"]["schema"]["properties"]["sequence"] == {"const": "lyot"}


def test_validating_checks_the_request_and_does_nothing(client):
    moves, newest = simulate(client)["moves"], client.request("history", {"limit": 1})
    assert client.request("run", {"sequence": "all"}, validate_only=True) == {"valid": True}
    with pytest.raises(GpialignError, match="did you mean 'lyot'"):
        client.request("run", {"sequence": "loyt"}, validate_only=True)
    assert (simulate(client)["moves"], client.request("history", {"limit": 1})) == (moves, newest)


def test_runs_queue_in_order_up_to_a_limit_and_can_be_aborted_one_by_one(client):
    first = hang_while_poked(client)
    waiting = [client.run(QUICK, measure_only=True) for _ in range(16)]
    assert refusal(client, "run", sequence=QUICK).code == "queue_full"
    assert refusal(client, "move_axis", axis="apodizer_x", by=0.01).code == "busy"
    for run_id in waiting[2:]:
        assert client.abort(run_id) == {"aborted": [run_id]}
        assert client.wait(run_id)["state"] == "aborted"
    status = client.status()
    assert [run["run_id"] for run in status["queue"]] == waiting[:2]
    assert status["dm"]["poked"], "aborting a waiting run must not touch the running one"
    simulate(client, clear_faults=True)
    runs = [client.wait(run_id) for run_id in (first, *waiting[:2])]
    assert [run["state"] for run in runs] == ["succeeded"] * 3
    assert runs[0]["finished_at"] <= runs[1]["started_at"] <= runs[2]["started_at"]


def test_a_paused_run_holds_with_the_dm_flat_and_measures_again_before_it_moves(client):
    do(client, "calibrate", sequence=QUICK)
    simulate(client, misalign={"seed": 5, "percent": 2})
    run_id = hang_while_poked(client)
    client.request("pause")
    simulate(client, clear_faults=True)
    until(lambda: client.status()["state"] == "paused")
    held = simulate(client, misalign={"seed": 6, "percent": 2})
    assert client.wait(run_id, 0.2)["state"] == "paused"
    assert (simulate(client)["moves"], held["dm_peak_um"]) == (held["moves"], 0)
    client.request("resume")
    assert client.wait(run_id)["state"] == "succeeded"
    steps = client.request("get_run", {"run_id": run_id})["steps"]
    first_move = next(index for index, step in enumerate(steps) if step["kind"] == "move")
    expected = math.hypot(*held["misalignment"][QUICK])
    assert steps[first_move - 1]["residual"] == pytest.approx(expected, abs=0.05)


def test_a_paused_run_can_be_aborted(client):
    assert refusal(client, "pause").code == "not_running"
    run_id = hang_while_poked(client)
    client.request("pause")
    simulate(client, clear_faults=True)
    until(lambda: client.status()["state"] == "paused")
    client.abort()
    assert client.wait(run_id)["state"] == "aborted"


def test_an_id_cannot_be_used_for_two_different_requests(client):
    client.wait(client.request("flatten", request_id="twice")["run_id"])
    with pytest.raises(GpialignError) as caught:
        client.request("run", {"sequence": QUICK}, request_id="twice")
    assert caught.value.code == "id_reused"


def test_a_fault_is_latched_with_its_cause_until_a_reset_works(client):
    simulate(client, fault={"part": "ao_wfs", "kind": "disconnect"})
    failed = do(client, "run", sequence=QUICK)
    assert (failed["state"], failed["error"]["code"]) == ("failed", "device_fault")
    assert "reset" in failed["error"]["advice"]
    assert client.request("health")["level"] == "bad"
    assert "ao_wfs" in str(refusal(client, "run", sequence="lyot"))
    assert do(client, "reset")["state"] == "failed"
    simulate(client, clear_faults=True)
    assert client.status()["state"] == "fault"
    assert do(client, "reset")["state"] == "succeeded"
    assert do(client, "run", sequence=QUICK)["state"] == "succeeded"


def test_a_mechanism_lost_while_idle_is_a_fault_but_a_gauge_only_a_warning(client):
    simulate(client, fault={"part": "temperature", "kind": "disconnect"})
    run = do(client, "run", sequence=QUICK)
    assert (run["state"], run["temperature_c"]) == ("succeeded", None)
    assert "temperature is disconnected" in " ".join(client.request("health")["reasons"])
    simulate(client, clear_faults=True)
    until(lambda: "disconnected" not in " ".join(client.request("health")["reasons"]))
    simulate(client, fault={"part": "apodizer_x", "kind": "disconnect"})
    assert "apodizer_x" in until(lambda: client.status()["fault"])["message"]


def test_park_makes_the_bench_dark_and_refuses_work_until_init(client):
    do(client, "select", selector="source", position="internal")
    do(client, "select", selector="shutter", position="open")
    assert do(client, "park")["state"] == "succeeded"
    assert {"source": "off", "shutter": "closed"}.items() <= simulate(client)["selectors"].items()
    assert client.status()["state"] == refusal(client, "run", sequence=QUICK).code == "parked"
    client.request("init")
    assert do(client, "run", sequence=QUICK, measure_only=True)["state"] == "succeeded"


def test_park_closes_the_shutter_whatever_else_is_down(client):
    do(client, "select", selector="shutter", position="open")
    simulate(client, fault={"part": "pupil_viewer_fold", "kind": "disconnect"})
    assert "pupil_viewer_fold" in do(client, "park")["error"]["message"]
    assert simulate(client)["selectors"]["shutter"] == "closed"


def test_a_camera_that_all_does_without_is_only_a_warning(client):
    simulate(client, fault={"part": "howfs", "kind": "disconnect"})
    assert do(client, "reset")["state"] == "succeeded"
    assert "howfs" in " ".join(client.request("health")["reasons"])
    assert do(client, "run", sequence="apodizer-howfs")["error"]["code"] == "device_fault"


@pytest.mark.parametrize(
    ("command", "args", "code"),
    [
        ("move_axis", {"axis": "apodizer_x", "to": 1.15}, "limit"),
        ("move_axis", {"axis": "ao_m1_tip", "by": 5}, "limit"),
        ("move_axis", {"axis": "apodizer_x", "to": 0, "by": 0}, "bad_request"),
        ("move_axis", {"axis": "mems", "to": 0}, "bad_request"),
        ("poke", {"actuators": [[30, 30]], "surface_um": 0.31}, "limit"),
        ("poke", {"actuators": [[-1, 30]], "surface_um": 0.1}, "limit"),
        ("poke", {"actuators": [[27, 27]], "surface_um": 0.1}, "refused"),
        ("select", {"selector": "lyot_wheel", "position": "ajar"}, "refused"),
        ("expose", {"camera": "howfs", "exposure_s": 1e4}, "limit"),
        ("run", {"sequence": "lyot", "mode": "L"}, "bad_request"),
        ("wait", {"run_id": "none"}, "unknown_run"),
        ("abort", {"run_id": "none"}, "unknown_run"),
        ("get_frames", {"run_id": "../lock", "step": 1}, "bad_request"),
    ],
)
def test_an_unsafe_or_senseless_command_is_refused_at_once(client, command, args, code):
    moves = simulate(client)["moves"]
    assert refusal(client, command, **args).code == code
    assert simulate(client)["moves"] == moves


@pytest.mark.stand_in_optics(False)
def test_a_manual_poke_shows_in_an_exposure_and_expires_by_itself(start_daemon):
    _, client = start_daemon()
    do(client, "select", selector="source", position="internal")
    do(client, "select", selector="shutter", position="open")
    do(client, "poke", actuators=[[40, 35]], surface_um=0.2, duration_s=300)
    exposure = do(client, "expose", camera="ao_wfs", exposure_s=0.01, frames=4)
    frames = client.request("get_frames", {"run_id": exposure["run_id"], "step": 1})
    assert unpack_image(frames["views"]["phase"])[22:31, 24:33].max() > 0.1
    assert unpack_image(client.request("snapshot")["poke_um"])[35, 40] == pytest.approx(0.2)
    assert client.status()["dm"]["poked"]
    do(client, "poke", actuators=[[41, 35]], surface_um=0.2, duration_s=0.1)
    until(lambda: not client.status()["dm"]["poked"])
    assert simulate(client)["dm_peak_um"] == 0


def test_the_lease_keeps_others_out_but_any_operator_can_abort(shared_daemon, client):
    run_id = hang_while_poked(client)
    with shared_daemon.client("sequencer") as sequencer:
        sequencer.request("take_control", {"duration_s": 600})
        for command in ("take_control", "release_control", "pause", "park"):
            assert "sequencer has control" in str(refusal(client, command))
        client.abort()
        assert client.wait(run_id)["error"]["message"] == "stopped by tester"
        sequencer.request("take_control", {"duration_s": 0.05})
    time.sleep(0.06)
    assert client.request("take_control")["owner"] == "tester"


@pytest.mark.stand_in_optics(False)
def test_a_late_joiner_can_line_the_snapshot_up_with_the_stream(start_daemon):
    _, client = start_daemon()
    with client.subscribe() as stream:
        first = stream.receive(10)
        snapshot = client.request("snapshot")
        do(client, "expose", camera="howfs", exposure_s=0.01)
        messages = [first]
        while messages[-1].topic != "frame":
            messages.append(stream.receive(10))
    numbers = [message.seq for message in messages]
    assert numbers == list(range(first.seq, first.seq + len(messages)))
    assert first.seq <= snapshot["seq"] < numbers[-1]
    assert snapshot["boot_id"] == first.boot_id
    assert len(messages[-1].pixels) == 4 * 64 * 64
