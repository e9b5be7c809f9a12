"""The drivers on Micro-Manager's real core, with its demo and test adapters."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import ClassVar

import mm_test_adapters
import pytest

from gpialign_hardware.micro_manager import MicroManagerBackend
from gpialignd import contract
from gpialignd.cli.local_daemon import simulated_config
from gpialignd.cli.main import main
from gpialignd.devices.lookup import find_driver
from gpialignd.errors import Aborted, DeviceFault
from tests.support import do

pytestmark = pytest.mark.slow

ADAPTERS = Path(mm_test_adapters.device_adapter_path())
SITE = """\
# A bench
Property,Core,Initialize,0
Device,Cam,DemoCamera,DCam
Device,Masks,DemoCamera,DWheel
Device,Focus,DemoCamera,DStage
Device,XY,DemoCamera,DXYStage
Device,Shutter,DemoCamera,DShutter
Device,Slow,NotificationTester,NTAsyncStage
Device,Both,Utilities,Multi Shutter
Property,Core,Initialize,1
Property,Core,Shutter,Shutter
Property,Core,AutoShutter,1
Property,Focus,Position,40
Label,Masks,1,Lyot stop é
Label,Masks,0,Open
ConfigGroup,System,Startup,Cam,PixelType,16bit
ConfigGroup,System,Startup,Cam,Mode,Noise
ConfigGroup,System,Startup,Cam,OnCameraCCDXSize,64
ConfigGroup,System,Startup,Cam,OnCameraCCDYSize,48
ConfigGroup,System,Startup,Masks,State,3
ConfigGroup,System,Startup,Shutter,State,1
ConfigGroup,System,Startup,Both,Physical Shutter 1,Shutter
ConfigGroup,System,Startup,XY,TransposeMirrorX,1
ConfigGroup,System,Shutdown,Masks,State,4
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site.cfg").write_text(SITE, "utf-8")
    return {"config": str(tmp_path / "site.cfg"), "adapter_paths": [str(ADAPTERS)]}


@pytest.fixture
def connect(site):
    """The devices of one test share a core, as they do in a daemon."""
    with ExitStack() as stack:
        backends = []

        def connect(kind, **options):
            if not backends:
                backend = MicroManagerBackend(MicroManagerBackend.Options(**site))
                backends.append(stack.enter_context(closing(backend)))
            driver = find_driver("micro-manager", kind)
            (device := driver(driver.Options(**options), backends[0])).connect()
            return device

        yield connect


class OnTheCore:
    @pytest.fixture
    def device(self, site):
        return contract.Device("micro-manager", self.options, site)


class TestCamera(OnTheCore, contract.CameraContract):
    options: ClassVar = {"device": "Cam"}
    shape, exposure_s, long_exposure_s = (48, 64), 0.02, 1.0

    @pytest.fixture
    def other_frames(self, connection):
        @contextmanager
        def in_colour():
            connection.driver.backend.core.loaded().setProperty("Cam", "PixelType", "32bitRGB")
            yield

        return in_colour


class TestStage(OnTheCore, contract.AxisContract):
    options: ClassVar = {"device": "Focus"}
    max_move, tolerance, refused_target = 100, 0.1, 1e6


class TestSlowStage(OnTheCore, contract.AxisContract):
    options: ClassVar = {"device": "Slow"}
    max_move, tolerance = 10, 0.1


class TestOneCoordinateOfAStage(OnTheCore, contract.AxisContract):
    options: ClassVar = {"device": "XY", "coordinate": "y"}
    max_move, tolerance = 3000, 0.1


class TestWheel(OnTheCore, contract.SelectorContract):
    options: ClassVar = {"device": "Masks"}
    safe_positions = ("Open", "Lyot stop é")


class TestShutter(OnTheCore, contract.SelectorContract):
    options: ClassVar = {"device": "Shutter", "positions": {"dark": "closed", "lit": "open"}}
    safe_positions = ("dark", "lit")


def test_loading_sets_up_the_camera_and_moves_nothing(connect):
    assert connect("camera", device="Cam").expose(0.001).data.dtype == "uint16"
    assert connect("selector", device="Masks").selected() == "Open"
    assert connect("selector", device="Shutter").selected() == "closed"
    assert connect("axis", device="Focus").position() == 0


def test_the_core_has_no_preset_to_apply_as_it_is_destroyed(connect):
    core = connect("selector", device="Masks").backend.core.loaded()
    assert not core.isConfigDefined("System", "Shutdown")


def test_a_stage_keeps_the_sign_that_the_site_gave_it(connect):
    core = connect("axis", device="XY", coordinate="x").backend.core.loaded()
    assert core.getProperty("XY", "TransposeMirrorX") == "1"


def test_a_virtual_shutter_is_nowhere_until_it_has_been_commanded(site, connect):
    site["may_home"] = True
    real, virtual = (connect("selector", device=name) for name in ("Shutter", "Both"))
    real.select("open")
    assert virtual.selected() is None
    virtual.select("closed")
    assert real.selected() == virtual.selected() == "closed"


def test_an_exposure_leaves_the_shutter_alone(connect):
    shutter = connect("selector", device="Shutter")
    shutter.select("open")
    connect("camera", device="Cam").expose(0.001)
    assert shutter.selected() == "open"


def test_an_abandoned_exposure_is_ended_before_the_devices_are_unloaded(connect):
    camera = connect("camera", device="Cam")
    core = camera.backend.core.loaded()
    with ThreadPoolExecutor() as pool:
        exposing = pool.submit(camera.expose, 2.0)
        while not (core.isSequenceRunning() or exposing.done()):
            time.sleep(0.001)
        camera.interrupt()
        assert isinstance(exposing.exception(), Aborted)
    camera.backend.close()
    assert core.getLoadedDevices() == ("Core",)


def test_a_camera_is_not_unloaded_under_a_thread_that_outlives_its_sequence(connect, monkeypatch):
    camera = connect("camera", device="Cam")
    camera.expose(0.001)
    core, leaving, was_alive = camera.backend.core.loaded(), threading.Timer(0.05, int), []
    unload = core.unloadAllDevices
    monkeypatch.setattr(
        core, "unloadAllDevices", lambda: (was_alive.append(leaving.is_alive()), unload())
    )
    leaving.start()  # It stands in for the adapter's, which a busy machine can hold up as long.
    camera.backend.close()
    assert was_alive == [False]


def test_an_exposure_that_the_camera_will_not_take_is_refused(connect):
    with pytest.raises(DeviceFault, match="not 20 s"):
        connect("camera", device="Cam").expose(20)


def test_both_coordinates_of_a_stage_can_be_sent_off_at_once(connect):
    axes = [connect("axis", device="XY", coordinate=name) for name in "xy"]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda axis, target: axis.move(target), axes, (900, -600)))
    assert [axis.position() for axis in axes] == pytest.approx([900, -600], abs=0.1)


def test_an_adapter_that_may_home_is_not_started_without_leave(site, connect):
    Path(site["config"]).write_text(SITE.replace("NotificationTester", "Zaber"), "utf-8")
    with pytest.raises(DeviceFault, match=r"can home a stage.*Zaber.*nothing was loaded"):
        connect("axis", device="Focus")


def test_the_makers_own_demo_configuration_loads(site, connect):
    site["config"] = ADAPTERS / "MMConfig_demo.cfg"
    assert "Q505LP" in connect("selector", device="Dichroic").positions()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(site, connect, encoding):
    Path(site["config"]).write_bytes(SITE.replace("\n", "\r\n").encode(encoding))
    assert connect("selector", device="Masks").positions()[:2] == ["Open", "Lyot stop é"]


@pytest.mark.parametrize(
    ("kind", "options", "why"),
    [
        ("axis", {"device": "focus"}, "did you mean 'Focus'"),
        ("axis", {"device": "Masks"}, "no Stage or XYStage device"),
        ("selector", {"device": "Both"}, "only passes commands on"),
        ("axis", {"device": "XY"}, "give a coordinate"),
        ("selector", {"device": "Masks", "positions": {"a": "open"}}, "did you mean 'Open'"),
    ],
)
def test_a_wrong_name_is_explained(connect, kind, options, why):
    with pytest.raises(DeviceFault, match=why):
        connect(kind, **options)


def test_doctor_and_a_daemon_work_its_devices(site, start_daemon, tmp_path, capsys):
    stage = {"limits": [-500, 500], "readback_tolerance": 0.1}
    devices = {
        "guider": {"kind": "camera", "options": {"device": "Cam"}},
        "masks": {"kind": "selector", "options": {"device": "Masks"}},
        "slide": {"kind": "axis", "options": {"device": "XY", "coordinate": "x"}} | stage,
    }
    sections = {
        "devices": {name: it | {"driver": "micro-manager"} for name, it in devices.items()},
        "backends": {"micro-manager": site | {"may_home": True}, "sim": {"time_scale": 0}},
    }
    (config := tmp_path / "bench.yaml").write_text(json.dumps(simulated_config(sections)))
    assert main(["doctor", "--config", str(config), "--state-dir", str(tmp_path)]) == 0
    assert "cannot promise that nothing moved: loading site.cfg" in capsys.readouterr().out

    daemon, client = start_daemon(sections)
    assert do(client, "expose", camera="guider", exposure_s=0.01)["state"] == "succeeded"
    assert do(client, "move_axis", axis="slide", to=30)["state"] == "succeeded"
    assert do(client, "select", selector="masks", position="State-4")["state"] == "succeeded"
    assert do(client, "reset")["state"] == "succeeded"
    shown = client.request("snapshot")["devices"]
    assert (shown["slide"]["position"], shown["masks"]["position"]) == (30, "State-4")
    assert "connecting may have moved something" in daemon.log.read_text()

    main(["doctor", "--config", str(config), "--state-dir", str(daemon.state_dir), "--json"])
    assert json.loads(capsys.readouterr().out)["devices"]["slide"]["state"] == "skipped"
