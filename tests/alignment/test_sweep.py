"""The one way to measure a response, along one direction of a linear plant."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.control.sweep import sweep
from gpialignd.errors import NotFound
from tests.alignment.linear import estimate


def swept(slope, first, reach=(-1, 1), needed=0.0, at=0.0, exact=1e9, seen=1e9, zero=0, **how):
    """Returns the leg, and every length that was tried."""
    tried = []

    def read(x, **more):
        return estimate(x, 0, is_rough=abs(x) > exact, **more)

    def visit(length):
        tried.append(length)
        if abs(at + slope * length) > seen:
            raise NotFound("out of sight")
        return read(at + slope * length, zero=zero)

    def shortfall(leg):
        return needed / (abs(leg.effect[0]) + 1e-12)

    return sweep(visit, read(at), first, reach, shortfall, **how), tried


def test_a_step_that_is_known_is_the_only_one():
    leg, tried = swept(3, 0.1)
    assert (tried, leg.effect[0] / leg.length) == ([0.1], pytest.approx(3))


@given(st.floats(0.6, 1000), st.sampled_from([0.001, -0.001]))
def test_a_step_grows_by_bounded_factors_until_its_effect_is_clear(slope, first):
    leg, tried = swept(slope, first, needed=0.5)
    assert 0.5 <= abs(leg.effect[0]) <= max(1, 0.001 * slope)
    assert all(1 < later / earlier <= 3.001 for earlier, later in pairwise(tried))


@pytest.mark.parametrize(("first", "end"), [(0.01, 0.3), (-0.01, -0.2), (5, 0.3)])
def test_an_axis_that_does_nothing_is_driven_to_its_reach_once_and_no_further(first, end):
    _, tried = swept(0, first, (-0.2, 0.3), needed=0.5)
    assert (tried[-1], tried.count(end), max(map(abs, tried))) == (end, 1, abs(end))


@given(st.floats(-0.29, 0.29), st.floats(0.3, 3), st.sampled_from([(-1, 1), (-1, 0), (0, 1)]))
def test_a_step_that_leaves_the_exact_range_is_shortened(at, slope, reach):
    leg, tried = swept(slope, sum(reach) or 1, reach, at=at, exact=0.3, stays_exact=True)
    assert leg.length and not leg.end.is_rough
    assert all(reach[0] <= each <= reach[1] for each in tried)


def test_any_other_sweep_never_turns_back_into_its_backlash_for_a_rough_reading():
    assert swept(1, 0.5, exact=0.3)[1] == [0.5]


@pytest.mark.parametrize(("is_far", "sign"), [(True, -1), (False, 1)])
def test_far_out_it_turns_towards_the_target(is_far, sign):
    assert swept(1, 0.1, needed=0.5, at=5, is_far=is_far)[0].length * sign > 0


def test_far_out_it_turns_round_if_the_image_is_lost_but_gives_up_in_the_end():
    assert swept(1, 0.5, at=5, seen=5.2, is_far=True)[1] == [0.5, -0.5]
    for how in ({"seen": 5.2}, {"seen": 1, "is_far": True}):
        with pytest.raises(NotFound):
            swept(1, 0.5, at=5, **how)


@pytest.mark.parametrize(("is_lost", "visits"), [(lambda n: True, 3), (lambda n: n == 16, 16)])
def test_far_out_a_sweep_fails_at_its_third_miss_or_if_its_last_trial_misses(is_lost, visits):
    tried = []

    def visit(length):
        tried.append(length)
        if is_lost(len(tried)):
            raise NotFound("out of sight")
        return estimate(5, 0)

    with pytest.raises(NotFound):
        sweep(visit, estimate(5, 0), 1e-9, (-1, 1), lambda leg: 1.1, is_far=True)
    assert len(tried) == visits


def test_it_ends_when_the_readings_lose_their_zero():
    leg, tried = swept(0, 0.1, needed=1, zero=1)
    assert (leg.effect, tried) == (None, [0.1])
