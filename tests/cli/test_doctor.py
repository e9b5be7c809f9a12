import json

import numpy as np
import pytest

from gpialign_hardware.sim import drivers as sim
from gpialignd.cli.local_daemon import simulated_config
from gpialignd.cli.main import main
from gpialignd.config.state_dir import default_state_dir, locked
from gpialignd.devices.interfaces import Frame


@pytest.fixture
def doctor(tmp_path, monkeypatch, capsys):
    """Returns the exit status and the report, on the simulated GPI with these sections changed."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)

    def doctor(*words, **sections):
        config = simulated_config(time_scale=0, ifs_slices=1) | sections
        (tmp_path / "bench.yaml").write_text(json.dumps(config))
        status = main(["doctor", "--config", str(tmp_path / "bench.yaml"), *words])
        printed = capsys.readouterr().out
        return status, json.loads(printed) if "--json" in words else printed

    return doctor


@pytest.fixture
def calls(monkeypatch):
    """The name of every call that the simulator's drivers get, among those that matter."""
    calls = []

    def record(driver, method):
        real = getattr(driver, method)
        monkeypatch.setattr(driver, method, lambda *args: calls.append(method) or real(*args))

    record(sim.SimDeformableMirror, "write")
    record(sim.SimDeformableMirror, "read")
    record(sim.SimAxis, "move")
    record(sim.SimSelector, "select")
    record(sim.SimCamera, "expose")
    return calls


def codes(report):
    found = {
        name: [p["code"] for p in each["problems"]] for name, each in report["devices"].items()
    }
    return {name: each for name, each in found.items() if each}


def test_a_sound_bench_is_read_and_nothing_moves(doctor, calls):
    status, report = doctor("--json")
    assert (status, report["ok"]) == (0, True)
    assert all(
        device["state"] == "ok" and device["reading"] for device in report["devices"].values()
    )
    assert set(calls) == {"read", "expose"}


def test_every_fault_is_found_in_one_pass_and_none_is_put_right(doctor, calls, monkeypatch):
    def start_broken(backend, options, start=sim.SimBackend.__init__):
        start(backend, options)
        poke_um = np.zeros((64, 64))
        poke_um[20, 30] = 0.1
        backend.bench.write_dm(poke_um)
        backend.bench.move("apodizer_y", 0.5)
        backend.bench.depart("fpm_wheel", "SCIENCE")
        backend.control({"fault": {"part": "ao_m1_tip", "kind": "disconnect"}})
        backend.control({"fault": {"part": "ao_m2_tip", "kind": "hang"}})
        backend.control({"fault": {"part": "temperature", "kind": "disconnect", "after_calls": 1}})

    def expose(camera, exposure_s, real=sim.SimCamera.expose):
        if camera.options.part == "howfs":
            return Frame(np.eye(4), 0.0)
        frame = real(camera, exposure_s)
        return Frame(frame.data * (camera.options.part != "pupil_viewer"), frame.started_s)

    monkeypatch.setattr(sim.SimBackend, "__init__", start_broken)
    monkeypatch.setattr(sim.SimCamera, "expose", expose)
    devices = {
        "ao_m2_tip": {"timeout_s": 0.1},
        "apodizer_x": {"limits": [-50, 50]},
        "apodizer_y": {"limits": [-0.2, 0.2]},
    }
    status, report = doctor("--json", devices=devices, alignment={"park": {"shutter": "close"}})
    assert (status, report["ok"]) == (1, False)
    assert codes(report) == {
        "mems": ["not_flat"],
        "pupil_viewer": ["blank_frame"],
        "howfs": ["stale_frames"],
        "ao_m1_tip": ["unreachable"],
        "ao_m2_tip": ["unreachable"],
        "apodizer_x": ["limits_too_wide"],
        "apodizer_y": ["outside_limits"],
        "fpm_wheel": ["between_positions"],
        "shutter": ["missing_position"],
        "temperature": ["unreadable"],
    }
    assert "0.1 um from flat at [30, 20]" in report["devices"]["mems"]["problems"][0]["message"]
    assert not {"write", "move", "select"} & set(calls)


def test_the_text_says_what_is_wrong_and_what_to_do(doctor):
    status, text = doctor(
        devices={"mems": {"actuators": [64, 66]}},
        alignment={"modes": {"J": {"setup": {"fpm_wheel": "FPM-J"}}}},
    )
    assert status == 1
    assert "reads back 64x64 actuators, not 64x66 [wrong_shape]\n  Correct actuators" in text
    assert "no 'FPM-J', which alignment.modes.J.setup names; did you mean 'FPM_J'?" in text


def test_a_driver_that_cannot_start_is_reported_for_its_devices(doctor, tmp_path):
    (tmp_path / "memory").write_text("not the simulator's")
    status, report = doctor("--json", backends={"sim": {"memory_file": str(tmp_path / "memory")}})
    assert status == 1
    assert codes(report) == {name: ["driver_failed"] for name in report["devices"]}


@pytest.mark.parametrize("named_by", ["default", "option", "configuration"])
def test_a_daemons_cameras_and_mirror_are_left_alone(doctor, calls, tmp_path, named_by):
    state_dir = default_state_dir(simulated=True) if named_by == "default" else tmp_path / "state"
    words = ["--state-dir", str(state_dir)] if named_by == "option" else []
    service = {"state_dir": "state"} if named_by == "configuration" else {}
    with locked(state_dir):
        status, report = doctor("--json", *words, service=service)
    skipped = {name for name, each in report["devices"].items() if each["state"] == "skipped"}
    assert (status, calls) == (0, [])
    assert skipped == {"mems", "pupil_viewer", "howfs", "ifs", "ao_wfs"}


def test_a_lock_file_that_nobody_holds_is_no_daemon(doctor):
    with locked(default_state_dir(simulated=True)):
        pass
    assert doctor("--json")[1]["daemon_state_dir"] is None
