"""Each guard refuses by itself, whatever its caller has or has not checked."""

import time
from threading import Event, Thread

import numpy as np
import pytest
from astropy.io import fits
from pydantic import ValidationError

from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import (
    SimAxis,
    SimCamera,
    SimDeformableMirror,
    SimGauge,
    SimSelector,
)
from gpialignd.devices.abort import Abort
from gpialignd.devices.axis import move_axes
from gpialignd.devices.cleanup import clean_up
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import load_flat
from gpialignd.errors import Aborted, BadInput, DeviceFault, GpialignError, Refused
from tests.devices.test_guards import one_poke, with_device
from tests.support import until


@pytest.fixture
def moves(monkeypatch):
    sent, move = [], SimAxis.move
    monkeypatch.setattr(SimAxis, "move", lambda axis, to: (sent.append(to), move(axis, to)))
    return sent


@pytest.mark.parametrize(
    ("device", "changes"),
    [
        ("mems", {"pupil_center": (64, 30)}),
        ("mems", {"bad_actuators": [(30, -1)]}),
        ("apodizer_x", {"limits": (1, -1)}),
    ],
)
def test_settings_that_no_device_could_have_are_refused(rig, device, changes):
    settings = rig.config.devices[device]
    with pytest.raises(ValidationError, match=r"off a mirror|limits must be"):
        settings.model_validate(settings.model_dump() | changes)


@pytest.mark.parametrize("target", [-1.15, 1.15])
def test_the_configured_limits_count_when_the_devices_own_are_wider(rig, moves, target):
    with pytest.raises(Refused, match=r"-1\.1 to 1\.1"):
        move_axes({rig.instrument.axes["apodizer_x"]: target}, Abort())
    assert moves == []


def test_a_run_up_stays_inside_the_travel_and_is_taken_only_when_needed(rig, moves):
    for target in (-1.095, 0.5, 0.505, 0.505, 0.4):
        move_axes({rig.instrument.axes["apodizer_x"]: target}, Abort())
    assert moves == pytest.approx([-1.1, -1.095, 0.5, 0.505, 0.385, 0.4])


@pytest.mark.parametrize("outside_moves", [(0.1, -0.1), (0.0015,)], ids=["and back", "a little"])
def test_backlash_is_taken_up_afresh_after_somebody_else_moved_the_axis(rig, moves, outside_moves):
    axis = rig.instrument.axes["apodizer_x"]
    move_axes({axis: 0.5}, Abort())
    for by in outside_moves:
        rig.control(move={"part": "apodizer_x", "by": by})
        rig.instrument.read_axes(Abort())
    moves.clear()
    move_axes({axis: 0.505}, Abort())
    assert moves == pytest.approx([0.49, 0.505])


def test_an_axis_that_has_jumped_since_it_was_last_read_is_not_moved(rig, moves):
    rig.control(move={"part": "apodizer_x", "by": 0.1})
    with pytest.raises(GpialignError, match="jumped unbidden"):
        move_axes({rig.instrument.axes["apodizer_x"]: 0.5}, Abort())
    assert moves == []


def test_a_move_is_on_record_before_it_begins_and_its_failure_after(rig, moves):
    axis, stored = rig.instrument.axes["apodizer_x"], []
    axis.store_history = lambda: stored.append((len(moves), axis.history))
    rig.control(fault={"part": "apodizer_x", "kind": "stuck"})
    with pytest.raises(DeviceFault, match="stuck"):
        move_axes({axis: 0.5}, Abort())
    (sent, before), (_, after) = stored[0], stored[-1]
    assert (sent, before.route, after.mishaps) == (0, (0, 0.5), 1)


def test_connecting_reads_where_each_mechanism_is(rig):
    instrument = rig.instrument
    assert instrument.axes["apodizer_x"].position == 0
    assert instrument.selectors["shutter"].position == rig.control()["selectors"]["shutter"]


def test_a_wheel_that_is_there_already_is_left_alone(rig, monkeypatch):
    wheel, sent = rig.instrument.selectors["fpm_wheel"], []
    monkeypatch.setattr(SimSelector, "select", lambda _, position: sent.append(position))
    wheel.start_selecting("FPM_H", Abort()).result(Abort())
    assert sent == []


def test_a_reading_that_is_no_number_is_not_used(rig, monkeypatch):
    monkeypatch.setattr(SimGauge, "read", lambda _: float("nan"))
    gauge = rig.instrument.gauges["temperature"]
    assert (gauge.read(Abort()), gauge.trouble) == (None, "temperature reads nan")


def test_a_device_that_is_not_connected_is_a_fault(rig):
    rig.instrument.axes["apodizer_x"].close()
    with pytest.raises(DeviceFault, match="apodizer_x is not connected"):
        rig.instrument.read_axes(Abort())


@pytest.mark.parametrize(
    ("frames", "ahead_s", "words"),
    [
        ([np.ones(4)], 0, "shape"),
        ([np.ones((0, 4))], 0, "shape"),
        ([np.ones((4, 4), complex)], 0, "complex"),
        ([np.ones((4, 4))], 1000, "not a past time"),
        ([np.ones((4, 4)), np.ones((1, 4))], 0, "changed its frame size"),
        ([np.ones((4, 4))] * 32, -1000, "old or repeated"),
    ],
)
def test_a_frame_that_cannot_be_right_is_a_fault(rig, monkeypatch, frames, ahead_s, words):
    left = iter(frames)
    monkeypatch.setattr(
        SimCamera, "expose", lambda *_: Frame(next(left), time.monotonic() + ahead_s)
    )
    with pytest.raises(DeviceFault, match=words):
        rig.instrument.cameras["howfs"].average(0.01, len(frames), Abort())


def test_no_exposure_begins_if_it_is_too_long_or_aborted(rig, monkeypatch):
    camera, begun = rig.instrument.cameras["howfs"], []
    monkeypatch.setattr(camera, "_start", lambda *what, **_: begun.append(what))
    with pytest.raises(Refused, match="its limit is 60 s"):
        camera.average(61, 1, Abort())
    rig.abort.request("stop")
    with pytest.raises(Aborted):
        camera.average(0.01, 1, rig.abort)
    assert begun == []


@pytest.mark.parametrize(
    ("poke_um", "words"),
    [
        (np.full((1, 64), 0.1), "takes shape"),
        (np.zeros((3, 3)), "takes shape"),
        (one_poke(np.nan), "not finite"),
        (one_poke(0.31), "a poke of"),
        (one_poke(0.1, 27, 27), "listed as bad"),
    ],
)
def test_an_unsafe_poke_is_refused(rig, poke_um, words):
    with pytest.raises(Refused, match=words):
        rig.instrument.dm.poke(poke_um, Abort())
    assert rig.control()["dm_peak_um"] == 0


def test_a_flat_that_could_harm_the_mirror_is_not_loaded(tmp_path):
    fits.writeto(tmp_path / "flat.fits", np.full((64, 64), 2.0))
    with pytest.raises(BadInput, match="no flat for this DM"):
        load_flat(with_device("mems", flat_file=tmp_path / "flat.fits").devices["mems"])


def test_the_end_of_an_old_poke_leaves_a_newer_one_alone(rig):
    dm, old, new = rig.instrument.dm, one_poke(0.1), one_poke(0.2)
    dm.poke(old, Abort())
    dm.poke(new, Abort())
    dm.flatten_soon(only=old)
    assert dm.poke_um is new
    dm.flatten_soon(only=new)
    assert dm.poke_um is None


def test_work_that_fails_while_the_dm_is_poked_leaves_it_flat(rig):
    with pytest.raises(KeyError), rig.instrument.dm.poking(one_poke(0.1), Abort()):
        raise KeyError
    assert rig.control()["dm_peak_um"] == 0


def test_a_flat_that_missed_its_deadline_is_sent_again_once_the_driver_is_free():
    with Rig() as rig:
        dm = rig.instrument.dm
        dm.poke(one_poke(0.1), Abort())
        dm.settings = dm.settings.model_copy(update={"timeout_s": 0.01})
        rig.control(fault={"part": "mems", "kind": "hang"})
        with pytest.raises(DeviceFault):
            dm.reads_flat(Abort())
        with pytest.raises(DeviceFault):
            dm.flatten()
        rig.control(clear_faults=True)
        until(lambda: not dm.poked)
        assert rig.control()["dm_peak_um"] == 0


def test_a_clean_up_that_fails_tries_every_step_and_keeps_the_first_cause():
    def fail():
        raise Refused("it is stuck")

    done = []
    with pytest.raises(DeviceFault, match=r"^the stage could not be put back: it is stuck"):
        clean_up("the stage", [fail, lambda: done.append(True)], None)
    with pytest.raises(DeviceFault, match=r"^no light\. Then the stage"):
        clean_up("the stage", [fail], Refused("no light"))
    assert done


def test_an_axis_that_jumps_while_another_finishes_its_run_up_stops_the_last_leg(
    rig, moves, monkeypatch
):
    x, y = rig.instrument.axes["apodizer_x"], rig.instrument.axes["apodizer_y"]
    move = SimAxis.move

    def move_and_meddle(axis, to):
        move(axis, to)
        rig.control(move={"part": "apodizer_y", "by": 0.1})

    monkeypatch.setattr(SimAxis, "move", move_and_meddle)
    with pytest.raises(GpialignError, match="apodizer_y jumped"):
        move_axes({x: -0.5, y: 0.5}, Abort())
    assert moves == pytest.approx([-0.515])


def test_a_command_is_late_from_when_it_is_given_up_on_until_it_ends(rig, monkeypatch):
    wheel, entered, release = rig.instrument.selectors["fpm_wheel"], Event(), Event()
    monkeypatch.setattr(SimSelector, "select", lambda *_: (entered.set(), release.wait(60)))
    wheel.start_selecting("SCIENCE", Abort())
    assert entered.wait(30)
    assert wheel.late_command is None
    wheel.start_connecting().result(Abort())
    wheel._link.trouble = "the new connection has failed too"
    assert wheel.late_command == "selecting SCIENCE"
    release.set()
    until(lambda: wheel.late_command is None)


def test_a_flat_that_was_held_up_does_not_wipe_out_a_newer_poke(rig, monkeypatch):
    dm, release, written = rig.instrument.dm, Event(), []
    dm.poke(one_poke(0.1), Abort())
    monkeypatch.setattr(SimDeformableMirror, "write", lambda _, shape: written.append(shape.max()))
    monkeypatch.setattr(SimDeformableMirror, "read", lambda _: None)
    dm._link.post("being slow", lambda _: release.wait(60))
    dm.flatten_soon()
    poking = Thread(target=dm.poke, args=(one_poke(0.2), Abort()))
    poking.start()
    until(lambda: dm.poke_um is not None)
    release.set()
    poking.join()
    assert written == [0.2]
