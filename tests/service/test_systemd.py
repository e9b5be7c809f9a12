import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.config.loading import load_config
from gpialignd.service.runner import Runner
from tests.support import hang_while_poked, require_program, until

UNIT = Path(__file__).parents[2] / "systemd" / "gpialignd.service"
INSTALLED = str(Path(sys.executable).with_name("gpialignd"))


def dm_peak_um(daemon):
    """What the bench's own memory says, with no daemon running."""
    options = SimOptions(**load_config(daemon.config_file).backends["sim"])
    return Bench(options).control({})["dm_peak_um"]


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


def test_a_stalled_worker_is_not_alive(rig):
    stalled = threading.Event()
    station = SimpleNamespace(
        instrument=rig.instrument,
        settings=rig.config.alignment,
        board=SimpleNamespace(note_idle=lambda in_fault: None),
        archive=SimpleNamespace(tidy=stalled.wait, about={}),
    )
    runner = Runner(station, max_queued=1, poll_interval_s=0.01)
    assert not runner.is_alive(stall_s=60)
    runner.start()
    until(lambda: not runner.is_alive(stall_s=0.2))
    stalled.set()
    until(lambda: runner.is_alive(stall_s=0.2))
    runner.request_stop()
    runner.join(10)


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
