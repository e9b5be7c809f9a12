"""When a hold counts as lost, and when the shaking is blamed, on estimates that a test gives."""

import numpy as np
import pytest

from gpialignd.alignment.control.hold import Hold
from gpialignd.errors import GpialignError
from tests.alignment.linear import Sky, estimate

SHAKING = {"shaking": np.full(3, 0.05)}


def hold_that_reads(*estimates):
    """Its tolerance is 0.25, so a slip of more than 1.25 is not trimmed."""
    measurer, waiting = Sky().measurer(), list(estimates)
    measurer.measure = lambda *_, **__: waiting.pop(0)
    return Hold(measurer, "lyot")


def outcome(work):
    try:
        work()
    except GpialignError as error:
        return error.code
    return None


@pytest.mark.parametrize(
    ("held_sigma", "slip", "how", "code"),
    [
        (0.05, 1.2, {}, None),
        (0.05, 1.35, {}, "hold_lost"),
        (0.05, 1.35, SHAKING, "shaking"),
        (0.002, 1.35, SHAKING | {"shake": np.full(3, 0.05)}, "shaking"),
        (0.05, 1.5, SHAKING, "hold_lost"),
    ],
)
def test_a_slip_is_the_correctors_fault_unless_shaking_could_explain_it(
    held_sigma, slip, how, code
):
    hold = hold_that_reads(estimate(0, 0, sigma=held_sigma), estimate(slip, 0, **how))
    hold.take_hold()
    assert outcome(hold.settle) == code


@pytest.mark.parametrize(
    ("sigma", "how", "code"), [(0.1, {}, None), (0.08, SHAKING, None), (0.1, SHAKING, "shaking")]
)
def test_nothing_is_held_that_shakes_by_much_of_its_tolerance(sigma, how, code):
    hold = hold_that_reads(estimate(0, 0, sigma=sigma, **how))
    assert outcome(hold.take_hold) == code


def test_a_pause_does_not_forgive_a_slip_that_was_seen_before_it():
    hold = hold_that_reads(estimate(0, 0), estimate(0.5, 0))
    hold.take_hold()
    hold.settle()
    hold.let_go()
    assert outcome(hold.check) == "hold_lost"
