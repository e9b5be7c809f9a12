import threading
import time

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimDeformableMirror
from gpialignd.config.loading import load_config
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import move_axes
from gpialignd.errors import Aborted, DeviceFault, Refused
from tests.support import until


def with_device(name, **changes):
    config = load_config()
    device = config.devices[name].model_copy(update=changes)
    return config.model_copy(update={"devices": config.devices | {name: device}})


def one_poke(surface_um, x=30, y=40):
    poke_um = np.zeros((64, 64))
    poke_um[y, x] = surface_um
    return poke_um


@pytest.fixture(scope="module")
def lasting_rig():
    with Rig() as rig:
        yield rig


@given(st.floats())
def test_an_axis_arrives_or_is_refused_before_anything_moves(lasting_rig, target):
    axes = lasting_rig.instrument.axes
    before = lasting_rig.control()
    try:
        move_axes({axes["apodizer_y"]: 0.1, axes["apodizer_x"]: target}, Abort())
    except Refused:
        assert not -1.1 <= target <= 1.1
        assert lasting_rig.control()["moves"] == before["moves"]
    else:
        assert lasting_rig.control()["axes"]["apodizer_x"] == pytest.approx(target, abs=0.001)
    assert lasting_rig.control()["limit_violations"] == 0


def test_the_devices_own_limits_count_when_the_configured_ones_are_wider():
    with Rig(with_device("apodizer_x", limits=(-5, 5))) as rig:
        with pytest.raises(Refused, match=r"-1\.2 to 1\.2"):
            move_axes({rig.instrument.axes["apodizer_x"]: 2}, Abort())
        assert rig.control()["limit_violations"] == 0


def test_the_optic_lands_in_the_same_place_from_either_side(rig):
    axis, landings = rig.instrument.axes["input_fold_tip"], []
    for start in (-1, 2, 0.51):
        move_axes({axis: start}, Abort())
        move_axes({axis: 0.5}, Abort())
        landings.append(rig.control()["misalignment"]["telescope-pupil"])
    assert np.ptp(landings, axis=0) == pytest.approx([0, 0], abs=1e-6)


@given(st.floats(), st.integers(0, 63), st.integers(0, 63))
def test_no_unsafe_poke_reaches_the_mirror(lasting_rig, surface_um, x, y):
    dm = lasting_rig.instrument.dm
    safe = abs(surface_um) <= 0.3 and not (surface_um and (x, y) in dm.settings.bad_actuators)
    moves = lasting_rig.control()["moves"]
    if safe:
        with dm.poking(one_poke(surface_um, x, y), Abort()):
            assert lasting_rig.control()["dm_peak_um"] == pytest.approx(abs(surface_um), abs=1e-6)
    else:
        with pytest.raises(Refused), dm.poking(one_poke(surface_um, x, y), Abort()):
            pytest.fail("an unsafe poke was let through")
        assert lasting_rig.control()["moves"] == moves
    assert lasting_rig.control()["dm_peak_um"] == 0


def test_a_steep_step_between_neighbours_is_refused():
    with Rig(with_device("mems", max_neighbour_um=0.4)) as rig:
        rig.instrument.dm.check(one_poke(0.25))
        with pytest.raises(Refused, match="neighbours"):
            rig.instrument.dm.check(one_poke(0.25) + one_poke(-0.25, x=31))


def test_clearing_a_poke_leaves_the_flat(tmp_path):
    fits.writeto(tmp_path / "flat.fits", np.full((64, 64), 0.25))
    with Rig(with_device("mems", flat_file=tmp_path / "flat.fits")) as rig:
        with rig.instrument.dm.poking(one_poke(0.1), Abort()):
            assert rig.control()["dm_peak_um"] == pytest.approx(0.35)
        assert rig.control()["dm_peak_um"] == pytest.approx(0.25)
        assert not rig.instrument.dm.poked


def test_a_poke_that_lands_after_its_deadline_is_taken_off_again():
    with Rig(with_device("mems", timeout_s=1)) as rig:
        dm, moves = rig.instrument.dm, rig.control(fault={"part": "mems", "kind": "hang"})["moves"]
        with pytest.raises(DeviceFault, match="mems"), dm.poking(one_poke(0.1), Abort()):
            pytest.fail("the poke cannot have been confirmed")
        assert dm.poked
        rig.control(clear_faults=True)
        until(lambda: not dm.poked)
        assert rig.control()["moves"] >= moves + 2
        assert rig.control()["dm_peak_um"] == 0


def test_a_hung_device_fails_by_name_and_works_again_once_reconnected():
    with Rig(with_device("howfs", timeout_s=1)) as rig:
        camera = rig.instrument.cameras["howfs"]
        rig.control(fault={"part": "howfs", "kind": "hang"})
        with pytest.raises(DeviceFault, match="howfs did not finish an exposure"):
            camera.average(0.01, 1, Abort())
        rig.control(clear_faults=True)
        rig.instrument.bring_up(Abort())
        assert camera.average(0.01, 1, Abort()).data.shape == (64, 64)


def test_retrying_a_device_that_always_hangs_costs_few_threads():
    with Rig(with_device("temperature", timeout_s=0.1)) as rig:
        rig.control(fault={"part": "temperature", "kind": "hang"})
        before = set(threading.enumerate())
        for _ in range(10):
            assert rig.instrument.gauges["temperature"].read(Abort()) is None
            rig.instrument.revive_gauges(Abort())
        assert sum("temperature" in each.name for each in set(threading.enumerate()) - before) <= 3


def test_an_abort_ends_a_long_exposure_and_frees_the_camera():
    with Rig(time_scale=1) as rig:
        camera, abort = rig.instrument.cameras["howfs"], Abort()
        threading.Timer(0.05, abort.request, ["enough"]).start()
        with pytest.raises(Aborted, match="enough"):
            camera.average(60, 1, abort)
        asked_s = time.monotonic()
        assert camera.average(0.01, 1, Abort()).started_s >= asked_s


@pytest.mark.parametrize("kind", ["stale", "frozen"])
def test_a_camera_that_repeats_itself_is_a_fault(rig, kind):
    camera = rig.instrument.cameras["howfs"]
    camera.average(0.01, 1, Abort())
    rig.control(fault={"part": "howfs", "kind": kind})
    with pytest.raises(DeviceFault, match="old or repeated"):
        camera.average(0.01, 1, Abort())


def test_a_stuck_wheel_is_a_fault_and_an_unknown_position_is_refused(rig):
    wheel = rig.instrument.selectors["lyot_wheel"]
    with pytest.raises(Refused, match="did you mean 'Open'"):
        wheel.start_selecting("open", Abort())
    rig.control(fault={"part": "lyot_wheel", "kind": "stuck"})
    with pytest.raises(DeviceFault, match="lyot_wheel is stuck"):
        wheel.start_selecting("Open", Abort()).result(Abort())


def test_the_dm_is_flattened_even_when_another_device_is_down(rig):
    rig.instrument.dm.poke(one_poke(0.1), Abort())
    rig.control(fault={"part": "ifs", "kind": "disconnect"})
    with pytest.raises(DeviceFault, match="ifs"):
        rig.instrument.bring_up(Abort())
    assert rig.control()["dm_peak_um"] == 0


def test_a_dm_that_reads_back_another_shape_is_a_fault_and_not_flat(rig, monkeypatch):
    monkeypatch.setattr(SimDeformableMirror, "read", lambda driver: one_poke(0.01))
    with pytest.raises(DeviceFault, match="reads back another shape"):
        rig.instrument.dm.flatten()
    assert rig.instrument.dm.poked


def test_flat_plus_poke_has_a_limit_of_its_own(tmp_path):
    fits.writeto(tmp_path / "flat.fits", np.full((64, 64), 1.4))
    with Rig(with_device("mems", flat_file=tmp_path / "flat.fits")) as rig:
        rig.instrument.dm.check(one_poke(-0.2))
        with pytest.raises(Refused, match=r"stroke of 1\.6"):
            rig.instrument.dm.poke(one_poke(0.2), Abort())


def test_no_command_starts_after_an_abort(rig, monkeypatch):
    instrument, sent = rig.instrument, []
    monkeypatch.setattr(SimDeformableMirror, "write", lambda _, shape: sent.append(shape.max()))
    rig.abort.request("stop")
    moves = rig.control()["moves"]
    for start in (
        lambda: instrument.dm.poke(one_poke(0.1), rig.abort),
        lambda: instrument.selectors["shutter"].start_selecting("open", rig.abort).future.result(),
        lambda: instrument.axes["apodizer_x"]._start_moving(0.1, True, rig.abort).future.result(),
    ):
        with pytest.raises(Aborted):
            start()
    assert instrument.dm.poke_um is None
    instrument.dm.flatten()
    assert (rig.control()["moves"], any(sent)) == (moves, False)
