"""A sound axis is not blamed for a step that is too small, at any distance from the target."""

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.control.stored_responses import stored_rows
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.errors import GpialignError
from tests.alignment.runs import failure_of
from tests.alignment.stand_ins import read_mask

PERCENT_PER_MM = [8.45, 7.8]


def unsure(sigma, exact_within=np.inf):
    """A recipe whose sigma grows with the offset, and whose far readings are a fifth too small."""

    def analyse(*given):
        true = read_mask(*given)
        is_rough = true.residual > exact_within
        offset = tuple(np.multiply(true.offset, 0.8 if is_rough else 1))
        return replace(true, offset=offset, sigma=sigma + 0.02 * true.residual, is_rough=is_rough)

    return {"analyse": analyse, "exact_within": exact_within}


def with_step(rig, step):
    correctors = rig.bench.settings.correctors
    correctors["stage"] = correctors["stage"].model_copy(update={"calibration_step": step})
    return rig


def place(rig, percent):
    state, now = rig._simulator.bench._state, rig.control()["misalignment"]["apodizer"]
    state.offsets["apodizer"] = tuple(np.add(state.offsets["apodizer"], (percent, 0)) - now)


def furthest_mm(rig):
    return max(abs(at) for it in rig.steps if it.kind == "move" for at in it.to.values())


def test_a_step_that_is_too_small_is_lengthened(make_rig):
    rig = with_step(make_rig(unsure(0.02)), 0.002)
    rig.align("stop")
    assert rig.true_residual("apodizer") < 0.04


@pytest.mark.parametrize(
    "limit", [{"max_manual_move": 0.05}, {"limits": (-0.05, 0.05), "max_manual_move": 1}]
)
def test_an_axis_that_does_nothing_is_blamed_only_at_its_longest_step(make_rig, limit):
    rig = with_step(make_rig(unsure(0.02), {"apodizer_y": limit}), 0.002)
    rig.control(fault={"part": "apodizer_y", "kind": "slipping"})
    with pytest.raises(GpialignError, match="apodizer_y: it is stuck"):
        sequences.calibrate(rig.context(), "stop")
    assert furthest_mm(rig) == pytest.approx(0.05, abs=0.001)
    assert [it.sets for it in rig.steps if it.kind == "measure"][-1] == 4


@pytest.mark.parametrize("percent", [0.05, 0.15, 0.29, 0.31, 0.6, 2.5])
def test_it_aligns_from_either_side_of_where_readings_turn_rough(make_rig, percent):
    place(rig := make_rig(unsure(0.01, exact_within=0.3)), percent)
    rig.align("stop")
    assert rig.true_residual("apodizer") < 0.03
    for stored in rig.responses.values():  # Only exact readings may give it.
        assert np.linalg.norm(stored.rows, axis=0) == pytest.approx(PERCENT_PER_MM, rel=0.05)


def test_a_range_too_short_to_calibrate_in_is_not_the_axis_s_fault(make_rig):
    place(rig := make_rig(unsure(0.05, exact_within=0.1)), 0)
    with pytest.raises(GpialignError, match="so short a range") as caught:
        sequences.calibrate(rig.context(), "stop")
    assert (caught.value.code, rig.instrument.axes["apodizer_x"].history.mishaps) == (
        "too_noisy",
        0,
    )


def test_calibrating_from_far_out_comes_in_first_and_goes_back(make_rig):
    place(rig := make_rig(unsure(0.01, exact_within=0.3)), 2)
    sequences.calibrate(rig.context(), "stop")
    (stored,) = rig.responses.values()
    assert np.linalg.norm(stored.rows, axis=0) == pytest.approx(PERCENT_PER_MM, rel=0.05)
    assert rig.true_residual("apodizer") == pytest.approx(2, abs=0.15)


@pytest.fixture
def far_rig(make_rig):
    def far_rig(percent=2, **stop):
        place(rig := make_rig(unsure(0.01, exact_within=0.3), **stop), percent)
        return rig

    return far_rig


def break_stage(rig, kind):
    for part in ("apodizer_x", "apodizer_y"):
        rig.control(fault={"part": part, "kind": kind})
    rig.steps.clear()


def moves(rig):
    return [step for step in rig.steps if step.kind == "move"]


def test_far_out_an_axis_that_moves_nothing_is_named_and_put_back(far_rig):
    (rig := far_rig()).control(fault={"part": "apodizer_y", "kind": "slipping"})
    error = failure_of(rig, "stop")
    assert (error.code, "apodizer_y" in str(error)) == ("no_response", True)
    assert furthest_mm(rig) <= rig.instrument.axes["apodizer_y"].max_manual_move + 0.001


def test_an_axis_that_turns_round_on_the_way_in_stops_the_run(far_rig):
    sequences.calibrate((rig := far_rig()).context(), "stop")
    break_stage(rig, "reversed")
    assert failure_of(rig, "stop").code == "diverged"
    assert [it.purpose for it in moves(rig)] == ["correction", "return"]


def test_an_axis_that_slips_on_the_way_in_gets_no_larger_moves(far_rig):
    rig = far_rig(0.6, max_step=0.15)  # Too small a move to be judged alone.
    sequences.calibrate(rig.context(), "stop")
    break_stage(rig, "slipping")
    assert failure_of(rig, "stop").code == "stuck_axis"
    sizes = [math.dist(it.to.values(), it.start.values()) for it in moves(rig)[:-1]]
    assert sizes == pytest.approx([sizes[0]] * 3, rel=0.05)


def test_an_abort_on_the_way_in_puts_the_axes_back(far_rig):
    rig = far_rig()
    rig.on_step = lambda step: step.purpose == "correction" and rig.abort.request("stop")
    assert failure_of(rig, "stop").code == "aborted"


def test_a_sequence_that_has_a_hold_is_brought_in_from_far_out_too(make_gpi, monkeypatch):
    rig, recipe = make_gpi(), RECIPES["star"]

    def analyse(*given):
        true = recipe.analyse(*given)
        share = 0.7 if true.residual > 0.6 else 1
        return replace(true, offset=tuple(np.multiply(true.offset, share)), is_rough=share < 1)

    monkeypatch.setitem(RECIPES, "star", replace(recipe, analyse=analyse, exact_within=0.6))
    rig.control(move={"part": "ao_m2_tip", "by": 3})
    held = rig.control()["misalignment"]["ao-wfs"]
    rig.align("star")
    assert rig.true_residual("star") < 0.015
    assert math.dist(rig.control()["misalignment"]["ao-wfs"], held) < 0.05


@pytest.mark.parametrize("seed", range(6))
def test_far_out_noise_does_not_pass_for_the_response_of_an_axis_that_slips(make_rig, seed):
    chance, exact = np.random.default_rng(seed), unsure(0.05, exact_within=0.3)

    def analyse(*given):
        true = exact["analyse"](*given)
        return replace(true, offset=tuple(chance.normal(true.offset, 0.08)))

    place(rig := make_rig(exact | {"analyse": analyse}), 4)
    rig.control(fault={"part": "apodizer_y", "kind": "slipping"})
    assert (failure_of(rig, "stop").code, furthest_mm(rig) < 0.23) == ("no_response", True)


def test_far_out_two_axes_that_move_the_image_the_same_way_are_refused(make_rig):
    place(rig := make_rig(unsure(0.01, 0.3), directions=((1, 0), (1, 0.1))), 2)
    assert "the same way" in str(failure_of(rig, "stop"))


def test_a_direction_with_no_room_for_a_step_is_refused(make_rig):
    at_home = {name: {"limits": (0, 1)} for name in ("apodizer_x", "apodizer_y")}
    assert failure_of(make_rig(None, at_home, directions=((1, -1), (1, 1))), "stop").code == "limit"


def calibration_of(rig, sequence):
    return Loop(rig.context(), LightPath(rig.bench), sequence)._calibration


@pytest.mark.parametrize(
    ("limits", "step", "first", "reach"),
    [
        ((-1, 1), 0.15, 0.15, (-0.3, 0.3)),
        ((-1, 1), 0.5, 0.5, (-0.5, 0.5)),
        ((-1, 0.1), 0.15, -0.15, (-0.3, 0.1)),
        ((-1, 0.2), 0.15, 0.15, (-0.3, 0.2)),
        ((-0.1, 0.2), 0.25, 0.25, (-0.1, 0.2)),
    ],
)
def test_a_sweep_starts_upward_if_it_can_and_stays_within_the_limits(
    make_rig, limits, step, first, reach
):
    rig = make_rig(None, {"apodizer_x": {"limits": limits, "max_manual_move": 0.3}})
    assert calibration_of(rig, "stop")._room(0, np.zeros(2), step) == (first, pytest.approx(reach))


@pytest.mark.parametrize(
    ("percent", "step", "longest", "sigma", "is_refused"),
    [
        (4, 0.05, 0.3, 0.002, False),
        (4, 0.15, 0.15, 0.002, False),
        (4, 0.05, 0.05, 0.002, True),
        (0.35, 0.011, 0.011, 0.2, True),
    ],
    ids=["a short step", "the longest step", "too little of the way", "lost in the noise"],
)
def test_far_out_a_step_serves_only_if_it_could_bring_the_image_in(
    make_rig, percent, step, longest, sigma, is_refused
):
    axes = {name: {"max_manual_move": longest} for name in ("apodizer_x", "apodizer_y")}
    place(rig := with_step(make_rig(unsure(sigma, 0.3), axes), step), percent)
    calibration = calibration_of(rig, "stop")
    start = calibration._measurers[0].measure("test")
    with pytest.raises(GpialignError, match="barely moves") if is_refused else nullcontext():
        assert calibration.measure_roughly(start).is_rough


@pytest.mark.parametrize("flaw", [None, "no approach", "slipping", "shaking"])
def test_a_holds_rows_are_stored_early_only_if_they_are_plainly_sound(make_gpi, monkeypatch, flaw):
    rig = make_gpi(devices={"ifs_m2_tip": {"approach": 0}} if flaw == "no approach" else None)
    if flaw == "slipping":
        rig.control(fault={"part": "ifs_m2_tip", "kind": "slipping"})
    if flaw == "shaking":
        monkeypatch.setattr(Estimate, "is_shaking", True)
    is_sound = calibration_of(rig, "lyot").measure_hold_rows()
    is_stored = stored_rows(rig.bench, "H", "lyot", "ifs-pointing") is not None
    assert is_sound == is_stored == (flaw is None)


def test_rows_that_are_stored_are_not_measured_again_for_the_rest_of_a_response(make_gpi):
    (calibration := calibration_of(rig := make_gpi(), "lyot")).measure_hold_rows()
    rig.steps.clear()
    calibration.measure(reuse=True)
    assert {it.measurement for it in rig.steps if it.kind == "measure"} == {"lyot"}
