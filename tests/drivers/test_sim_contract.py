import pytest

from gpialign_hardware.sim.drivers import SimBackend
from gpialignd import contract


class LitBench(SimBackend):
    def __init__(self, options):
        super().__init__(options)
        for part, position in {"source": "telescope", "shutter": "open"}.items():
            self.bench.arrive(part, position)


class OnTheSimulator:
    time_scale = 0.05

    @pytest.fixture
    def device(self):
        return contract.Device(LitBench, {"part": self.part}, {"time_scale": self.time_scale})


class TestCamera(OnTheSimulator, contract.CameraContract):
    part, time_scale = "howfs", 1
    shape, exposure_s = (64, 64), 0.01


class TestWavefrontSensor(OnTheSimulator, contract.WavefrontSensorContract):
    part, time_scale = "ao_wfs", 1
    shape, exposure_s = (2, 48, 48), 0.01


class TestMirror(OnTheSimulator, contract.MirrorContract):
    part = "mems"
    shape, actuator, poke_um = (64, 64), (30, 35), 0.1


class TestAxis(OnTheSimulator, contract.AxisContract):
    part = "apodizer_x"
    max_move, tolerance, refused_target = 0.2, 0.001, 50


class TestSelector(OnTheSimulator, contract.SelectorContract):
    part = "filter_wheel"
    safe_positions = ("H", "J")


class TestGauge(OnTheSimulator, contract.GaugeContract):
    part = "temperature"
    plausible = (-20, 40)
