"""What EPICS devices do that a plain get and put would get wrong."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from gpialign_hardware.epics.motor import Motor
from gpialignd.errors import Aborted, DeviceFault
from tests.epics.iocs import Ioc
from tests.support import until

WFS = {"intensity": "wfs:I", "phase": "wfs:PHASE", "subapertures": [4, 3]}


@pytest.mark.parametrize(
    ("name", "dtype", "brightest"),
    [
        ("old", "uint16", 40000),
        ("wide", "uint16", 40000),
        ("u8", "uint8", 200),
        ("i8", "int8", -100),
        ("i16", "int16", -20000),
        ("u32", "uint32", 3e9),
        ("f32", "float32", 0.5),
    ],
)
def test_pixels_keep_their_type_and_sign(connect, name, dtype, brightest):
    data = connect("camera", prefix=f"{name}:").expose(0.001).data
    assert (data.dtype, data.shape, data[-1, -1]) == (np.dtype(dtype), (6, 8), brightest)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("narrow", "FTVL"),
        ("ushort", "spoil UInt32"),
        ("ulong", "spoil Float32"),
        ("short", "40 of 48 pixels"),
        ("colour", "RGB1"),
    ],
)
def test_frames_that_the_plugin_spoils_are_refused(connect, name, message):
    with pytest.raises(DeviceFault, match=message):
        connect("camera", prefix=f"{name}:").expose(0.001)


def test_a_cube_needs_a_wavelength_for_each_slice(connect):
    frame = connect("camera", prefix="cube:", wavelengths_um=[1.5, 1.6]).expose(0.001)
    assert (frame.data.shape, frame.wavelengths_um) == ((2, 6, 8), (1.5, 1.6))
    with pytest.raises(DeviceFault, match="3 wavelengths"):
        connect("camera", prefix="cube:", wavelengths_um=[1.5, 1.6, 1.7]).expose(0.001)


def test_neither_a_live_view_nor_a_slow_plugin_gives_an_old_frame(ioc, connect, change):
    camera = connect("camera", prefix="cam:")
    camera.expose(0.01)
    change("cam:PluginLag", 0.1)
    ioc.put("cam:cam1:ImageMode", 2)
    with ioc.connected("cam:cam1:Acquire", "cam:cam1:Acquire_RBV", "light") as viewer:
        viewer.post("cam:cam1:Acquire", 1)
        until(lambda: viewer.number("cam:cam1:Acquire_RBV"))
        for light in (7, 8, 0):
            viewer.write("light", light)
            assert camera.expose(0.01).data[0, 0] == light
    assert ioc.get("cam:cam1:WaitForPlugins") == 1


def test_a_live_view_that_has_just_ended_gives_no_old_frame(ioc, connect, change):
    camera = connect("camera", prefix="cam:")
    camera.expose(0.01)
    change("cam:PluginLag", 0.15)
    ioc.put("cam:cam1:ImageMode", 2)
    acquire, counter = "cam:cam1:Acquire", "cam:image1:ArrayCounter_RBV"
    with ioc.connected(acquire, f"{acquire}_RBV", counter, "light") as viewer:
        count = viewer.number(counter)
        viewer.post(acquire, 1)
        until(lambda: viewer.number(counter) != count)
        viewer.post(acquire, 0)
        until(lambda: not viewer.number(f"{acquire}_RBV"))
        viewer.write("light", 9)
        seen = camera.expose(0.01).data[0, 0]
        viewer.write("light", 0)
    assert seen == 9


def test_a_detector_error_is_reported(connect, change):
    change("cam:Broken", 1)
    with pytest.raises(DeviceFault, match="DetectorState_RBV is Error"):
        connect("camera", prefix="cam:").expose(0.001)


def test_wfs_maps_begun_before_the_call_are_skipped(ioc, connect):
    # Two in the sensor, and two more while a busy IOC is late in posting its records.
    sensor = connect("wfs", counter="wfs:COUNT", frames_in_flight=4, **WFS)
    with ioc.connected("light") as source:
        for light in (3, 0):
            source.write("light", light)
            phase = sensor.expose(0.02).data[1].ravel()
            assert np.isnan(phase[0]) and (phase[1:] == light).all()


def test_a_stopped_wfs_is_reported(connect):
    with pytest.raises(TimeoutError, match="is the sensor running"):
        connect("wfs", {"timeout_s": 1.5}, counter="elevation", **WFS).expose(0.01)


def test_a_dm_in_counts_is_rounded_row_by_row_and_never_wraps(ioc, connect):
    mirror = connect("dm", pv="dm_counts", actuators=[6, 4], units_per_um=1e4)
    assert mirror.read() is None
    surface_um = np.zeros((4, 6))
    surface_um[1, 2] = -0.12348
    mirror.write(surface_um)
    with pytest.raises(DeviceFault, match="takes only -32768 to 32767"):
        mirror.write(np.full((4, 6), 3.3))
    assert ioc.get("dm_counts").tolist() == [0] * 8 + [-1235] + [0] * 15


def test_a_waveform_larger_than_the_sockets_buffer_arrives_whole(connect):
    mirror = connect("dm", pv="dm_large", actuators=[1024, 1024])
    surface_um = np.random.default_rng(0).random((1024, 1024))
    mirror.write(surface_um)
    assert np.array_equal(mirror.read(), surface_um)


def test_a_write_that_the_ioc_turns_down_is_an_error(connect):
    with pytest.raises(DeviceFault, match="turned down dm_locked"):
        connect("dm", pv="dm_locked", actuators=[6, 4]).write(np.zeros((4, 6)))


def test_a_limit_switch_explains_a_short_move(connect):
    motor = connect("axis", motor="motor")
    with pytest.raises(DeviceFault, match=r"stopped at 1\.5: it is on its high limit switch"):
        motor.move(2)
    motor.move(0)


@pytest.mark.parametrize(("field", "message"), [("SET", "redefine"), ("SPMG", "Pause")])
def test_a_motor_that_would_not_move_now_is_not_written_to(ioc, connect, change, field, message):
    change(f"motor.{field}", 1)
    demand = ioc.get("motor.VAL")
    with pytest.raises(DeviceFault, match=message):
        connect("axis", motor="motor").move(demand + 0.5)
    assert ioc.get("motor.VAL") == demand


def test_equal_soft_limits_mean_none(connect, change):
    motor = connect("axis", motor="motor")
    assert motor.limits() == (-5, 5)
    change("motor.LLM", 0)
    change("motor.HLM", 0)
    assert motor.limits() is None


@pytest.mark.parametrize("sign", [{"readback": "slow_RBV"}, {"done": "slow_BUSY", "done_value": 0}])
def test_a_wheel_left_on_its_way_is_at_no_position(connect, sign):
    wheel = connect("selector", pv="slow", **sign)
    interrupter = threading.Timer(0.1, wheel.interrupt)
    interrupter.start()
    with pytest.raises(Aborted):
        wheel.select("In")
    assert wheel.selected() is None
    wheel.select("Out")
    time.sleep(0.3)
    assert wheel.selected() == "Out"


def test_a_switch_never_written_is_at_no_position_until_selected(connect):
    switch = connect("selector", pv="untouched")
    assert switch.selected() is None
    switch.select("On")
    assert switch.selected() == "On"


def test_only_an_invalid_alarm_voids_a_reading(connect):
    assert connect("gauge", pv="hot").read() == 45
    with pytest.raises(DeviceFault, match="unplugged is in INVALID alarm"):
        connect("gauge", pv="unplugged").read()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("gauge", {"pv": "text"}, "holds text"),
        ("dm", {"pv": "dm", "actuators": [5, 5]}, "takes 24 values, not 5x5"),
        ("selector", {"pv": "slot"}, "give its positions"),
        ("selector", {"pv": "shutter", "positions": {"a": "open"}}, "did you mean 'Open'"),
        ("selector", {"pv": "shutter", "positions": {"a": "Open", "b": 1}}, "the same state"),
        ("selector", {"pv": "shutter", "positions": {"a": 2}}, "has no state '2'"),
        ("selector", {"pv": "wheel", "readback": "slow_RBV"}, "slow_RBV has no state 'Open'"),
    ],
)
def test_options_that_do_not_fit_the_pv_fail_on_connecting(connect, kind, options, message):
    with pytest.raises(DeviceFault, match=message):
        connect(kind, **options)


def test_a_missing_pv_is_named_with_the_places_searched(ioc, connect):
    with pytest.raises(DeviceFault, match=f"no IOC has absent; searched {ioc.addresses[0]}"):
        connect("gauge", {"timeout_s": 0.1}, pv="absent")


def test_with_no_addresses_the_environment_is_followed(ioc, connect, monkeypatch):
    monkeypatch.setenv("EPICS_CA_AUTO_ADDR_LIST", "NO")
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", ioc.addresses[0])
    assert connect("gauge", {"addresses": []}, pv="elevation").read() == 70


def test_connections_leave_no_thread_process_or_setting_behind(ioc):
    script = f"""
import os
from gpialign_hardware.epics.connection import Connection
def use():
    connection = Connection({ioc.addresses}, 30)
    connection.open("elevation")
    connection.close()
    return [len(os.listdir(f"/proc/self/{{each}}")) for each in ("task", "fd")], dict(os.environ)
first = use()
assert any([use() == first for _ in range(5)][2:])
try:
    os.wait()
except ChildProcessError:
    print("no child")
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ran.stdout, ran.stderr) == ("no child\n", "")


def test_a_driver_stays_lost_while_a_new_one_finds_the_restarted_ioc(connect):
    with Ioc("tests.epics.device_ioc") as own:
        old = connect("axis", own.options, motor="motor")
        own.kill()
        own.start()
        assert connect("axis", own.options, motor="motor").position() == 0
        with pytest.raises(DeviceFault, match=r"connection to motor\.\w+ is lost"):
            old.move(1)


def test_a_stop_that_comes_before_the_motor_sets_off_is_not_lost(ioc, monkeypatch):
    with ioc.connected() as connection:
        motor, write = Motor(connection, "late"), connection.write
        motor.move(0.25)  # The server has just looked for work, and now sleeps.
        monkeypatch.setattr(connection, "write", lambda *it: (write(*it), connection.interrupt()))
        with pytest.raises(Aborted):
            motor.move(5)
        stopped_at = connection.number("late.RBV")
        time.sleep(0.6)
        assert connection.number("late.RBV") == stopped_at < 5
