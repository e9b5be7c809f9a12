"""The contract of every driver, against softioc and caproto's servers."""

from typing import ClassVar

import pytest

from gpialignd import contract


class OnTheIoc:
    options: ClassVar[dict]
    timeout_s = 60

    @pytest.fixture
    def device(self, ioc):
        return contract.Device("epics", self.options, ioc.options)


class TestCamera(OnTheIoc, contract.CameraContract):
    options: ClassVar = {"prefix": "cam:"}
    shape = (6, 8)

    @pytest.fixture
    def other_frames(self, ioc):
        return lambda: ioc.changed("cam:image1:NDArrayPort_RBV", "OTHER")


class TestWavefrontSensor(OnTheIoc, contract.WavefrontSensorContract):
    options: ClassVar = {
        "intensity": "wfs:I",
        "phase": "wfs:PHASE",
        "counter": "wfs:COUNT",
        "subapertures": [4, 3],
    }
    shape, exposure_s = (2, 3, 4), 0.02


class TestMirror(OnTheIoc, contract.MirrorContract):
    options: ClassVar = {"pv": "dm", "readback": "dm_RBV", "actuators": [6, 4], "units_per_um": -2}
    shape, actuator, poke_um = (4, 6), (5, 1), 0.1


class TestInterlockedMirror(OnTheIoc, contract.MirrorContract):
    options: ClassVar = {"pv": "guarded_dm", "actuators": [6, 4]}
    shape, actuator, poke_um = (4, 6), (5, 1), 0.1

    @pytest.fixture
    def obstruction(self, ioc):
        return lambda: ioc.changed("dm_interlock", 1)


class TestMirrorInBytes(OnTheIoc, contract.MirrorContract):
    options: ClassVar = {"pv": "dm_CHAR", "actuators": [6, 4], "units_per_um": 1000}
    shape, actuator, poke_um, refused_poke_um = (4, 6), (5, 1), 0.1, 0.2


class AnyAxis(OnTheIoc):
    max_move, tolerance, refused_target = 0.5, 0.001, 6


class TestMotorRecord(AnyAxis, contract.AxisContract):
    options: ClassVar = {"motor": "motor"}


class TestCaprotosFakeMotor(AnyAxis, contract.AxisContract):
    options: ClassVar = {"motor": "fake"}


class TestSetPoint(AnyAxis, contract.AxisContract):
    options: ClassVar = {
        "set_point": {
            "pv": "piezo",
            "readback": "piezo_RBV",
            "stop": "piezo_STOP",
            "deadband": 1e-4,
        }
    }


class TestInterlockedSetPoint(OnTheIoc, contract.AxisContract):
    options: ClassVar = {
        "set_point": {"pv": "guarded_ao", "readback": "guarded_ao_RBV", "deadband": 1e-4}
    }
    max_move, tolerance = 0.5, 0.001

    @pytest.fixture
    def obstruction(self, ioc):
        return lambda: ioc.changed("interlock", 1)


class TestInterlockedShutter(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {"pv": "guarded"}
    safe_positions = ("Closed", "Open")

    @pytest.fixture
    def obstruction(self, ioc):
        return lambda: ioc.changed("interlock", 1)


class TestWheelWithRawValues(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {"pv": "raw", "readback": "raw_RBV"}
    safe_positions = ("A", "B", "C")

    @pytest.fixture
    def off_its_slot(self, ioc):
        return lambda: ioc.changed("raw_RBV", 1.45)


class TestWheelWithAReadback(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {
        "pv": "wheel",
        "readback": "wheel_RBV",
        "positions": {"clear": "Open", "a": "Stop A", "b": 2},
    }
    safe_positions = ("clear", "b")


class TestWheelWithABusyFlag(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {"pv": "wheel", "done": "wheel_BUSY", "done_value": 0}
    safe_positions = ("Open", "Stop A")


class TestRenamedSwitch(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {"pv": "shutter", "positions": {"dark": "Closed", "lit": 1}}
    safe_positions = ("dark", "lit")


class TestSlotNumber(OnTheIoc, contract.SelectorContract):
    options: ClassVar = {"pv": "slot", "positions": {"H": 1, "K": 20}}
    safe_positions = ("H", "K")


class TestGauge(OnTheIoc, contract.GaugeContract):
    options: ClassVar = {"pv": "elevation", "scale": -1, "offset": 90}
    plausible = (20, 20)
