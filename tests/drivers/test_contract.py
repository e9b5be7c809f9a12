"""The contract suite must fail a driver that has a real mistake, and stay within its bounds."""

import inspect
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest

from gpialignd import contract
from gpialignd.devices import interfaces
from gpialignd.errors import DeviceFault


class Toy(interfaces.Driver):
    """Sound, unless its backend names a mistake. The backend is the hardware."""

    def __init__(self, options, backend):
        super().__init__(options, backend)
        self.stop, self.flaw = threading.Event(), backend.flaw

    def interrupt(self):
        if self.flaw != "ignores an interrupt":
            self.stop.set()

    def check_interlock(self):
        if self.backend.is_obstructed and self.flaw != "believes its own command":
            raise OSError("interlocked")

    def wait(self, duration_s):
        if self.flaw != "never forgets an interrupt":
            self.stop.clear()
        if self.stop.wait(duration_s):
            raise InterruptedError


class ToyCamera(Toy, interfaces.Camera):
    def expose(self, exposure_s):
        started_s = time.monotonic()
        self.wait(exposure_s)
        if self.backend.is_obstructed and self.flaw == "hangs with no cause":
            self.wait(60)
        if self.backend.is_obstructed and self.flaw != "hands over any frame":
            raise OSError("the camera is set to darks")
        data = self.backend.noise.normal(size=(4, 6))
        match self.flaw:
            case "stamps the end":
                started_s = time.monotonic()
            case "uses the wall clock":
                started_s = time.time()
            case "is transposed":
                data = data.T
            case "is frozen":
                data = np.eye(4, 6)
            case "reuses its buffer":
                self.backend.surface[:], data = data, self.backend.surface
        return interfaces.Frame(data, started_s)


class ToyMirror(Toy, interfaces.DeformableMirror):
    flat = 0

    def connect(self):
        if self.flaw == "takes what it finds for flat":
            self.flat = self.backend.surface.copy()

    def write(self, surface_um):
        if np.abs(surface_um).max() > 1 and self.flaw != "wraps":
            raise ValueError("too large")
        self.check_interlock()
        self.backend.commands.append(surface_um.copy())
        before = self.backend.surface if self.flaw == "accumulates" else self.flat
        if self.flaw == "clips a pull":
            surface_um = surface_um.clip(0)
        self.backend.surface = before + surface_um

    def read(self):
        return self.backend.surface - self.flat

    def close(self):
        if self.flaw == "zeroes on closing":
            self.backend.surface = np.full((4, 6), -0.5)


class ToyAxis(Toy, interfaces.Axis):
    def connect(self):
        if self.flaw == "homes on connecting":
            self.backend.place = 0

    def position(self):
        return self.backend.place

    def limits(self):
        return (0, 0) if self.flaw == "has empty limits" else (0, 3)

    def move(self, target):
        if self.flaw != "clamps" and not 0 <= target <= 3:
            raise ValueError("out of reach")
        self.check_interlock()
        self.backend.commands.append(target)
        self.wait(0.001)
        if self.flaw == "moves by and not to":
            target += self.backend.place
        if self.flaw != "returns before arriving":
            self.backend.place = min(target, 3)


class ToySelector(Toy, interfaces.Selector):
    def positions(self):
        return ["a", "b", "c", "unsafe"]

    def selected(self):
        if self.backend.is_obstructed and self.flaw not in ("rounds", "believes its own command"):
            return None
        return self.positions()[self.backend.place - (self.flaw == "counts from one")]

    def select(self, position):
        self.check_interlock()
        with suppress(ValueError if self.flaw == "ignores an unknown name" else ()):
            self.backend.place = self.positions().index(position)
            self.backend.commands.append(position)


class ToyGauge(Toy, interfaces.Gauge):
    def read(self):
        return {"gives text": "8.5", "gives kelvin": 281.6}.get(self.flaw, 8.5)


class Camera(contract.CameraContract):
    shape, exposure_s, long_exposure_s, timeout_s = (4, 6), 0.01, 0.8, 2


class Mirror(contract.MirrorContract):
    shape, actuator, poke_um = (4, 6), (4, 1), 0.1
    refused_poke_um = 5


class Axis(contract.AxisContract):
    max_move, tolerance, refused_target = 0.5, 0.01, 9


class Selector(contract.SelectorContract):
    safe_positions = ("a", "b")


class Gauge(contract.GaugeContract):
    plausible = (-20, 40)


MISTAKES = {
    Camera: [
        *("stamps the end", "uses the wall clock", "is transposed", "is frozen"),
        *("reuses its buffer", "ignores an interrupt", "never forgets an interrupt"),
        *("hands over any frame", "hangs with no cause"),
    ],
    Mirror: [
        "takes what it finds for flat",
        "accumulates",
        "clips a pull",
        "zeroes on closing",
        "wraps",
        "believes its own command",
    ],
    Axis: [
        *("homes on connecting", "has empty limits", "clamps"),
        *("moves by and not to", "returns before arriving", "believes its own command"),
    ],
    Selector: ["counts from one", "ignores an unknown name", "rounds", "believes its own command"],
    Gauge: ["gives text", "gives kelvin"],
}


def run(suite, flaw=None):
    """Each test of the suite on fresh hardware, as pytest would. Yields the hardware after it."""

    class Bench(interfaces.Backend):
        drivers = (ToyCamera, ToyMirror, ToyAxis, ToySelector, ToyGauge)
        is_obstructed = False

        def __init__(self, options):
            self.flaw, self.place, self.commands = flaw, 2, []
            self.surface, self.noise = np.zeros((4, 6)), np.random.default_rng(0)

    @contextmanager
    def obstruct():
        Bench.is_obstructed = True
        try:
            yield
        finally:
            Bench.is_obstructed = False

    tests = suite()
    for name in filter(lambda name: name.startswith("test_"), dir(suite)):
        given = {"device": contract.Device(Bench)}
        with ExitStack() as stack:
            for fixture in inspect.signature(getattr(tests, name)).parameters:
                if fixture in ("obstruction", "off_its_slot", "other_frames"):
                    given[fixture] = obstruct
                    continue
                function = contextmanager(inspect.unwrap(getattr(suite, fixture)))
                needed = given["device" if fixture == "connection" else "connection"]
                given[fixture] = stack.enter_context(function(tests, needed))
            del given["device"]
            getattr(tests, name)(**given)
        yield given["connection"].driver.backend


@pytest.mark.parametrize(
    ("suite", "flaw"), [(suite, flaw) for suite, flaws in MISTAKES.items() for flaw in flaws]
)
def test_a_mistake_fails_the_contract(suite, flaw):
    with pytest.raises((AssertionError, DeviceFault, pytest.fail.Exception)):
        list(run(suite, flaw))


@pytest.mark.parametrize(
    ("suite", "is_allowed"),
    [
        (Camera, None),
        (Gauge, None),
        (Axis, lambda target: abs(target - 2) <= 0.5),
        (Selector, lambda position: position != "unsafe"),
        (Mirror, lambda surface: abs(surface[1, 4]) == abs(surface).sum() <= 0.1),
    ],
)
def test_a_sound_driver_passes_within_bounds_and_is_put_back(suite, is_allowed):
    benches = list(run(suite))
    commands = [command for bench in benches for command in bench.commands]
    assert all(map(is_allowed, commands)) if is_allowed else not commands
    assert all(bench.place == 2 and not bench.surface.any() for bench in benches)


def test_nothing_connects_until_the_site_has_set_its_bounds():
    with pytest.raises(pytest.fail.Exception, match="must set max_move, tolerance"):
        list(run(contract.AxisContract))
