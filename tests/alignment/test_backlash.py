"""The loop takes up backlash that nobody configured."""

import numpy as np
import pytest

from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.devices.axis import move_axes
from gpialignd.errors import Aborted

AXES = ("apodizer_x", "apodizer_y")
BACKLASH_MM = 0.07


@pytest.fixture
def make_loose(make_rig):
    def make_loose(**axis):
        rig = make_rig(devices={name: {"approach": 0} | axis for name in AXES})
        rig._simulator.bench._screws.backlash.update(dict.fromkeys(AXES, BACKLASH_MM))
        return rig

    return make_loose


def targets(daemon, axis="apodizer_x"):
    return [call[2] for call in daemon.calls if call[:2] == (axis, "move")]


def test_the_loop_reaches_its_goal_and_takes_no_backlash_for_a_knock(make_loose):
    rig = make_loose()
    for nudge_mm in (-0.1, 0.1, 0):
        rig.align("stop")
        assert rig.true_residual("apodizer") < 0.025
        assert rig.results["stop"].corrections <= 2
        assert rig.bench.memory.known.knocks.count == 0
        stage = [rig.instrument.axes[name] for name in AXES]
        move_axes({axis: axis.position + nudge_mm for axis in stage}, rig.abort)
        # What the backlash swallows of a move by hand is a true slip, and not under test.
        rig.bench.memory.update(last_readings={}, latest={})


def test_an_aborted_calibration_puts_the_optic_back_and_not_only_its_readback(make_loose):
    (rig := make_loose(limits=(-0.5, 1.1))).align("stop")
    rig.on_step = lambda step: (
        step.kind == "move" and step.purpose == "calibration" and rig.abort.request("stop")
    )
    with pytest.raises(Aborted):
        sequences.calibrate(rig.context(), "stop")
    assert rig.true_residual("apodizer") < 0.025


def test_only_the_loop_runs_up_and_never_past_a_limit(make_loose, unstarted):
    rig = make_loose(limits=(-0.1, 1))
    sequences.calibrate(rig.context(), "stop")
    assert targets(unstarted)[:2] == [-0.1, 0]
    unstarted.calls.clear()
    Corrector(rig.context(), "stage", "stop").move_to(np.array([-0.05, 0]), "tracking")
    assert targets(unstarted) == [-0.05]


def there_and_back(rig, by):
    axis = rig.instrument.axes["apodizer_x"]
    for target in (axis.position + by, axis.position):
        move_axes({axis: target}, rig.abort)


@pytest.mark.parametrize(("approach", "state"), [(0, "stale"), (0.1, "aligned")])
def test_back_at_its_readback_it_is_aligned_only_if_it_has_an_approach(make_loose, approach, state):
    (rig := make_loose(approach=approach)).align("stop")
    there_and_back(rig, 0.2)
    assert (rig.true_residual("apodizer") < 0.25, rig.standing("stop").state) == (
        bool(approach),
        state,
    )


def test_what_backlash_swallows_is_neither_a_slip_nor_a_knock_but_more_than_that_is(make_loose):
    (rig := make_loose()).align("stop")
    there_and_back(rig, 0.2)
    rig.align("stop")
    assert rig.bench.memory.known.knocks.count == rig.instrument.axes[AXES[0]].history.mishaps == 0
    there_and_back(rig, 0.2)
    rig.control(misalign={"seed": 2, "percent": 6})
    sequences.measure_only(rig.context(), "stop")
    assert rig.bench.memory.known.knocks.count == 1


def test_the_loops_own_run_ups_leave_it_aligned(make_loose):
    (rig := make_loose()).align("stop")
    sequences.calibrate(rig.context(), "stop")
    assert rig.standing("stop").state == "aligned"


@pytest.mark.parametrize("approach", [0, 0.1])
@pytest.mark.parametrize(("excess", "long_way"), [(0.12, 1), (0.12, -1), (0.3, 1), (0.3, -1)])
def test_uneven_steps_are_learnt_and_mild_ones_blame_nothing(
    make_loose, approach, excess, long_way
):
    rig = make_loose(approach=approach)
    screws = rig._simulator.bench._screws
    screws._excess.update(dict.fromkeys(AXES, excess))
    screws._long_way.update(dict.fromkeys(AXES, long_way))
    for seed in range(4):
        rig.align("stop")
        assert rig.true_residual("apodizer") < 0.03
        assert excess > 0.2 or not any(rig.instrument.axes[it].history.mishaps for it in AXES)
        rig.control(misalign={"seed": seed, "percent": 2})
        rig.bench.memory.update(last_readings={}, latest={})


@pytest.mark.parametrize(("by", "is_blamed"), [(0.4, False), (2, True)])
def test_a_jump_across_a_run_up_is_a_knock_but_a_slip_only_if_it_is_large(
    make_loose, by, is_blamed
):
    (rig := make_loose()).align("stop")
    offsets = rig._simulator.bench._state.offsets

    def knock(step):
        if step.purpose == "end of calibration":
            offsets["apodizer"] = tuple(np.add(offsets["apodizer"], (by, 0)))

    rig.on_step = knock
    sequences.calibrate(rig.context(), "stop")
    assert rig.bench.memory.known.knocks.count == 1
    assert bool(rig.instrument.axes[AXES[0]].history.mishaps) == is_blamed
