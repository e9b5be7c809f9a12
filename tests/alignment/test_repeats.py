"""Repeats set sigma, and shaking is averaged down or named, but never blamed on a mechanism."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.scatter import Scatter, sets_before_a_jump
from gpialignd.alignment.recipes.base import Reading
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.config.schema import Config
from gpialignd.errors import GpialignError
from tests.alignment.stand_ins import TURNED

STOP, TURN, STAR = slice(4, 6), slice(0, 1), slice(8, 10)


@pytest.fixture
def shake(unstarted, monkeypatch):
    """From now on, each exposure shows these stand-in numbers moved by what ``by`` gives."""
    expose, chance = SimCamera.expose, np.random.default_rng(3)

    def shake(part, rms=0.0, by=lambda: 0):
        def shaken(camera, exposure_s):
            frame = expose(camera, exposure_s)
            frame.data[..., 0, part] += chance.normal(0, rms, part.stop - part.start) + by()
            return frame

        monkeypatch.setattr(SimCamera, "expose", shaken)

    return shake


def outcome(rig, sequence="stop"):
    try:
        rig.align(sequence)
    except GpialignError as error:
        return error.code
    return "aligned"


def blame(rig):
    mishaps = sum(axis.history.mishaps for axis in rig.instrument.axes.values())
    return mishaps + rig.bench.memory.known.knocks.count


def readings(offsets, sigma):
    return [Reading(tuple(each), sigma) for each in offsets]


def test_a_steady_bench_repeats_only_its_first_reading_and_its_verdict(make_rig):
    (rig := make_rig()).align("stop")
    steps = [step for step in rig.steps if step.kind == "measure"]
    assert [step.frames_averaged for step in steps] == [2, *[1] * (len(steps) - 2), 2]
    rig.steps.clear()
    sequences.measure_only(rig.context(), "stop")
    assert [(step.sets, step.exposure_s) for step in rig.steps] == [(3, 0.02)]


@pytest.mark.parametrize(("shaking", "sets"), [(0, 3), (1, 3), (10, 3), (10, 8)])
def test_two_sigma_cover_the_truth_as_often_as_they_should(shaking, sets):
    chance, covered = np.random.default_rng(sets + shaking), []
    for _ in range(400):
        offsets = chance.normal(0, np.hypot(1, shaking), (sets, 2))
        scatter = Scatter().including(readings(offsets, 1), frames=1)
        mean = scatter.added_to(Reading(tuple(offsets.mean(axis=0)), sets**-0.5), 1, sets)
        covered += [abs(each) < 2 * mean.sigma for each in mean.offset]
    assert 0.9 < np.mean(covered) < 0.99


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-9, 9)), min_size=1, max_size=8))
def test_repeats_never_shrink_a_sigma_nor_do_more_frames_hide_their_own_scatter(offsets):
    sets = readings(offsets, 0.1)
    alone = Scatter().including(sets, frames=4)
    pooled = alone.including(readings([(0, 0)] * 8, 0.1), frames=1)
    assert pooled.added_to(sets[0], 4, 1).sigma >= alone.added_to(sets[0], 4, 1).sigma >= 0.1


@pytest.mark.parametrize(
    ("xs", "outdated"),
    [([0, 0], 0), ([0, 1], None), ([0, 0, 1, 1, 1, 1], 2), ([0] * 5 + [1], None), ([0, 1] * 3, 0)],
)
def test_a_jump_between_sets_is_told_from_shaking(xs, outdated):
    sets = readings([(x, 0) for x in xs], 0.01)
    assert sets_before_a_jump(sets, np.zeros(3), np.ones(3)) == outdated


@pytest.mark.parametrize(("part", "rms"), [(STOP, 0.3), (TURN, 0.1)])
def test_a_shaking_image_does_not_pass_by_luck(make_rig, shake, part, rms):
    (rig := make_rig(**TURNED)).align("stop")
    shake(part, rms, by=lambda: 0.8 * rms)
    for _ in range(5):
        sequences.measure_only(rig.context(), "stop")
        assert not rig.results["stop"].within_tolerance
        assert rig.steps[-1].sets >= 4


def test_shaking_is_averaged_down(make_rig, shake):
    rig = make_rig(max_frames=4)
    shake(STOP, 0.1)
    assert (outcome(rig), blame(rig)) == ("aligned", 0)
    assert rig.true_residual("apodizer") < 0.1
    assert rig.steps[-1].frames_averaged == 4 * 8


@pytest.mark.parametrize("begins", ["at once", "after calibrating", "after a correction"])
def test_shaking_that_cannot_be_averaged_down_is_named_and_nothing_is_blamed(
    make_rig, shake, begins
):
    rig = make_rig()
    if begins != "at once":
        rig.align("stop")
    if begins == "after a correction":
        rig.control(move={"part": "apodizer_x", "by": 0.03})
        rig.instrument.read_axes(rig.abort)
        rig.on_step = lambda step: step.purpose == "correction" and shake(STOP, 1)
    else:
        shake(STOP, 1)
    before = blame(rig)
    assert (outcome(rig), blame(rig)) == ("shaking", before)


def test_one_wild_set_after_a_correction_blames_nothing(make_rig, shake):
    rig, wild = make_rig(), [5, 0]
    rig.on_step = lambda step: (
        step.purpose == "correction" and shake(STOP, by=lambda: wild.pop(0) if wild else 0)
    )
    assert (outcome(rig), blame(rig), wild) == ("aligned", 0, [])


def test_an_abort_among_the_repeats_does_not_hide_what_a_set_has_shown(make_rig, unstarted):
    (rig := make_rig()).align("stop")
    rig.control(misalign={"seed": 2, "percent": 3})
    unstarted.before("pupil_viewer", "expose", lambda _: rig.abort.request("stop"), skip=5)
    assert (outcome(rig), rig.standing("stop").state) == ("aborted", "misaligned")
    assert rig.bench.memory.known.knocks.count == 1


def test_a_reversed_axis_is_still_named_through_mild_shaking(make_rig, shake):
    sequences.calibrate((rig := make_rig()).context(), "stop")
    for part in ("apodizer_x", "apodizer_y"):
        rig.control(fault={"part": part, "kind": "reversed"})
    shake(STOP, 0.03)
    assert outcome(rig) == "diverged"


def test_a_hold_that_shakes_is_not_called_lost(unstarted, shake):
    with Rig(Config.model_validate(unstarted.config), seed=7, misalignment_percent=3) as rig:
        sequences.calibrate(rig.context(), "ao-wfs")
        rig.on_step = lambda step: step.purpose == "correction" and shake(STAR, 0.5)
        assert (outcome(rig, "ao-wfs"), blame(rig)) == ("shaking", 0)


def test_a_mask_that_is_missed_once_is_not_lost(make_rig):
    (rig := make_rig()).align("stop")
    recipe, sigmas = RECIPES["any-mask"], [np.nan]

    def analyse(*given):
        return replace(recipe.analyse(*given), sigma=sigmas.pop() if sigmas else 0.001)

    RECIPES["any-mask"] = replace(recipe, analyse=analyse)
    assert (outcome(rig), blame(rig)) == ("aligned", 0)
