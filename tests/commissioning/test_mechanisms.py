"""Axes and wheels, on stand-in optics that read the simulator's true misalignment."""

import itertools
from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.measurer import Measurer
from gpialignd.alignment.results import MoveStep
from gpialignd.commissioning.axes import commission_corrector
from gpialignd.commissioning.contradictions import is_borne_out
from gpialignd.commissioning.wheels import commission_wheels
from gpialignd.config.schema import Config
from gpialignd.errors import Aborted, GpialignError
from tests.quick_daemon import merged

STAGE = ("apodizer_x", "apodizer_y")
MM_PER_PERCENT = 0.1179


@pytest.fixture
def make_rig(unstarted):
    with ExitStack() as stack:

        def make_rig(axis=None, **sim):
            correctors = unstarted.config["alignment"]["correctors"]
            changes = {
                "devices": {name: {"approach": 0, **(axis or {})} for name in STAGE},
                "alignment": {"correctors": {it: {"calibration_step": None} for it in correctors}},
            }
            config = Config.model_validate(merged(unstarted.config, changes))
            return stack.enter_context(Rig(config, **{"seed": 5, **sim}))

        yield make_rig


def find(rig, stage, sequence="apodizer"):
    rig.instrument.read_axes(rig.abort)
    with (path := LightPath(rig.bench)).restored():
        return {it.key[-2:]: it for it in stage(rig.context(), path, sequence)}


def places(rig, axis):
    return np.array([it.to[axis] for it in rig.steps if isinstance(it, MoveStep) and axis in it.to])


@pytest.mark.parametrize("reading", [1, 3])
def test_a_sweep_whose_readings_get_a_new_zero_starts_again(make_rig, monkeypatch, reading):
    measure, unobserved = Measurer.measure, itertools.count()

    def lose_the_zero_once(measurer, *given, is_observed=True, **how):
        if not is_observed and next(unobserved) == reading:
            measurer.lose_zero()
        return measure(measurer, *given, is_observed=is_observed, **how)

    monkeypatch.setattr(Measurer, "measure", lose_the_zero_once)
    steps = find(make_rig(), commission_corrector)["apodizer_stage", "calibration_step"].value
    assert steps == pytest.approx([MM_PER_PERCENT] * 2, rel=0.25)


@pytest.mark.parametrize("flaws", [[], ["backlash"], ["backlash", "uneven_steps"]])
@pytest.mark.parametrize("start_mm", [0, 1.09])
def test_the_step_and_the_backlash_are_found_from_small_moves(make_rig, flaws, start_mm):
    rig = make_rig(flaws=flaws)
    rig.control(move={"part": "apodizer_x", "by": start_mm})
    found = find(rig, commission_corrector)
    steps = found["apodizer_stage", "calibration_step"].value
    assert steps == pytest.approx([MM_PER_PERCENT] * 2, rel=0.25)
    for axis, start in zip(STAGE, (start_mm, 0), strict=True):
        backlash, approach = rig._simulator.bench._screws.backlash[axis], found[axis, "approach"]
        assert backlash < approach.value < 1.25 * backlash + 0.005
        assert is_borne_out(backlash, approach)
        assert not (flaws and is_borne_out(0.015, approach))
        away = np.abs(places(rig, axis) - start)
        assert away[away > 1e-3][0] < 0.005
        assert away.max() < 3 * MM_PER_PERCENT
        assert away[-1] < 0.001
        assert np.abs(places(rig, axis)).max() <= 1.1


def test_a_pair_steps_no_further_than_suits_its_keener_sensor(make_rig):
    """The second mirror hardly moves the pupil, but moves the star as much as the first."""
    found = find(make_rig(), commission_corrector, "ao-wfs")
    assert found["ao_pair", "calibration_step"].value == pytest.approx([1] * 4, rel=0.25)


def test_an_axis_that_moves_nothing_is_named_and_not_driven_past_its_manual_move(make_rig):
    rig = make_rig({"max_manual_move": 0.1})
    rig.control(fault={"part": "apodizer_y", "kind": "slipping"})
    with pytest.raises(GpialignError, match="does not follow apodizer_y") as caught:
        find(rig, commission_corrector)
    assert caught.value.code == "no_response"
    assert np.abs(places(rig, "apodizer_y")).max() == pytest.approx(0.1, abs=0.001)
    assert [rig.control()["axes"][axis] for axis in STAGE] == [0, 0]


def test_an_abort_in_a_sweep_puts_the_axis_back(make_rig):
    rig = make_rig()
    rig.on_step = lambda _: places(rig, STAGE[0]).size > 3 and rig.abort.request("stop")
    with pytest.raises(Aborted):
        find(rig, commission_corrector)
    assert places(rig, STAGE[0]).max() > 0.02
    assert rig.control()["axes"][STAGE[0]] == 0


def test_wheels_that_return_exactly_count_for_nothing(make_rig):
    found = find(make_rig(), commission_wheels)
    assert ("repeatability", "apodizer_wheel") in found
    assert {each.value for each in found.values()} == {0}


def test_a_loose_wheel_is_told_from_the_rest_and_turns_only_in_the_dark(make_rig, unstarted):
    rig = make_rig(flaws=["wheel_seating"])
    found = find(rig, commission_wheels)
    true_rms = 0.3 * rig._simulator.bench.flaws.size("wheel_seating", "apodizer_wheel")
    loose = found.pop(("repeatability", "apodizer_wheel"))
    assert true_rms < loose.value < 2.2 * true_rms
    assert not is_borne_out(0.02, loose)
    assert is_borne_out(true_rms, loose)
    assert {each.value for each in found.values()} <= {0}
    shutter = "closed"
    for part, method, *arguments in unstarted.calls:
        if part == "shutter" and method == "select":
            shutter = np.ravel(arguments)[0]
        assert shutter == "closed" or not part.endswith("_wheel")
