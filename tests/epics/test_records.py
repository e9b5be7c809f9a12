"""Records that take a command and do not carry it out, or that mean something else by a number."""

import json
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from gpialignd.cli.local_daemon import simulated_lab_config
from gpialignd.errors import DeviceFault
from tests.support import do, until

DM = {"pv": "guarded_dm", "actuators": [6, 4]}


def set_point(name, deadband=0.01):
    return {"set_point": {"pv": name, "readback": f"{name}_RBV", "deadband": deadband}}


def test_park_fails_behind_an_interlock_and_succeeds_once_it_has_cleared(ioc, start_daemon):
    shutter = {"kind": "selector", "driver": "epics", "options": {"pv": "guarded"}}
    bench = {"devices": {"blade": shutter}, "alignment": {"park": {"blade": "Closed"}}}
    ioc.put("guarded", 1)
    _, client = start_daemon(bench | {"backends": {"epics": ioc.options}})
    with ioc.changed("interlock", 1):
        run = do(client, "park")
    assert run["state"] == "failed" and "interlock" in run["error"]["message"]
    assert ioc.get("guarded") == ioc.get("blade") == 1, "the record was left holding the command"
    assert do(client, "reset")["state"] == do(client, "park")["state"] == "succeeded"
    assert ioc.get("blade") == 0


def test_a_write_that_a_disabled_record_kept_is_never_taken_for_its_position(ioc, connect):
    ioc.put("guarded", 1)
    with ioc.changed("interlock", 1):
        ioc.put("guarded", 0)
        with pytest.raises(DeviceFault, match="guarded is in DISABLE status"):
            connect("selector", pv="guarded").selected()
    shutter = connect("selector", pv="guarded")
    assert shutter.selected() is None
    shutter.select("Closed")
    assert ioc.get("blade") == 0


def test_an_interlock_that_cannot_be_read_shows_after_the_write(ioc, connect):
    mirror = connect("dm", **DM)
    mirror._demand.is_interlocked = lambda: False
    with ioc.changed("dm_interlock", 1), pytest.raises(DeviceFault, match="DISABLE status"):
        mirror.write(np.zeros((4, 6)))
    mirror.write(np.zeros((4, 6)))


def test_the_stop_step_does_not_claim_to_have_flattened_behind_an_interlock(ioc, tmp_path):
    dm = {"driver": "epics", "options": DM, "actuators": [6, 4]}
    bench = simulated_lab_config()
    bench["devices"]["dm"] |= dm
    bench["backends"]["epics"] = ioc.options
    (config := tmp_path / "bench.yaml").write_text(json.dumps(bench))
    files = ["--config", config, "--state-dir", tmp_path / "state"]
    command = [sys.executable, "-m", "gpialignd.service", "--flatten", *files]
    ioc.put("guarded_dm", np.full(24, 0.1))
    with ioc.changed("dm_interlock", 1):
        ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode and "dm_interlock" in ran.stderr + ran.stdout
    assert ioc.get("guarded_dm_held").all()
    subprocess.run(command, check=True)
    assert not ioc.get("guarded_dm_held").any()


def test_a_disabled_gauge_gives_no_reading(ioc, connect):
    gauge = connect("gauge", pv="guarded_gauge")
    with ioc.changed("interlock", 1):
        until(lambda: ioc.get("guarded_gauge.STAT") == 18)
        with pytest.raises(DeviceFault, match="DISABLE status"):
            gauge.read()


@pytest.mark.parametrize(
    ("name", "read_back"), [("raw", 2), ("indexed", 1), ("pulled", 1), ("bare", 2)]
)
def test_a_numeric_readback_shows_what_the_mbbo_sends(ioc, connect, name, read_back):
    ioc.put(name, 1)
    wheel = connect("selector", pv=name, readback=f"{name}_RBV", positions={"A": 0, "B": 1})
    assert (ioc.get(f"{name}_RBV"), wheel.selected()) == (read_back, "B")


def test_a_readback_that_could_show_either_must_be_described(ioc, connect):
    ioc.put("unwired_RBV", 2)
    with pytest.raises(DeviceFault, match="set readback_shows"):
        connect("selector", pv="unwired", readback="unwired_RBV")
    for shows, position in (("raw", "B"), ("index", "C")):
        wheel = connect("selector", pv="unwired", readback="unwired_RBV", readback_shows=shows)
        assert wheel.selected() == position


def test_an_ioc_that_stalls_is_not_taken_to_lack_a_field(ioc):
    with ioc.connected("raw") as connection:
        ioc.process.send_signal(signal.SIGSTOP)
        threading.Timer(0.4, ioc.process.send_signal, [signal.SIGCONT]).start()
        connection.open(optional=["raw.ONVL"])
        assert connection.raw("raw.ONVL") == 2


def test_a_record_in_simulation_mode_moves_nothing_and_says_so(ioc, connect, change):
    shutter = connect("selector", pv="rehearsed")
    change("simulating", 1)
    with pytest.raises(DeviceFault, match="simulation mode"):
        shutter.select("Closed")
    assert (shutter.selected(), ioc.get("rehearsed_RBV")) == (None, 1)


def test_a_scanned_record_is_made_to_act_at_once(ioc, connect):
    shutter = connect("selector", pv="scanned")
    for position, blade in (("Closed", 0), ("Open", 1)):
        shutter.select(position)
        assert ioc.get("scanned_RBV") == blade


def test_an_interlock_with_a_long_name_is_read_before_the_write(ioc, connect, change):
    change("an_interlock_whose_name_is_longer_than_a_string", 1)
    with pytest.raises(DeviceFault, match="disabled by the interlock"):
        connect("selector", pv="far_guarded").select("Closed")
    assert ioc.get("far_guarded") == 1


@pytest.mark.parametrize(("readback", "position"), [(1.04, "A"), (1.45, None), (1.94, None)])
def test_a_wheel_is_at_a_slot_only_within_a_twentieth(connect, change, readback, position):
    change("raw_RBV", readback)
    assert connect("selector", pv="raw", readback="raw_RBV").selected() == position


@pytest.mark.parametrize(("bit", "cause"), [(6, "stalled"), (9, "reports a problem")])
def test_a_motor_that_counts_to_its_target_can_still_have_failed(ioc, connect, bit, cause):
    motor = connect("axis", motor="motor")
    with ioc.changed("motor:NextMSTA", 1 << bit), pytest.raises(DeviceFault, match=cause):
        motor.move(0.1)
    motor.move(0)


@pytest.mark.parametrize("element", ["USHORT", "ULONG"])
def test_an_unsigned_dm_is_never_sent_a_pull(ioc, connect, element):
    mirror = connect("dm", pv=f"dm_{element}", actuators=[6, 4], units_per_um=1000)
    mirror.write(np.full((4, 6), 0.0996))
    with pytest.raises(DeviceFault, match="takes only 0 to"):
        mirror.write(np.full((4, 6), -0.1))
    assert (ioc.get(f"dm_{element}") == 100).all()


def test_a_plugin_is_followed_back_to_its_camera(connect, change):
    camera = connect("camera", prefix="cam:")
    change("cam:image1:NDArrayPort_RBV", "ROI1")
    assert camera.expose(0.001).data.shape == (6, 8)
    change("cam:ROI1:NDArrayPort_RBV", "OTHER")
    with pytest.raises(DeviceFault, match="cam:ROI1:NDArrayPort is OTHER, not CAM"):
        camera.expose(0.001)


def test_a_frame_with_another_number_is_not_ours(connect, change):
    change("cam:IdOffset", 1000)
    with pytest.raises(DeviceFault, match="UniqueId_RBV"):
        connect("camera", {"timeout_s": 1}, prefix="cam:").expose(0.001)
    assert connect("camera", prefix="cam:", match_unique_id=False).expose(0.001).data.any()


def test_an_exposure_that_the_camera_cuts_short_is_refused(connect, change):
    change("cam:Longest", 0.01)
    with pytest.raises(DeviceFault, match=r"0\.01 s, not 0\.05 s.*max_exposure_s"):
        connect("camera", prefix="cam:").expose(0.05)


def test_a_frame_that_the_plugin_drops_is_blamed_on_its_min_callback_time(connect, change):
    camera = connect("camera", {"timeout_s": 1}, prefix="cam:")
    camera.expose(0.001)
    change("cam:image1:MinCallbackTime_RBV", 60)
    with pytest.raises(DeviceFault, match="MinCallbackTime is 60 s"):
        camera.expose(0.001)


def test_a_pause_in_mid_move_is_named_and_go_does_not_resume_it(ioc, connect):
    motor = connect("axis", motor="motor")

    def pause():
        until(lambda: ioc.get("motor.RBV") < -0.05)
        ioc.put("motor.SPMG", 1)

    (pausing := threading.Thread(target=pause)).start()
    with pytest.raises(DeviceFault, match="SPMG is Pause"):
        motor.move(-5)
    pausing.join()
    stopped_at = motor.position()
    ioc.put("motor.SPMG", 3)
    time.sleep(0.1)
    assert motor.position() == pytest.approx(stopped_at) and stopped_at > -5
    motor.move(0)


def test_a_longout_gets_the_nearest_count_or_a_refusal(ioc, connect):
    with pytest.raises(DeviceFault, match="holds only whole numbers"):
        connect("axis", **set_point("counts")).move(2.7)
    assert ioc.get("counts") == 0
    connect("axis", **set_point("counts", deadband=0.5)).move(2.7)
    assert ioc.get("counts_RBV") == 3


def test_a_passive_ramp_that_would_stop_short_is_refused(ioc, connect):
    axis = connect("axis", **set_point("ramp"))
    axis.move(0.1)
    with pytest.raises(DeviceFault, match=r"ramp\.OROC lets it change by only 0\.1"):
        axis.move(1)
    assert ioc.get("ramp_RBV") == 0.1


def test_a_missed_deadline_says_what_was_awaited(ioc, start_daemon):
    axis = {"kind": "axis", "driver": "epics", "limits": [-9, 9], "readback_tolerance": 0.01}
    devices = {"stage": axis | {"options": set_point("unheard"), "timeout_s": 3}}
    _, client = start_daemon({"devices": devices, "backends": {"epics": ioc.options}})
    message = do(client, "move_axis", axis="stage", to=1)["error"]["message"]
    assert "it was waiting for unheard_RBV, at 0, to come within its deadband" in message
