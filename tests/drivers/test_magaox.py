"""MagAO-X's dialect of INDI, and the example bench that uses it beside milk."""

import itertools
import math
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml

from gpialign_hardware.sim import Bench, SimOptions
from gpialignd import contract
from gpialignd.errors import DeviceFault
from tests.drivers.magaox_server import App, Wheel, serving
from tests.drivers.rig import STAND_INS, connected, repeating, stand_in
from tests.forked_daemon import ForkedDaemon
from tests.support import do, until

EXAMPLE = Path(__file__).parents[2] / "config" / "magaox-bench.yaml"
STAGE = {"position": "position.current", "target": "position.target", "tolerance": 0.001}


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield (
            lambda app, **options: (
                stack.enter_context(serving({"a": app}, **options)) | {"device": "a"}
            )
        )


@contextmanager
def in_state(app, state):
    app.update("fsm", "Alert", state=state)
    yield
    app.update("fsm", "Ok", state="READY")


class TestStage(contract.AxisContract):
    max_move, tolerance = 1, 0.001

    @pytest.fixture
    def device(self, serve):
        self.app = App("position", 0, step=0.03)
        return contract.Device("indi", serve(self.app) | STAGE)

    @pytest.fixture
    def obstruction(self):
        return lambda: in_state(self.app, "POWEROFF")


class TestWheelByName(contract.SelectorContract):
    safe_positions = ("a", "c")

    @pytest.fixture
    def device(self, serve):
        self.app = Wheel("filter", ["a", "b", "c"], "a")
        return contract.Device("indi", serve(self.app) | {"switch": "filterName"})

    @pytest.fixture
    def off_its_slot(self):
        @contextmanager
        def stuck():
            self.app.update("filter", "Idle", current=1.45)
            yield
            self.app.show()

        return stuck


@pytest.mark.parametrize("has_fsm", [True, False])
def test_a_stage_that_says_ok_on_its_way_is_waited_for(serve, has_fsm):
    app = App("position", 0, step=0.04, has_fsm=has_fsm)
    with connected("indi", "axis", serve(app, tick_s=0.03) | STAGE | {"patience_s": 0.4}) as stage:
        stage.move(1)
    assert (app.current, app.stops) == (1, 0)


def test_a_readback_that_jitters_has_still_arrived(serve):
    app, signs = App("position", 0, step=0.1, has_fsm=False), itertools.cycle([1e-5, -1e-5])
    with (
        connected("indi", "axis", serve(app) | STAGE | {"patience_s": 0.3}) as stage,
        repeating(lambda: app.update("position", "Ok", current=app.current + next(signs)), 0.01),
    ):
        stage.move(1)
    assert app.current == 1


def test_the_shutter_of_a_camera_that_is_operating_is_not_moving(serve):
    del (app := Wheel("preset", ["open", "shut"], "open")).properties["stop"]
    with connected("indi", "selector", serve(app) | {"switch": "presetName"}) as shutter:
        assert shutter.selected() == "open"
        app.update("fsm", "Ok", state="OPERATING")
        assert shutter.selected() == "open"


def test_a_stage_is_stopped_whatever_its_move_fails_of(serve):
    app = App("position", 0, step=0.01)
    app.on_move = lambda at: at > 0.05 and app.update("fsm", "Alert", state="ERROR")
    with connected("indi", "axis", serve(app) | STAGE) as stage:
        with pytest.raises(DeviceFault, match="its fsm is ERROR"):
            stage.move(50)
        until(lambda: app.stops)
    assert app.current == app.target < 50


def test_a_stage_that_is_not_homed_has_no_position(serve):
    app = App("position", 0, step=1)
    with (
        connected("indi", "axis", serve(app) | STAGE) as stage,
        in_state(app, "NOTHOMED"),
        pytest.raises(DeviceFault, match="NOTHOMED"),
    ):
        stage.position()


def test_the_example_aligns_a_bench_that_speaks_the_dialect(tmp_path, monkeypatch):
    bench = Bench(SimOptions(bench="lab", seed=3, misalignment_percent=2))
    bench.select(source="internal")
    wheels = {"fwpupil": "apodizer_wheel", "fwfpm": "focal_wheel", "fwlyot": "stop_wheel"}

    def wheel(number, part):
        names = list(bench.parts.selectors[part].positions)
        return Wheel(number, names, bench.selected(part), lambda at: bench.select(**{part: at}))

    apps = {name: wheel("filter", part) for name, part in wheels.items()}
    apps["flipshutter"] = wheel("preset", "shutter")
    for name in "xy":
        apps[f"stagepupil{name}"] = App("position", 0, 0.1, partial(bench.move, f"apodizer_{name}"))
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))

    with ExitStack() as stack:
        shm = stack.enter_context(stand_in("pyMilk.interfacing.shm")).SHM
        channel, summed = (shm(f"dm02disp{n}", np.zeros((34, 34), "f4")) for n in ("06", ""))
        camera = shm("campupil", bench.expose("viewer").data)

        def run_milk():
            bench.write_dm(surface := channel.get_data())
            summed.set_data(surface)
            camera.set_data(bench.expose("viewer").data)

        stack.enter_context(repeating(run_milk, 0.002))
        address = stack.enter_context(serving(apps))
        config = yaml.safe_load(EXAMPLE.read_text())
        config["backends"] = {"milk": {"sdk_path": str(STAND_INS)}}
        for device in config["devices"].values():
            device["options"] |= address if device["driver"] == "indi" else {}
        mask = config["alignment"]["sequences"]["pupil-mask"]
        mask["design"] = str(EXAMPLE.with_name(mask["design"]))
        # What commissioning would take a minute to find.
        config["devices"]["dm"] |= {"pupil_center": [16.8, 16.3], "pupil_diameter_actuators": 30}
        mask["poke_um"] = 0.15
        config["alignment"]["correctors"]["mask_stage"]["calibration_step"] = 0.15
        client = stack.enter_context(
            stack.enter_context(ForkedDaemon(tmp_path, config)).client("me")
        )
        run = do(client, "run", sequence="all")
        assert run["state"] == "succeeded", run["error"]
        assert not channel.get_data().any()
    assert math.hypot(*bench.control({})["misalignment"]["apodizer"]) < 0.1
