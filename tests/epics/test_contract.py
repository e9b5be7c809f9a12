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
