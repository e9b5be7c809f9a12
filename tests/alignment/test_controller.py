"""Every decision of the controller, on a linear plant with noise."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.control.controller import Controller, is_near
from gpialignd.alignment.control.plant import AxisModel
from gpialignd.alignment.validity.response import Response
from gpialignd.errors import GpialignError
from tests.alignment.linear import (
    MATRIX,
    OFFSET,
    STEP,
    TURN,
    Stage,
    close_loop,
    controller,
    estimate,
)

offsets = st.tuples(st.floats(-2, 2), st.floats(-2, 2))
seeds = st.integers(0, 10_000)


def failure(controller, stage):
    with pytest.raises(GpialignError) as caught:
        close_loop(controller, stage)
    return caught.value


@given(offsets, st.floats(0.8, 1.25), seeds)
def test_a_response_that_is_a_quarter_out_still_converges(offset, error, seed):
    close_loop(controller(MATRIX * error), stage := Stage(offset, seed=seed))
    assert np.linalg.norm(stage.offset) < 0.035


@given(offsets, st.tuples(*[st.sampled_from([-0.2, -0.12, 0, 0.12, 0.2])] * 2), seeds)
@pytest.mark.parametrize("run_up", [0, 0.02, STEP])
def test_uneven_steps_are_learnt_on_an_axis_that_has_an_encoder(run_up, offset, uneven, seed):
    stage = Stage(offset, uneven, run_up, seed=seed)
    close_loop(controller(run_up=run_up), stage)
    assert np.linalg.norm(stage.offset) < 0.04


@given(offsets, st.tuples(*[st.sampled_from([-0.45, -0.2, 0.2, 0.8])] * 2), seeds)
def test_very_uneven_steps_are_learnt_on_an_axis_that_has_none(offset, uneven, seed):
    close_loop(controller(encoder=False), stage := Stage(offset, uneven, seed=seed))
    assert np.linalg.norm(stage.offset) < 0.035


@given(st.tuples(st.floats(-30, 30), st.floats(-30, 30)), st.floats(0.7, 1.4))
def test_no_move_passes_max_step_by_the_measured_response(offset, gain):
    close_loop(controller(most=30), stage := Stage(offset, gains=(gain, gain)))
    assert all(np.linalg.norm(MATRIX @ move) < 2.1 for move in stage.moves)


@pytest.mark.parametrize(
    ("encoder", "uneven", "moves"), [(True, 0, 3), (True, 0.2, 5), (False, 0, 7), (False, 0.2, 7)]
)
def test_corrections_run_out_later_only_where_steps_must_be_learnt(encoder, uneven, moves):
    stage = Stage((30, 30), (uneven, uneven), 0.02)
    close_loop(controller(encoder=encoder, most=3, run_up=0.02), stage)
    assert len(stage.moves) == moves


@pytest.mark.parametrize(
    ("offset", "sigma", "scatter", "is_off"),
    [
        (0.02, 0.002, 0.002, False),
        (0.03, 0.002, 0.002, True),
        (0.05, 0.03, 0.03, False),  # Noise alone would give this.
        (0.07, 0.03, 0.03, True),
        (0.05, 0.03, 0.002, True),  # Repeats agree, so the offset is real, whatever its sigma.
        (0.05, 0.03, np.inf, True),
        (0.05, 0.01, 0.05, True),
        (0.11, 0.06, 0.06, True),  # Left here, it would not be surely inside its tolerance.
    ],
)
def test_it_corrects_only_what_is_more_than_noise(offset, sigma, scatter, is_off):
    assert controller().is_off(estimate(offset, 0, sigma=sigma, scatter=scatter)) == is_off


@pytest.mark.parametrize(
    ("offset", "sigma", "is_off"), [(0.03, 0.01, False), (0.04, 0.01, True), (0.06, 0.05, True)]
)
def test_lenience_is_one_sigma_but_no_more_than_the_goal(offset, sigma, is_off):
    assert controller().is_off(estimate(offset, 0, sigma=sigma), lenience_sigmas=1) == is_off


def test_a_rough_reading_is_off_however_small_and_is_never_near():
    rough = estimate(0, 0, is_rough=True)
    assert controller().is_off(rough)
    nears = [is_near(it, 0.3) for it in (rough, estimate(0.05, 0), estimate(0.25, 0))]
    assert nears == [False, True, False]


@pytest.mark.parametrize(
    ("gains", "code"), [((-1, -1), "diverged"), ((0, 0), "stuck_axis"), ((1, 0), "stuck_axis")]
)
def test_an_axis_that_misbehaves_is_named_and_gets_no_larger_move(gains, code):
    error = failure(controller(), stage := Stage((1, 1.5), gains=gains))
    assert (error.code, "stage" in str(error), len(stage.moves) <= 2) == (code, True, True)
    assert np.abs(stage.moves).max() < 1.05 * np.abs(stage.moves[0]).max()


@pytest.mark.parametrize(
    ("before", "after", "code"),
    [
        ({"sigma": 0.1}, {}, None),
        ({}, {"sigma": 0.1}, None),
        ({}, {"shake": np.full(3, 0.1)}, None),
        ({}, {"zero": 1}, None),
        ({}, {}, "stuck_axis"),
    ],
)
def test_a_move_is_blamed_only_if_it_could_have_been_seen(before, after, code):
    move = (made := controller()).next_move(estimate(0.5, 0, **before))
    fault = made.fault(move, estimate(0.5, 0, **after))
    assert (fault and fault.code) == code


def test_nothing_is_learnt_across_a_new_zero():
    move = (made := controller()).next_move(estimate(1, 0))
    assert not made.learn(move, estimate(0.1, 0, zero=1))
    assert np.array_equal(made.plant.response.matrix, MATRIX)


def test_a_run_up_that_ends_astray_is_not_called_diverged():
    move = (made := controller(run_up=STEP)).next_move(estimate(0.05, 0))
    assert made.fault(move, estimate(-0.25, 0)) is None
    assert made.fault(move, estimate(-0.9, 0)).code == "diverged"


def test_a_knock_that_is_taken_for_a_lesson_blames_no_axis():
    made, stage = controller(run_up=0.02), Stage((1, 0.4), run_up=0.02)
    stage.move((move := made.next_move(stage.read())).axes)
    stage.offset += (0.5, 0.1)
    made.learn(move, stage.read())
    close_loop(made, stage)
    assert np.linalg.norm(stage.offset) < 0.035


@pytest.mark.parametrize(
    ("gain", "shaking", "is_stored"), [(1.08, 0, True), (1.2, 0, False), (1.08, 0.1, False)]
)
def test_only_a_lesson_from_a_steady_move_that_went_nearly_right_is_stored(
    gain, shaking, is_stored
):
    move = (made := controller()).next_move(estimate(-1, -1))
    after = estimate(gain - 1, gain - 1, shaking=np.full(3, shaking))
    assert made.learn(move, after) == is_stored
    assert made.plant.effect_of(move.axes) == pytest.approx([gain] * 2, abs=0.02)


def test_a_move_for_the_offset_may_spill_into_the_rotation():
    made = Controller("stop", "stage", [OFFSET, TURN], AxisModel(np.zeros(3), np.full(3, True)), 4)
    made.use(Response(np.eye(3), np.eye(3), 3), np.ones(3))

    def turned(x, by_deg):
        return estimate(x, 0, rotation_deg=by_deg, rotation_sigma_deg=0.001)

    move = made.next_move(turned(2, 0))
    assert made.fault(move, turned(0, 0.3)) is None
    assert "the rotation of stop" in str(made.fault(move, turned(0, 0.6)))


def test_a_hold_is_two_more_rows():
    matrix = np.kron([[1, 0.1], [1, 1]], MATRIX)
    made = Controller("lyot", "pair", [OFFSET], AxisModel(np.zeros(4), np.full(4, True)), 4)
    made.use(Response(matrix, np.eye(4)), np.ones(4))
    move = made.next_move(estimate(1, -0.5), slip=np.array([0.1, 0.2]))
    assert matrix @ move.axes == pytest.approx([-1, 0.5, -0.1, -0.2])


def far(offset=(20, 5), **flaws):
    stage = Stage(offset, noise=0.05, **flaws)
    stage.exact_within = 0.3
    return stage


@pytest.mark.parametrize("error", [0.6, 1.5])
def test_a_rough_response_brings_it_in_within_its_trust_radius_at_no_cost(error):
    made, stage = controller(MATRIX * error, is_rough=True, most=1, max_step=50, goal=0.2), far()
    close_loop(made, stage)
    assert np.linalg.norm(stage.offset) < 0.4 and made.has_corrections_left
    assert np.abs(stage.moves).max() < 5.3 * STEP


def test_rough_readings_do_not_spoil_a_true_response():
    made, stage = controller(), far(gains=(0.9, 0.9))
    stage.move((move := made.next_move(stage.read())).axes)
    assert not made.learn(move, stage.read())
    assert np.array_equal(made.plant.response.matrix, MATRIX)


def test_far_out_a_small_move_the_wrong_way_stops_the_run():
    error = failure(controller(max_step=0.35), stage := far(gains=(-1, -1)))
    assert (error.code, "wrong way" in str(error), len(stage.moves)) == ("diverged", True, 1)


def test_far_out_three_idle_moves_name_the_axis_and_none_is_larger():
    error = failure(controller(max_step=0.5), stage := far(gains=(0.1, 0.1)))
    assert (error.code, len(stage.moves)) == ("stuck_axis", 3)
    assert np.linalg.norm(stage.moves, axis=1) == pytest.approx(
        np.linalg.norm(stage.moves[0]), 0.01
    )


def test_a_rough_response_that_does_little_is_measured_once_more_and_then_blamed():
    made, stage = controller(is_rough=True, max_step=0.5), far(gains=(0.1, 0.1))
    close_loop(made, stage)
    assert (made.plant, len(stage.moves)) == (None, 1)
    made.use(Response(MATRIX, np.eye(2)), np.full(2, STEP), is_rough=True)
    assert (failure(made, stage).code, len(stage.moves)) == ("stuck_axis", 4)


def test_far_moves_have_a_bound_of_their_own():
    error = failure(controller(), stage := far((30, 0), gains=(0.5, 0.5)))
    assert (error.code, 23 <= len(stage.moves) <= 24) == ("out_of_tolerance", True)


@pytest.mark.parametrize("expected_by", ["change", "as_measured"])
def test_a_move_is_not_called_stuck_if_either_model_expected_little(expected_by):
    move = (made := controller()).next_move(estimate(0.5, 0))
    move = replace(move, **{expected_by: np.array([-0.1, 0])})
    assert made.fault(move, estimate(0.4, 0)) is None


def test_near_by_a_small_move_the_wrong_way_may_be_backlash():
    move = (made := controller()).next_move(estimate(0.05, 0))
    assert made.fault(move, estimate(0.065, 0)) is None


def short_move(made, share, **how):
    """Makes a move of 0.2 from 5 out, of which this share shows."""
    move = made.next_move(estimate(5, 0, **how))
    return made.learn(move, estimate(5 - 0.2 * share, 0, **how))


def test_near_by_moves_that_fall_short_are_left_to_run_out():
    made = controller(max_step=0.2)
    assert [short_move(made, 0.3) for _ in range(3)] == [False] * 3


def test_far_moves_too_small_to_be_seen_count_against_a_true_response_but_not_a_rough_one():
    rough, true = controller(is_rough=True, max_step=0.2), controller(max_step=0.2)
    for _ in range(2):
        for made in (rough, true):
            short_move(made, 0, sigma=0.1, is_rough=True)
    assert rough.plant is not None
    with pytest.raises(GpialignError, match="barely followed"):
        short_move(true, 0, sigma=0.1, is_rough=True)


def test_a_rough_response_learns_from_a_far_move():
    short_move(made := controller(is_rough=True, max_step=0.2), 0.7, is_rough=True)
    effect = made.plant.effect_of(np.linalg.solve(MATRIX, [1, 0]))
    assert effect == pytest.approx([0.7, 0], abs=0.03)
