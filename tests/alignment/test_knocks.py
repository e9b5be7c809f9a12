"""A jump is a knock only if nothing that the daemon knows of can explain it."""

from dataclasses import replace

import numpy as np
import pytest

from gpialignd.alignment.validity.evidence import Knocks
from gpialignd.alignment.validity.knocks import unexplained_jump
from gpialignd.alignment.validity.response import Response
from tests.alignment.scenes import AXES, MILD, SEEN, unchanged, with_axis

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
