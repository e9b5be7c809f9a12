"""Whole runs, on stand-in optics: what they move, what they refuse and what they put back."""

import math

import numpy as np
import pytest

from gpialignd.alignment.control import sequences
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, GpialignError, Refused
from tests.alignment.runs import assert_as_found, failure_of

PUPIL = "telescope-pupil"


@pytest.fixture
def rig(make_gpi):
    return make_gpi()


def inject_after_calibration(rig, sequence, *faults):
    sequences.calibrate(rig.context(), sequence)
    for part, kind in faults:
        rig.control(fault={"part": part, "kind": kind})


@pytest.mark.parametrize(
    ("sequence", "held", "within"),
    [("lyot", "ifs-pointing", 0.05), ("ao-wfs", "star", 0.05), ("star", "ao-wfs", 0.05)],
)
def test_a_pair_moves_only_what_it_is_asked_to(rig, sequence, held, within):
    before = rig.control()["misalignment"][held]
    rig.align(sequence)
    assert math.dist(rig.control()["misalignment"][held], before) < within


def test_known_directions_serve_a_pair_that_has_no_pointing_sensor(make_gpi):
    rig = make_gpi(lyot={"hold": None, "directions": ((1, 0, -1, 0), (0, 1, 0, -1))})
    rig.align("lyot")
    axes = rig.control()["axes"]
    assert rig.true_residual("lyot") < 0.1
    assert axes["ifs_m1_tip"] == pytest.approx(-axes["ifs_m2_tip"], abs=0.003)


def test_the_howfs_needs_no_pupil_viewer(rig):
    rig.control(fault={"part": "pupil_viewer_fold", "kind": "stuck"})
    rig.control(fault={"part": "pupil_viewer", "kind": "disconnect"})
    rig.align("apodizer-howfs")
    assert rig.results["apodizer-howfs"].within_tolerance


def test_measuring_only_moves_no_corrector(rig):
    before = rig.control()
    sequences.measure_only(rig.context(), "all")
    assert_as_found(rig, before)
    assert [step.kind for step in rig.steps] == ["measure"] * len(rig.steps)
    for name, result in rig.results.items():
        assert result.residual == pytest.approx(rig.true_residual(name), rel=0.1)
    assert not rig.results["apodizer"].within_tolerance


def test_all_notices_that_an_earlier_alignment_was_undone(make_gpi):
    rig = make_gpi([PUPIL, "apodizer"])
    rig.on_step = lambda step: step.sequence == "apodizer" and rig.control(temperature_c=25)
    with pytest.raises(GpialignError, match=PUPIL) as caught:
        rig.align("all")
    assert caught.value.code == "undone"
    assert not rig.results[PUPIL].within_tolerance


def test_a_stored_response_is_used_again(rig):
    sequences.calibrate(rig.context(), "telescope-pupil")
    rig.steps.clear()
    rig.align("telescope-pupil")
    assert "calibration" not in {step.purpose for step in rig.steps}


def test_no_step_passes_the_cap(make_gpi):
    rig = make_gpi(**{PUPIL: {"max_step": 0.3, "max_corrections": 20}})
    sequences.calibrate(rig.context(), PUPIL)
    path = [rig.control()["misalignment"][PUPIL]]
    rig.on_step = lambda _: path.append(rig.control()["misalignment"][PUPIL])
    rig.align(PUPIL)
    assert 0.25 < np.linalg.norm(np.diff(path, axis=0), axis=1).max() < 0.33


def test_a_residual_that_noise_leaves_in_doubt_is_no_success(make_gpi):
    rig = make_gpi(apodizer={"tolerance": 0.001, "goal": 0.0009})
    assert failure_of(rig, "apodizer").code in ("too_noisy", "out_of_tolerance")


def test_running_out_of_corrections_is_no_success(make_gpi):
    assert failure_of(make_gpi(**{PUPIL: {"max_step": 0.02}}), PUPIL).code == "out_of_tolerance"


@pytest.mark.parametrize(
    ("kind", "code"),
    [("reversed", "diverged"), ("slipping", "stuck_axis"), ("stuck", "stuck_axis")],
)
def test_a_corrector_that_misbehaves_is_named_and_sent_back(rig, kind, code):
    inject_after_calibration(rig, "apodizer", ("apodizer_x", kind), ("apodizer_y", kind))
    failure = failure_of(rig, "apodizer")
    assert failure.code == code
    assert "apodizer_" in str(failure)


def test_a_slipping_mirror_cannot_spoil_pointing_unnoticed(rig):
    inject_after_calibration(rig, "lyot", ("ifs_m2_tip", "slipping"), ("ifs_m2_tilt", "slipping"))
    assert failure_of(rig, "lyot").code == "hold_lost"


def test_calibration_names_an_axis_that_does_nothing_and_stores_no_response(rig):
    rig.control(fault={"part": "input_fold_tilt", "kind": "slipping"})
    failure = failure_of(rig, "telescope-pupil")
    assert failure.code == "no_response"
    assert "input_fold_tilt" in str(failure)
    assert not rig.responses


def test_a_correction_past_a_limit_stops_the_run(make_gpi):
    narrow = {name: {"limits": (-0.1, 0.1)} for name in ("input_fold_tip", "input_fold_tilt")}
    wide, rig = make_gpi(), make_gpi(devices=narrow)
    sequences.calibrate(wide.context(), PUPIL)
    rig.responses.update(wide.responses)
    assert failure_of(rig, PUPIL).code == "limit"


@pytest.mark.parametrize(
    ("sequence", "sensor"),
    [
        *(("apodizer", "pupil_viewer"), ("apodizer-howfs", "howfs")),
        *(("telescope-pupil", "ao_wfs"), ("star", "ifs")),
    ],
)
def test_light_lost_after_a_move_stops_the_run(rig, sequence, sensor):
    darken = {"part": sensor, "kind": "dark"}
    rig.on_step = lambda step: step.kind == "move" and rig.control(fault=darken)
    assert failure_of(rig, sequence).code == "no_light"


def test_a_position_that_a_wheel_lacks_is_refused_before_anything_moves(make_gpi):
    rig = make_gpi(star={"setup": {"source": "laser"}})
    moves = rig.control()["moves"]
    with pytest.raises(Refused, match="laser"):
        rig.align("all")
    assert rig.control()["moves"] == moves


@pytest.mark.parametrize("at_step", [1, 2, 3, 4, 7, 10])
def test_an_abort_at_any_step_puts_everything_back(rig, at_step):
    rig.on_step = lambda _: len(rig.steps) == at_step and rig.abort.request("stop")
    assert isinstance(failure_of(rig, "telescope-pupil"), Aborted)


def test_a_shutter_that_somebody_else_closed_stays_closed(rig):
    def shutter(position):
        rig.instrument.selectors["shutter"].start_selecting(position, Abort()).result(Abort())

    shutter("open")
    rig.on_step = lambda _: shutter("closed")
    with pytest.raises(GpialignError, match="shutter was moved"):
        rig.align("telescope-pupil")
    assert rig.control()["selectors"]["shutter"] == "closed"


def test_masks_change_only_while_the_shutter_is_closed(rig, monkeypatch):
    for name, position in {"source": "internal", "shutter": "open"}.items():
        rig.instrument.selectors[name].start_selecting(position, Abort()).result(Abort())
    wheel, shutter_was = rig.instrument.selectors["fpm_wheel"], []
    select = wheel.start_selecting

    def spy(position, abort):
        if position != wheel.position:
            shutter_was.append(rig.control()["selectors"]["shutter"])
        return select(position, abort)

    monkeypatch.setattr(wheel, "start_selecting", spy)
    sequences.measure_only(rig.context(), "apodizer")
    assert shutter_was == ["closed", "closed"]
    assert rig.control()["selectors"]["shutter"] == "open"
