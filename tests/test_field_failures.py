"""Ways in which similar software has failed in the field."""

import json
import resource
import time

import numpy as np
import pytest
import zmq

from benchmarks.rig import Rig
from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.alignment.control import sequences
from gpialignd.client import NoReply
from gpialignd.config.loading import load_config
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import move_axes
from gpialignd.errors import BadInput, GpialignError, NotFound, Refused
from gpialignd.protocol.wire import MAX_WIRE_BYTES, encode
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.cleaning import as_image
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.pokes import find_pokes
from gpialignd.vision.pupil import find_pupil
from gpialignd.vision.satspots import find_satspots
from tests.support import do, hang_while_poked, refusal, simulate, until

pytestmark = pytest.mark.stand_in_optics

QUICK = "telescope-pupil"


def select(rig, **setup):
    for name, position in setup.items():
        rig.instrument.selectors[name].start_selecting(position, Abort()).result(Abort())


def ask(daemon, payload, patience_ms=30_000):
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.linger = 0
        socket.connect(daemon.endpoint)
        socket.send(payload if isinstance(payload, bytes) else json.dumps(payload).encode())
        return socket.recv_json() if socket.poll(patience_ms) else None


def test_01_a_frame_begun_before_the_move_is_never_used():
    with Rig(frame_buffer_depth=1) as rig:
        camera = rig.instrument.cameras["pupil_viewer"]
        select(rig, fpm_wheel="SCIENCE", pupil_viewer_fold="in", source="internal")
        dark = camera.average(0.02, 1, Abort())
        select(rig, shutter="open")
        settled_s = time.monotonic()
        lit = camera.average(0.02, 1, Abort())
        assert lit.started_s >= settled_s
        assert lit.data.mean() > dark.data.mean() + 100


@pytest.mark.parametrize("depth", [0, 3, 7])
def test_02_any_depth_of_frame_buffer_gives_the_same_answer(depth):
    with Rig(frame_buffer_depth=depth) as rig:
        sequences.measure_only(rig.context(), "apodizer")
        expected = rig.true_residual("apodizer")
        assert rig.results["apodizer"].residual == pytest.approx(expected, abs=0.05)


def test_03_the_poke_is_cleared_after_an_abort_an_error_and_a_kill(start_daemon):
    daemon, client = start_daemon()
    run_id = hang_while_poked(client)
    client.abort()
    assert client.wait(run_id)["state"] == "aborted"
    assert simulate(client, clear_faults=True)["dm_peak_um"] == 0
    do(client, "reset")
    simulate(client, fault={"part": "ao_wfs", "kind": "disconnect", "after_calls": 5})
    assert do(client, "run", sequence=QUICK)["state"] == "failed"
    assert simulate(client, clear_faults=True)["dm_peak_um"] == 0
    do(client, "reset")
    killed = [hang_while_poked(client), client.run("lyot")]
    daemon.kill()
    daemon.start()
    assert simulate(client)["dm_peak_um"] == 0
    assert [client.wait(run_id)["state"] for run_id in killed] == ["interrupted"] * 2
    assert (client.status()["state"], client.request("health")["level"]) == ("idle", "warning")


def test_04_clean_up_outlasts_repeated_aborts_and_its_failure_is_a_fault(client):
    before = simulate(client)["selectors"]
    run_id = hang_while_poked(client)
    until(lambda: not client.abort()["aborted"])
    assert client.wait(run_id)["state"] == "aborted"
    assert simulate(client, clear_faults=True)["selectors"] == before
    do(client, "reset")
    run_id = hang_while_poked(client)
    simulate(client, fault={"part": "mems", "kind": "disconnect"})
    client.abort()
    assert client.wait(run_id)["state"] == "failed"
    assert (client.status()["state"], client.status()["dm"]["poked"]) == ("fault", True)
    simulate(client, clear_faults=True)
    until(lambda: not client.status()["dm"]["poked"])
    assert (client.status()["state"], simulate(client)["dm_peak_um"]) == ("fault", 0)


def test_05_a_hung_driver_blocks_no_reply_and_has_a_deadline(start_daemon):
    _, client = start_daemon({"devices": {"ao_wfs": {"timeout_s": 1.5}}})
    run_id = hang_while_poked(client)
    assert client.status()["state"] == "running"
    assert client.request("pause") == {"run_id": run_id}
    assert "ao_wfs did not finish" in client.wait(run_id)["error"]["message"]
    assert client.abort() == {"aborted": []}


def test_06_junk_gets_an_error_and_a_huge_message_is_not_read(shared_daemon, client):
    for junk in (b"GET / HTTP/1.1\r\n\r\n", b"\xff\xfe\x00", b" " * 100_000):
        assert ask(shared_daemon, junk)["error"]["code"] == "bad_request"
    assert ask(shared_daemon, b" " * (MAX_WIRE_BYTES + 1), patience_ms=300) is None
    assert client.status()["state"] == "idle"


def test_07_a_move_out_of_range_is_refused_and_one_that_goes_nowhere_fails(client):
    assert refusal(client, "move_axis", axis="apodizer_x", to=2).code == "limit"
    simulate(client, fault={"part": "apodizer_x", "kind": "stuck"})
    assert do(client, "move_axis", axis="apodizer_x", by=0.1)["error"]["code"] == "stuck_axis"


@pytest.mark.parametrize("meddling", [{"shutter": "closed"}, {"apodizer_wheel": "APOD_J"}])
def test_08_the_loop_opens_when_the_shutter_closes_or_a_mask_moves(rig, meddling):
    sequences.calibrate(rig.context(), "apodizer")
    rig.steps.clear()
    rig.on_step = lambda step: len(rig.steps) == 1 and select(rig, **meddling)
    with pytest.raises(GpialignError, match=next(iter(meddling))) as caught:
        rig.align("apodizer")
    assert caught.value.code == "setup_changed"
    assert "correction" not in {step.purpose for step in rig.steps}


@pytest.mark.parametrize("finder", [find_apodizer, find_lyot, find_pupil, find_satspots])
def test_09_noise_has_no_centre(finder):
    with pytest.raises(NotFound):
        finder(np.random.default_rng(9).normal(0, 1, (240, 320)))


def test_10_nan_is_refused_at_the_wire_and_at_the_actuator(shared_daemon, rig):
    for number in ("NaN", "1e999"):
        text = f'{{"id":1,"command":"move_axis","args":{{"axis":"apodizer_x","by":{number}}}}}'
        assert "not finite" in ask(shared_daemon, text.encode())["error"]["message"]
    moves = rig.control()["moves"]
    with pytest.raises(Refused):
        move_axes({rig.instrument.axes["apodizer_x"]: np.nan}, Abort())
    with pytest.raises(Refused):
        rig.instrument.dm.poke(np.full((64, 64), np.nan), Abort())
    assert rig.control()["moves"] == moves


def test_11_bad_pixels_neither_pull_the_spots_nor_pass_for_them():
    bench = Bench(SimOptions(seed=11, misalignment_percent=0))
    bench.select(source="internal", shutter="open")
    image = bench.expose("ifs").data[2]
    clean = find_satspots(image)
    for x, y in np.rint(clean.spots[:2]).astype(int):
        image[y, x + 2], image[y - 2, x] = 50 * np.nanmax(image), np.nan
    image[np.ix_([100, 180], [100, 180])] = np.nanmax(image)
    assert find_satspots(image).center == pytest.approx(clean.center, abs=0.15)


@pytest.mark.parametrize("level", [0, 4095, np.nan])
def test_12_a_blank_frame_is_a_named_failure(level):
    blank = np.full((240, 320), level)
    for find in (find_apodizer, find_pupil, find_lyot, lambda frame: find_pokes(frame, frame)):
        with pytest.raises(NotFound, match=r"\w+ \w+"):
            find(blank)


def test_13_unsigned_frames_do_not_wrap_below_their_dark():
    frame = Bench(SimOptions()).expose("pupil_viewer").data
    assert frame.dtype == np.uint16
    assert (as_image(frame, dark=frame + 1) == -1).all()


def test_14_yaml_means_what_was_typed(tmp_path):
    path = tmp_path / "typed.yaml"
    path.write_text(
        "version: 1\nextends: simulated-gpi\nbackends: {sim: {seed: 010, harsh: off}}\n"
        "alignment: {park: {source: off}, sequences: {lyot: {exposure_s: 1e-3}}}\n"
    )
    config = load_config(path)
    assert (config.backends["sim"]["seed"], config.backends["sim"]["harsh"]) == (10, False)
    assert config.alignment.park["source"] == "off"
    assert config.alignment.sequences["lyot"].exposure_s == 0.001
    path.write_text(path.read_text() + "version: 1\n")
    with pytest.raises(BadInput, match=r"typed\.yaml:5: duplicate key"):
        load_config(path)


def test_15_a_client_works_after_a_timeout_and_a_retry_repeats_no_move(start_daemon):
    daemon, client = start_daemon()
    nudge = ("move_axis", {"axis": "apodizer_x", "by": 0.1})
    run_id = client.request(*nudge, request_id="nudge")["run_id"]
    client.wait(run_id)
    assert client.request(*nudge, request_id="nudge") == {"run_id": run_id, "repeated": True}
    daemon.kill()
    with pytest.raises(NoReply):
        client.request("status", timeout_s=0.2)
    daemon.start()
    assert client.request(*nudge, request_id="nudge")["run_id"] == run_id
    assert simulate(client)["axes"]["apodizer_x"] == pytest.approx(0.1)


def test_16_a_command_sent_to_a_dead_daemon_does_not_reach_the_next(start_daemon):
    daemon, client = start_daemon()
    client.status()
    daemon.kill()
    with pytest.raises(NoReply):
        client.request("run", {"sequence": QUICK}, timeout_s=0.2)
    with zmq.Context.instance().socket(zmq.DEALER) as careless:
        careless.rcvtimeo, careless.linger = 30_000, 0
        careless.connect(daemon.endpoint)
        careless.send_json({"id": 1, "command": "park", "deadline": time.time() + 0.05})
        daemon.start()
        assert careless.recv_json()["error"]["code"] == "expired"
    assert client.request("history")["runs"] == []


def test_17_a_subscriber_finds_its_way_back_and_can_fetch_what_it_missed(start_daemon):
    daemon, client = start_daemon()
    with client.subscribe("heartbeat") as stream:
        first_boot = stream.receive(10).boot_id
        run_id = do(client, "run", sequence=QUICK)["run_id"]
        daemon.kill()
        daemon.start()
        until(lambda: stream.receive(10).boot_id != first_boot)
    assert client.request("snapshot")["alignments"][0]["run_id"] == run_id
    assert client.wait(run_id)["state"] == "succeeded"


@pytest.mark.stand_in_optics(False)
def test_18_messages_that_nobody_reads_delay_neither_a_run_nor_the_exit(start_daemon):
    daemon, client = start_daemon()
    with zmq.Context.instance().socket(zmq.SUB) as deaf:
        deaf.rcvhwm, deaf.rcvbuf, deaf.linger = 1, 4096, 0
        deaf.subscribe("")
        deaf.connect(daemon.telemetry_endpoint)
        for _ in range(20):  # Some 6 MB, which is more than the kernel holds for a socket.
            do(client, "expose", camera="pupil_viewer", exposure_s=0.01)
        assert do(client, "run", sequence="lyot", measure_only=True)["state"] == "succeeded"
        daemon.process.terminate()
        assert daemon.process.wait(5) == 0


def test_19_a_failure_to_report_never_stops_a_sequence(start_daemon):
    awkward = {"a": np.float32(0.5), "b": [np.nan], "c": np.ones(1)}
    assert json.loads(encode(awkward)) == {"a": 0.5, "b": [None], "c": [1.0]}
    daemon, client = start_daemon(memory_file=None)
    run_id = hang_while_poked(client)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    simulate(client, clear_faults=True)
    assert client.wait(run_id)["state"] == "succeeded"
    assert client.request("health")["level"] == "warning"
    assert refusal(client, "run", sequence=QUICK).code == "archive_full"
    assert do(client, "park")["state"] == "succeeded"
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: "cannot be written" not in " ".join(client.request("health")["reasons"]))
    daemon.kill()
    daemon.start()
    assert client.wait(run_id)["state"] == "succeeded"


def test_20_a_simulated_positioner_keeps_to_its_limits():
    bench = Bench(SimOptions())
    with pytest.raises(GpialignError):
        bench.move("apodizer_x", 5)
    truth = bench.control({})
    assert (truth["axes"]["apodizer_x"], truth["limit_violations"]) == (0, 1)
