import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from pydantic import ValidationError

from gpialign_hardware.sim import parts
from gpialign_hardware.sim.drivers import SimAxis
from gpialignd.errors import Aborted
from tests.sim.rig import PUPIL_PATH, backend, connect, error, poke


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as threads:
        yield threads


def inject(sim, part, kind, **more):
    sim.control({"fault": {"part": part, "kind": kind, **more}})


def is_lit(frame):
    return np.percentile(frame.data, 90) > 1000


def interrupt_during(pool, driver, call, argument):
    running = pool.submit(call, argument)
    while wait([running], 0.05).not_done:
        driver.interrupt()
    with pytest.raises(Aborted):
        running.result()


def test_a_driver_takes_only_parts_of_its_kind():
    with pytest.raises(ValidationError, match="input_fold_tip"):
        SimAxis.Options(part="shutter")


def test_devices_describe_themselves_and_read_back():
    sim = backend()
    mirror, shutter = connect(sim, "mems"), connect(sim, "shutter")
    mirror.write(poke(3, 4))
    np.testing.assert_array_equal(mirror.read(), poke(3, 4))
    shutter.select("open")
    assert (shutter.selected(), shutter.positions()) == ("open", ("open", "closed"))
    assert connect(sim, "apodizer_x").limits() == (-1.2, 1.2)
    assert connect(sim, "temperature").read() == 10


def test_moves_and_exposures_take_their_time():
    sim = backend(time_scale=1)
    started_s = time.monotonic()
    connect(sim, "shutter").select("open")
    connect(sim, "ao_m1_tip").move(2)
    frame = connect(sim, "howfs").expose(0.02)
    assert frame.started_s - started_s >= 0.03 + 0.025 + 0.02
    assert time.monotonic() - frame.started_s >= 0.025


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_the_pupil_viewer_hands_back_old_frames_first(depth):
    sim = backend(frame_buffer_depth=depth)
    viewer = connect(sim, "pupil_viewer")
    sim.bench.select(source="internal", shutter="open", **PUPIL_PATH)
    opened_s = time.monotonic()
    frames = [viewer.expose(0.02) for _ in range(depth + 1)]
    assert [is_lit(frame) for frame in frames] == [False] * depth + [True]
    assert [frame.started_s > opened_s for frame in frames] == [False] * depth + [True]


def test_an_interrupt_stops_a_move_part_way(pool):
    axis = connect(backend(time_scale=100), "ao_m1_tip")
    interrupt_during(pool, axis, axis.move, 10)
    assert 0 < axis.position() < 10


def test_an_interrupted_wheel_is_between_positions_and_blocks_the_light(pool):
    sim = backend(time_scale=100)
    sim.bench.select(source="internal", shutter="open")
    wheel = connect(sim, "apodizer_wheel")
    interrupt_during(pool, wheel, wheel.select, "CLEAR")
    assert wheel.selected() is None
    assert not is_lit(sim.bench.expose("howfs"))


def test_an_interrupt_ends_an_exposure_and_spares_the_next(pool):
    camera = connect(backend(time_scale=1), "howfs")
    interrupt_during(pool, camera, camera.expose, 30)
    camera.interrupt()
    assert camera.expose(0.001).data.shape == (64, 64)


def test_a_hung_call_ignores_interrupts_and_goes_ahead_once_cleared(pool):
    sim = backend()
    mirror = connect(sim, "mems")
    inject(sim, "mems", "hang")
    writing = pool.submit(mirror.write, poke(3, 4))
    mirror.interrupt()
    hung, truth = wait([writing], 0.05).not_done, sim.control({})
    sim.control({"clear_faults": True})
    writing.result(5)
    assert hung
    assert (truth["dm_peak_um"], sim.control({})["dm_peak_um"]) == (0, 0.15)


def test_closing_the_backend_frees_a_hung_call(pool):
    sim = backend()
    gauge = connect(sim, "temperature")
    inject(sim, "temperature", "hang")
    reading = pool.submit(gauge.read)
    sim.close()
    with pytest.raises(ConnectionError):
        reading.result(5)


@pytest.mark.parametrize("part", parts.PARTS.kinds)
def test_a_disconnection_waits_for_its_call_and_lasts_until_cleared(part):
    sim = backend()
    inject(sim, part, "disconnect", after_calls=2)
    connect(sim, part).connect()
    with pytest.raises(ConnectionError, match=part):
        connect(sim, part)
    sim.control({"clear_faults": True})
    connect(sim, part)


@pytest.mark.parametrize(
    ("kind", "readback", "moved"), [("stuck", 0, 0), ("slipping", 1, 0), ("reversed", 1, -1)]
)
def test_a_faulty_axis(kind, readback, moved):
    sim = backend(misalignment_percent=0)
    axis = connect(sim, "input_fold_tip")
    inject(sim, "input_fold_tip", kind)
    axis.move(1)
    assert axis.position() == readback
    assert error(sim, "telescope-pupil").real == pytest.approx(moved, rel=0.2)


def test_a_stuck_selector_stays_and_says_so():
    sim = backend()
    inject(sim, "shutter", "stuck")
    shutter = connect(sim, "shutter")
    shutter.select("open")
    assert shutter.selected() == "closed"


@pytest.mark.parametrize(
    ("kind", "same_pixels", "same_time"),
    [("dark", False, False), ("stale", True, True), ("frozen", True, False)],
)
def test_a_faulty_camera(kind, same_pixels, same_time):
    sim = backend()
    sim.bench.select(source="internal", shutter="open")
    camera = connect(sim, "howfs")
    good = camera.expose(0.01)
    inject(sim, "howfs", kind)
    bad = camera.expose(0.01)
    assert np.array_equal(bad.data, good.data) == is_lit(bad) == same_pixels
    assert (bad.started_s == good.started_s) == same_time


def test_devices_work_at_once_from_many_threads(pool):
    sim = backend()
    sim.bench.select(source="internal", shutter="open")

    def sweep(name):
        axis, camera = connect(sim, name), connect(sim, "howfs")
        for step in range(1, 6):
            axis.move(step / 10)
            assert is_lit(camera.expose(0.01))

    list(pool.map(sweep, parts.AXES))
    truth = sim.control({})
    assert set(truth["axes"].values()) == {0.5}
    assert truth["moves"] == 2 + 5 * len(parts.AXES)
