import itertools
import time
from collections import deque

import numpy as np
import pytest
from pydantic import ValidationError

from gpialign_hardware.milk import MilkMirror
from gpialignd import contract
from gpialignd.errors import DeviceFault
from tests.drivers.rig import connected, repeating, stand_in

SHAPE = (6, 8)
CHANNEL = {"stream": "dm00disp06", "settle_s": 0}


@pytest.fixture
def create(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    with stand_in("pyMilk.interfacing.shm") as pymilk:
        yield lambda name, dtype="f4", shape=SHAPE: pymilk.SHM(name, np.zeros(shape, dtype))


class TestCameraContract(contract.CameraContract):
    shape, exposure_s = SHAPE, 0.01

    @pytest.fixture
    def device(self, create):
        stream, noise = create("camera", "u2"), np.random.default_rng(0)
        with repeating(
            lambda: stream.set_data(noise.integers(60000, size=SHAPE, dtype="u2")), 0.002
        ):
            yield contract.Device("milk", {"stream": "camera"})


class TestMirrorContract(contract.MirrorContract):
    shape, actuator, poke_um = SHAPE, (5, 2), 0.1

    @pytest.fixture
    def device(self, create):
        create("dm00disp06")
        return contract.Device("milk", CHANNEL)


def test_frames_that_were_under_way_are_never_returned(create):
    stream = create("camera", "f8")
    under_way = deque([time.monotonic()] * 2)

    def publish():  # Each frame's pixels say when it began.
        stream.set_data(np.full(SHAPE, under_way.popleft()))
        under_way.append(time.monotonic())

    with repeating(publish, 0.02), connected("milk", "camera", {"stream": "camera"}) as camera:
        for _ in range(4):
            time.sleep(0.01)
            frame = camera.expose(0.001)
            assert frame.data[0, 0] >= frame.started_s


def test_the_frames_of_one_exposure_time_are_averaged(create):
    stream, levels = create("camera", "u2"), itertools.cycle([60000, 50000])
    with (
        repeating(lambda: stream.set_data(np.full(SHAPE, next(levels), "u2")), 0.005),
        connected("milk", "camera", {"stream": "camera"}) as camera,
    ):
        assert 50000 < camera.expose(0.2).data[0, 0] < 60000


def test_a_frame_that_is_being_written_is_read_again(create):
    stream, levels = create("camera", "f8"), itertools.count(1)
    marks, pixels = stream.IMAGE.md, stream.get_data(copy=False)

    def publish_slowly():
        marks.write, level = 1, next(levels)
        pixels[:3] = level
        time.sleep(0.004)
        pixels[3:] = level
        marks.cnt0, marks.write = marks.cnt0 + 1, 0

    with repeating(publish_slowly, 3e-4), connected("milk", "camera", {"stream": "camera"}) as it:
        assert not any(np.ptp(it.expose(0.001).data) for _ in range(20))


def test_a_writer_that_died_in_mid_frame_is_named(create):
    (stream := create("dm00disp06")).IMAGE.md.write = 1
    with connected("milk", "dm", CHANNEL) as dm, pytest.raises(DeviceFault, match="writer die"):
        dm.read()
    stream.close()


def test_a_ring_gives_its_newest_slice(create):
    stream = create("camera", "f8", (*SHAPE, 5))
    marks, ring = stream.IMAGE.md, stream.get_data(copy=False)

    def publish():  # Each frame's pixels say when it was published.
        ring[:, :, (newest := (int(marks.cnt1) + 1) % 5)] = time.monotonic()
        marks.cnt1, marks.cnt0 = newest, marks.cnt0 + 1

    with repeating(publish, 0.01), connected("milk", "camera", {"stream": "camera"}) as camera:
        for frame in (camera.expose(0.001) for _ in range(5)):
            assert frame.data.shape == SHAPE and frame.data.min() > frame.started_s


def test_a_poke_is_scaled_and_turned_as_configured(create):
    channel, poke = create("dm00disp06"), np.zeros(SHAPE[::-1])
    poke[5, 2] = 0.1
    with connected("milk", "dm", CHANNEL | {"um_per_unit": 1e6, "symcode": 0}) as dm:
        dm.write(poke)
    assert channel.get_data() == pytest.approx(poke.T * 1e-6)


@pytest.mark.parametrize(
    ("stream", "why"),
    [("dm00disp", "sum"), ("dm01disp.im.shm", "sum"), ("dm00disp00", "flat"), ("../x", "pattern")],
)
def test_only_a_spare_channel_can_be_configured(stream, why):
    with pytest.raises(ValidationError, match=why):
        MilkMirror.Options(stream=stream)


def test_a_link_to_the_summed_stream_is_refused(create, tmp_path):
    create("dm00disp")
    (tmp_path / "mirror.im.shm").symlink_to("dm00disp.im.shm")
    with pytest.raises(ValueError, match="sum of all channels"):
        connected("milk", "dm", {"stream": "mirror"}).__enter__()


def test_a_poke_that_nothing_sums_is_a_fault(create):
    channel, summed = create("dm00disp06"), create("dm00disp")
    with connected("milk", "dm", CHANNEL | {"summed_stream": "dm00disp"}) as dm:
        with repeating(lambda: summed.set_data(channel.get_data()), 0.005):
            dm.write(np.zeros(SHAPE))
        with pytest.raises(DeviceFault, match="dm00disp did not follow"):
            dm.write(np.zeros(SHAPE))


def test_a_stream_made_anew_is_a_fault_until_the_next_connection(create):
    create("dm00disp06")
    with connected("milk", "dm", CHANNEL) as dm:
        renewed = create("dm00disp06")
        with pytest.raises(DeviceFault, match="made anew"):
            dm.write(np.ones(SHAPE))
    with connected("milk", "dm", CHANNEL) as dm:
        dm.write(np.ones(SHAPE))
    assert renewed.get_data().all()


@pytest.mark.parametrize(
    ("stream", "why"),
    [
        (("other",), "there is no stream"),
        (("dm00disp06", "u2"), "integers"),
        (("dm00disp06", "f4", (2, 3, 4)), "not rows and columns"),
    ],
)
def test_an_unfit_stream_is_refused_on_connecting(create, stream, why):
    create(*stream)
    with pytest.raises(DeviceFault, match=why):
        connected("milk", "dm", CHANNEL).__enter__()


def test_a_missing_library_says_how_to_get_it(monkeypatch, tmp_path):
    monkeypatch.delenv("MILK_SHM_DIR", raising=False)
    with pytest.raises(DeviceFault, match="MILK_SHM_DIR is not set"):
        connected("milk", "dm", CHANNEL).__enter__()
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    with pytest.raises(DeviceFault, match="milk-org/pyMilk"):
        connected("milk", "dm", CHANNEL).__enter__()
