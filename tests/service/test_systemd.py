import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.client import NoReply
from gpialignd.config.loading import load_config
from gpialignd.service.daemon import CLEAN_UP_S
from tests.support import hang_while_poked, refusal, require_program, simulate, until

UNIT = Path(__file__).parents[2] / "systemd" / "gpialignd.service"
INSTALLED = str(Path(sys.executable).with_name("gpialignd"))


def dm_peak_um(daemon):
    """What the bench's own memory says, with no daemon running."""
    options = SimOptions(**load_config(daemon.config_file).backends["sim"])
    return Bench(options).control({})["dm_peak_um"]


def why_not(client):
    return str(refusal(client, "flatten"))


def front_of(daemon):
    pid = daemon.process.pid
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


def read_or_nothing(path):
    with suppress(OSError):
        return path.read_bytes()


def unit_command(key, daemon):
    (line,) = (line for line in UNIT.read_text().splitlines() if line.startswith(f"{key}="))
    places = {
        "/opt/gpialignd/bin/gpialignd": INSTALLED,
        "/etc/gpialignd/config.yaml": str(daemon.config_file),
        "%S/gpialignd": str(daemon.state_dir),
    }
    words = [places.get(word, word) for word in line.partition("=")[2].split()]
    return subprocess.run(words, capture_output=True, text=True, timeout=60)


def test_systemd_accepts_the_unit(tmp_path):
    analyze = require_program("systemd-analyze", "systemd")
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/gpialignd/bin/gpialignd", INSTALLED))
    verdict = subprocess.run([analyze, "verify", str(unit)], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stderr
    assert UNIT.name not in verdict.stderr


def test_systemd_hears_of_readiness_life_and_stopping(tmp_path, monkeypatch, start_daemon):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path}"[:100])
        systemd.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{tmp_path}"[:100])
        monkeypatch.setenv("JOURNAL_STREAM", "1:2")
        daemon, _ = start_daemon()
        assert systemd.recv(999) == b"READY=1"
        assert systemd.recv(999) == b"WATCHDOG=1\nSTATUS=idle, good"
        daemon.process.terminate()
        until(lambda: systemd.recv(999) == b"STOPPING=1")
    assert daemon.process.wait(30) == 0
    lines = daemon.log.read_text().splitlines()
    assert "SIMULATED" in lines[0]
    assert all(line.startswith("<6>event=") for line in lines)


def test_a_stalled_worker_is_not_alive_but_one_that_waits_for_a_device_is(quick):
    supervisor, stalled = quick.daemon._supervisor, threading.Event()
    held = quick.hold("apodizer_x", "position")
    held.reached()
    time.sleep(1.6)
    assert supervisor.is_alive(stall_s=1.5)
    supervisor._note_mode_and_places = stalled.wait
    held.wake()
    until(lambda: not supervisor.is_alive(stall_s=0.2))
    stalled.set()
    until(lambda: supervisor.is_alive(stall_s=0.2))


def test_the_unit_outwaits_the_daemon_which_outwaits_slow_wheels():
    (stop_s,) = re.findall(r"^TimeoutStopSec=(\d+)$", UNIT.read_text(), re.MULTILINE)
    wheel_s = load_config().devices["lyot_wheel"].timeout_s
    assert int(stop_s) >= CLEAN_UP_S + 10
    assert CLEAN_UP_S >= 4 * wheel_s > 4 * 10


def test_a_stop_waits_for_slow_wheels_and_serves_status_meanwhile(start_daemon):
    daemon, client = start_daemon(time_scale=20)
    found = simulate(client)["selectors"]
    run_id = client.run("apodizer")
    until(lambda: simulate(client)["selectors"]["shutter"] == "open")
    daemon.process.terminate()
    until(lambda: client.status()["run"]["run_id"] == run_id and "stopping" in why_not(client))
    assert client.wait(run_id)["state"] == "aborted"
    assert daemon.process.wait(30) == 0
    daemon.start()
    assert simulate(client)["selectors"] == found
    assert client.request("health")["level"] == "good"


def test_the_daemon_stops_if_its_front_dies_and_the_front_if_the_daemon_does(start_daemon):
    daemon, _ = start_daemon()
    os.kill(front_of(daemon), signal.SIGKILL)
    assert daemon.process.wait(30) == 1
    assert "command socket has died" in daemon.log.read_text()
    daemon.start()
    front = Path(f"/proc/{front_of(daemon)}/cmdline")
    daemon.kill()
    until(lambda: not read_or_nothing(front))


def test_status_is_not_answered_for_a_daemon_that_is_frozen(start_daemon):
    daemon, client = start_daemon()
    assert client.status()["state"] == "idle"
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        time.sleep(1.2)
        with pytest.raises(NoReply):
            client.request("status", timeout_s=0.3)
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def test_a_signal_that_lands_on_another_thread_still_stops_the_daemon(start_daemon):
    daemon, client = start_daemon()
    client.status()
    threads = [int(each.name) for each in Path(f"/proc/{daemon.process.pid}/task").iterdir()]
    # Linux offers a signal first to the thread that it was addressed to, if that does not block it.
    for thread in set(threads) - {daemon.process.pid}:
        if "SigBlk:\t" + "0" * 16 in Path(f"/proc/{thread}/status").read_text():
            os.kill(thread, signal.SIGTERM)
            break
    assert daemon.process.wait(10) == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_aborts_flattens_and_exits_even_while_a_driver_hangs(start_daemon, number):
    daemon, client = start_daemon()
    run_id = hang_while_poked(client)
    daemon.process.send_signal(number)
    assert daemon.process.wait(5) == 0
    assert dm_peak_um(daemon) == 0
    daemon.start()
    assert client.wait(run_id)["state"] == "aborted"


def test_the_stop_step_flattens_after_a_kill(start_daemon):
    daemon, client = start_daemon()
    hang_while_poked(client)
    daemon.kill()
    assert dm_peak_um(daemon) > 0
    assert unit_command("ExecStopPost", daemon).returncode == 0
    assert dm_peak_um(daemon) == 0


def test_a_second_daemon_refuses_to_start_and_touches_nothing(start_daemon):
    daemon, client = start_daemon({"service": {"command_endpoint": "tcp://127.0.0.1:*"}})
    hang_while_poked(client)
    for step in ("ExecStart", "ExecStopPost"):
        second = unit_command(step, daemon)
        assert second.returncode == 1
        assert "another gpialignd is already using" in second.stderr
    assert client.status()["dm"]["poked"]
