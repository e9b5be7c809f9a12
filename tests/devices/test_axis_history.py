"""A change of readback is a jump unless one of the daemon's own moves explains it."""

import pytest

from gpialignd.devices.axis_history import AxisHistory


def read(history, reading):
    return history.after_reading(reading, 0.01, may_yet_move=False)


def test_the_first_reading_and_its_jitter_are_no_jump():
    history = read(read(AxisHistory(), 3), 3.005)
    assert (history.position, history.jumps, history.mishaps) == (3, 0, 0)


def test_a_slow_creep_adds_up_to_a_jump():
    history = read(read(AxisHistory(position=0), 0.008), 0.016)
    assert (history.jumps, history.mishaps) == (1, 1)


@pytest.mark.parametrize(("reading", "jumps"), [(-0.5, 1), (0.5, 0), (1.5, 1)])
def test_an_interrupted_move_may_end_only_along_its_route(reading, jumps):
    assert read(AxisHistory(position=0, route=(0, 1)), reading).jumps == jumps
