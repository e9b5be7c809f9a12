"""Tests against indiserver, which listens on every interface.

test_indi.py runs this file in a network namespace of its own; anywhere else it refuses to start.
"""

import fcntl
import os
import signal
import socket
import struct
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from gpialignd import contract
from gpialignd.errors import Aborted, DeviceFault
from tests.drivers.rig import connected
from tests.support import do, until

PORT = 17624
GET_FLAGS, SET_FLAGS, UP = 0x8913, 0x8914, 1  # SIOCGIFFLAGS, SIOCSIFFLAGS, IFF_UP
CCD, WHEEL, FOCUSER = "CCD Simulator", "Filter Simulator", "Focuser Simulator"
ABORT = "CCD_ABORT_EXPOSURE"
DOME, LAMP = "Dome Simulator", "Light Panel Simulator"
FOCUS = {"position": "ABS_FOCUS_POSITION.FOCUS_ABSOLUTE_POSITION", "tolerance": 1}


def at(device, port=PORT, **options):
    place = {"host": "127.0.0.1", "port": port, "patience_s": 5}
    return {"device": device, "connect": True} | place | options


def set_numbers(device, name, **values):
    with connected("indi", "gauge", at(device, value=f"{name}.{next(iter(values))}")) as gauge:
        gauge._command(name, {element: str(value) for element, value in values.items()})


@contextmanager
def switched(name, element, back):
    """As another client of the camera would."""
    with connected("indi", "selector", at(CCD, switch=name)) as other:
        other._command(name, {element: "On"})
        try:
            yield
        finally:
            other._command(name, {back: "On"})


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def indiserver(port, *simulators):
    with tempfile.TemporaryDirectory() as home:
        drivers = [f"indi_simulator_{name}" for name in simulators]
        server = subprocess.Popen(
            ["indiserver", "-p", str(port), "-u", f"{home}/socket", *drivers],
            env={"PATH": os.environ["PATH"], "HOME": home},
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            until(lambda: is_listening(port))
            yield
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def interface_flags(name, request, flags=0):
    with socket.socket() as control:
        reply = fcntl.ioctl(control, request, struct.pack("16sH22x", name.encode(), flags))
    return struct.unpack("16sH22x", reply)[1]


def is_up(name):
    return interface_flags(name, GET_FLAGS) & UP


@pytest.fixture(scope="module", autouse=True)
def simulators():
    if any(is_up(name) for _, name in socket.if_nameindex()):
        pytest.exit("these tests run only in a new network namespace", 1)
    interface_flags("lo", SET_FLAGS, UP)
    with indiserver(PORT, "ccd", "wheel", "focus", "dome", "lightpanel"):
        set_numbers(CCD, "POLLING_PERIOD", PERIOD_MS=10)
        set_numbers(CCD, "CCD_FRAME", X=0, Y=0, WIDTH=64, HEIGHT=48)
        yield


class Simulated:
    @pytest.fixture
    def device(self):
        return contract.Device("indi", self.options)


class TestCamera(Simulated, contract.CameraContract):
    options = at(CCD)
    shape, exposure_s = (48, 64), 0.05

    @pytest.fixture
    def other_frames(self):
        return lambda: switched("CCD_FRAME_TYPE", "FRAME_DARK", back="FRAME_LIGHT")

    @pytest.fixture
    def obstruction(self):
        return lambda: switched("UPLOAD_MODE", "UPLOAD_LOCAL", back="UPLOAD_CLIENT")


class TestFocuser(Simulated, contract.AxisContract):
    options = at(FOCUSER, **FOCUS)
    max_move, tolerance, refused_target = 100, 1, 1e6


class TestWheel(Simulated, contract.SelectorContract):
    options = at(CCD)  # The camera's own wheel, which turns at once.
    safe_positions = ("Green", "H_Alpha")


class TestSwitch(Simulated, contract.SelectorContract):
    options = at(
        LAMP,
        switch="FLAT_LIGHT_CONTROL",
        positions={"on": "FLAT_LIGHT_ON", "off": "FLAT_LIGHT_OFF"},
    )
    safe_positions = ("on", "off")


class TestGauge(Simulated, contract.GaugeContract):
    options = at(FOCUSER, value="SEEING_SETTINGS.SIM_SEEING")
    plausible = (3.4, 3.6)


def test_a_wheel_is_left_disconnected_unless_asked_and_counts_from_one():
    with pytest.raises(DeviceFault, match="connect: true"):
        connected("indi", "selector", at(WHEEL, connect=False)).__enter__()
    with (
        connected("indi", "selector", at(WHEEL)) as wheel,
        connected("indi", "gauge", at(WHEEL, value="FILTER_SLOT.FILTER_SLOT_VALUE")) as slot,
    ):
        wheel.select("Blue")
        assert slot.read() == 3


def test_an_interrupt_stops_a_slow_axis_by_its_abort_switch():
    names = {"position": "ABS_DOME_POSITION.DOME_ABSOLUTE_POSITION", "tolerance": 0.1}
    with connected("indi", "axis", at(DOME, abort="DOME_ABORT_MOTION.ABORT", **names)) as dome:
        threading.Timer(0.2, dome.interrupt).start()
        with pytest.raises(Aborted):
            dome.move(170)
        stopped_at = dome.position()
        time.sleep(1.2)  # The simulator takes a step each second.
        assert dome.position() == stopped_at < 170


def test_a_compressed_image_is_unpacked():
    with (
        switched("CCD_COMPRESSION", "INDI_ENABLED", back="INDI_DISABLED"),
        connected("indi", "camera", at(CCD)) as camera,
    ):
        assert camera.expose(0.05).data.shape == (48, 64)


@pytest.mark.parametrize(
    ("switch", "why"),
    [
        (("CCD_FRAME_TYPE", "FRAME_BIAS", "FRAME_LIGHT"), "FRAME_BIAS"),
        (("SIMULATE_BAYER", "INDI_ENABLED", "INDI_DISABLED"), "colour mosaic"),
        (("UPLOAD_MODE", "UPLOAD_LOCAL", "UPLOAD_CLIENT"), "UPLOAD_LOCAL"),
    ],
)
def test_what_another_client_left_set_is_named(switch, why):
    with (
        switched(*switch),
        connected("indi", "camera", at(CCD)) as camera,
        pytest.raises(DeviceFault, match=why),
    ):
        camera.expose(0.05)


def test_an_exposure_that_another_client_aborts_is_named():
    with (
        connected("indi", "camera", at(CCD)) as other,
        connected("indi", "camera", at(CCD, patience_s=0.5)) as camera,
    ):
        (aborting := threading.Timer(0.3, other._command, [ABORT, {"ABORT": "On"}])).start()
        with pytest.raises(DeviceFault, match="did another client abort it"):
            camera.expose(20)
        aborting.join()


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"device": "Focusser"}, "has no device 'Focusser'"),
        ({"position": "ABS_FOCUS_POS.X"}, "did you mean 'ABS_FOCUS_POSITION'"),
        ({"position": "FOCUS_MOTION.FOCUS_INWARD"}, "a Switch property, not a Number"),
        ({"abort": "FOCUS_MOTION.STOP"}, "no element 'STOP'"),
        ({"port": PORT + 2}, "cannot reach the INDI server at 127.0.0.1"),
    ],
)
def test_a_wrong_name_is_explained(options, why):
    with pytest.raises(DeviceFault, match=why):
        connected("indi", "axis", at(FOCUSER, **FOCUS, patience_s=0.3) | options).__enter__()


def test_a_lost_server_faults_the_daemon_and_a_reset_recovers(start_daemon):
    focus = {"kind": "axis", "driver": "indi", "limits": [0, 1e5], "readback_tolerance": 1}
    devices = {"focus": focus | {"options": at(FOCUSER, PORT + 1, **FOCUS)}}

    def move():
        return do(client, "move_axis", axis="focus", by=100)

    with indiserver(PORT + 1, "focus"):
        _, client = start_daemon({"devices": devices})
        until(lambda: client.status()["state"] == "idle")
        assert move()["state"] == "succeeded"
    until(lambda: client.status()["state"] == "fault")
    assert "focus failed" in str(client.status()) and "lost the INDI server" in str(client.status())
    with indiserver(PORT + 1, "focus"):
        assert do(client, "reset")["state"] == do(client, "init")["state"] == "succeeded"
        assert move()["state"] == "succeeded"
