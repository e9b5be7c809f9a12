"""A jump is a knock only if nothing that the daemon knows of can explain it."""

from dataclasses import replace

import numpy as np
import pytest

from gpialignd.alignment.validity.evidence import Knocks
from gpialignd.alignment.validity.knocks import unexplained_jump
from gpialignd.alignment.validity.response import Response
from tests.alignment.scenes import AXES, MILD, SEEN, unchanged, with_axis, without_an_encoder

JUMPED = SEEN.changed(offset=(1.01, 0))
ONLY_X = Response(np.array([[10.0], [0]]), np.array([[1.0], [0]]))


def test_a_jump_with_no_cause_is_a_knock():
    assert unexplained_jump(SEEN, JUMPED, None, unchanged()).size == pytest.approx(1)


def test_weather_does_not_excuse_what_was_shown_as_good_and_is_out_of_tolerance():
    cold, now = JUMPED.changed(conditions=MILD.changed(temperature_c=-5)), unchanged()
    assert unexplained_jump(SEEN, cold, None, now) is None
    assert unexplained_jump(SEEN, cold, None, now, was_vouched_for=True).size == pytest.approx(1.01)
    assert unexplained_jump(SEEN, SEEN, None, now, was_vouched_for=True) is None


def test_readings_that_cannot_be_compared_show_no_knock():
    now = unchanged()
    for before, bench in (
        (SEEN.changed(axes={"apodizer_x": 0.0}), now),
        (SEEN, replace(now, knocks=Knocks(count=1, last="counted already"))),
        (SEEN, with_axis(now, mishaps=1)),
    ):
        assert unexplained_jump(before, JUMPED, None, bench) is None


def test_a_move_is_judged_only_by_a_response_that_covers_it():
    def jump(response, **axes):
        return unexplained_jump(SEEN, JUMPED.changed(axes=AXES | axes), response, unchanged())

    assert jump(ONLY_X, apodizer_x=-0.1).size == pytest.approx(2)
    assert jump(ONLY_X, apodizer_x=0.1) is None
    assert jump(ONLY_X, apodizer_y=0.1) is None
    assert jump(None, apodizer_x=-0.1) is None


@pytest.mark.parametrize(
    ("sigma", "shake", "is_jump"), [(0.05, 0.05, False), (0.05, 0, True), (0.001, 0.05, True)]
)
def test_only_shaking_that_is_in_its_sigma_excuses_what_was_shown_as_good(sigma, shake, is_jump):
    seen = SEEN.changed(offset=(0.3, 0), sigma=sigma)
    jump = unexplained_jump(SEEN, seen, None, unchanged(), True, np.full(3, shake))
    assert (jump is not None) == is_jump


@pytest.mark.parametrize(("moves", "is_jump"), [(0, True), (2, False)])
def test_an_axis_with_no_encoder_explains_a_jump_only_if_it_has_moved(moves, is_jump):
    jump = unexplained_jump(
        SEEN, JUMPED.changed(moves=moves), None, without_an_encoder(unchanged())
    )
    assert (jump is not None) == is_jump


def test_backlash_is_allowed_for_though_the_readback_is_a_hair_off_the_responses_direction():
    back = JUMPED.changed(offset=(4, 0), moves=2, loose=("apodizer_x",))
    back = back.changed(axes=AXES | {"apodizer_y": 0.0005})
    assert unexplained_jump(SEEN, back, ONLY_X, unchanged()).size == pytest.approx(3.99)
