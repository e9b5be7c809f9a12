"""Correctors and selectors: nothing moves by a void number, and what is displaced is on record."""

import numpy as np
import pytest

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control import open_loop
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.validity.evidence import SetPoint
from gpialignd.devices.abort import Abort
from gpialignd.errors import DeviceFault, GpialignError, Refused


@pytest.fixture
def stage(rig):
    return Corrector(rig.context(), "apodizer_stage", "apodizer")


def displaced(rig):
    return {each.device: each.belongs_at for each in rig.bench.memory.out_of_place()}


def set_point(rig, sequence, *positions):
    corrector = rig.bench.settings.sequences[sequence].corrector
    return SetPoint(
        run_id="run",
        time="",
        sequence=sequence,
        mode="H",
        corrector=corrector,
        axes=dict(zip(rig.bench.settings.correctors[corrector].axes, positions, strict=True)),
        temperature_c=None,
        zenith_angle_deg=None,
        evidence=rig.bench.evidence(sequence),
    )


def test_a_corrector_gives_no_position_and_makes_no_move_after_a_jump(rig, stage):
    moves = rig.control(move={"part": "apodizer_x", "by": 0.1})["moves"]
    with pytest.raises(GpialignError, match="jumped"):
        stage.position()
    with pytest.raises(GpialignError, match="jumped"):
        stage.move_to(np.array([0.2, 0.2]), "test")
    assert rig.control()["moves"] == moves


def test_a_move_that_is_refused_is_not_recorded_as_made(rig, stage):
    with pytest.raises(Refused):
        stage.move_to(np.array([0.2, 5]), "test")
    assert (stage.has_moved, rig.steps) == (False, [])


def test_a_corrector_is_out_of_place_until_it_is_told_to_stay(rig, stage):
    stage.move_to(np.array([0.2, 0.3]), "test")
    assert displaced(rig) == {"apodizer_x": 0, "apodizer_y": 0}
    stage.stay()
    assert displaced(rig) == {}


def test_what_has_come_back_is_not_claimed_when_somebody_else_moves_it(rig):
    path = LightPath(rig.bench)
    with path.restored():
        path.set_up({"fpm_wheel": "SCIENCE"}, Abort())
        assert displaced(rig) == {"fpm_wheel": "FPM_H"}
    rig.bench.memory.forget_what_is_back()
    rig.control(select={"part": "fpm_wheel", "position": "FPM_J"})
    rig.instrument.read_mechanisms(Abort())
    assert displaced(rig) == {}


def test_a_set_up_with_an_unknown_position_does_not_even_close_the_shutter(rig):
    rig.control(select={"part": "shutter", "position": "open"})
    with pytest.raises(Refused):
        LightPath(rig.bench).set_up({"fpm_wheel": "ajar"}, Abort())
    assert rig.control()["selectors"]["shutter"] == "open"


def test_one_dead_wheel_leaves_the_light_blocked_and_the_others_put_back(rig):
    path, found = LightPath(rig.bench), rig.control()["selectors"]
    with pytest.raises(DeviceFault, match="fpm_wheel"), path.restored():
        path.set_up({"fpm_wheel": "SCIENCE", "lyot_wheel": "Open", "shutter": "open"}, Abort())
        rig.control(fault={"part": "fpm_wheel", "kind": "disconnect"})
    assert rig.control()["selectors"] == found | {"fpm_wheel": "SCIENCE", "shutter": "closed"}


def test_work_that_moved_no_selector_needs_none_to_end(rig):
    with pytest.raises(Refused, match="its own cause"), LightPath(rig.bench).restored():
        rig.control(fault={"part": "shutter", "kind": "disconnect"})
        raise Refused("its own cause")


def test_one_set_point_out_of_reach_stops_them_all(rig):
    points = [set_point(rig, "telescope-pupil", 1, 1), set_point(rig, "apodizer", 0.1, 5)]
    found = rig.control()["axes"]
    with pytest.raises(Refused, match="travel"):
        open_loop.go_to_set_points(rig.context(), points)
    assert rig.control()["axes"] == found


def test_a_corrector_that_cannot_reach_its_set_point_goes_back(rig):
    found = rig.control(fault={"part": "apodizer_y", "kind": "stuck"})["axes"]
    with pytest.raises(DeviceFault, match="stuck"):
        open_loop.go_to_set_points(rig.context(), [set_point(rig, "apodizer", 0.1, 0.1)])
    assert rig.control()["axes"] == pytest.approx(found)


def test_a_change_of_response_is_stored_before_the_new_response_can_be(rig, stage):
    stage.note_new_response()
    assert rig.bench.memory.known.axes["apodizer_x"].response_changes == 1


def test_a_corrector_with_no_calibration_step_starts_from_a_small_one(rig):
    correctors = rig.bench.settings.correctors
    bare = correctors["apodizer_stage"].model_copy(update={"calibration_step": None})
    rig.bench.settings = rig.bench.settings.model_copy(update={"correctors": {"stage": bare}})
    stage = Corrector(rig.context(), "stage", "apodizer")
    assert stage.steps == pytest.approx([0.02 * axis.max_manual_move for axis in stage.axes])


@pytest.mark.parametrize("side", [0, 1])
def test_a_corrector_that_is_past_a_limit_has_no_room_that_way(stage, side):
    origin = np.array([1.01 * stage.axes[0].limits[side], 0])
    assert stage.room_along(np.array([1.0, 0]), origin)[side] == 0


def test_a_corrector_that_cannot_go_back_after_its_verdict_is_out_of_place(rig, stage):
    with pytest.raises(DeviceFault), stage.returned_on_failure():
        stage.move_to(np.array([0.2, 0]), "test")
        stage.stay()
        rig.control(fault={"part": "apodizer_x", "kind": "stuck"})
        raise Refused("a later failure")
    assert displaced(rig) == {"apodizer_x": 0}


@pytest.mark.parametrize("go", [open_loop.go_to_set_points, open_loop.change_mode])
def test_a_set_point_is_where_a_corrector_then_belongs(rig, go):
    go(rig.context(), [set_point(rig, "apodizer", 0.1, 0.1)])
    assert displaced(rig) == {}


def test_a_jump_that_no_poll_has_seen_yet_does_not_stop_a_move_to_a_set_point(rig):
    point = set_point(rig, "apodizer", 0.1, 0.1)
    rig.control(move={"part": "apodizer_x", "by": 0.3})
    open_loop.go_to_set_points(rig.context(), [point])
    assert rig.control()["axes"]["apodizer_x"] == pytest.approx(0.1)
