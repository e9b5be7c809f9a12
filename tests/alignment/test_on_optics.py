"""Each of GPI's recipes, in closed loop on the simulator's optics."""

import math

import numpy as np
import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.control import sequences
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError, NotFound
from tests.alignment.runs import assert_as_found, failure_of, with_sequence


@pytest.mark.parametrize(
    ("sequence", "mode"),
    [
        *(("telescope-pupil", "H"), ("ao-wfs", "H"), ("apodizer", "Y")),
        *(("apodizer-howfs", "H"), ("lyot", "K1"), ("star", "J")),
    ],
)
def test_each_sequence_aligns_and_restores_the_set_up(rig, sequence, mode):
    aligns, selectors = RECIPES[sequence].aligns, rig.control()["selectors"]
    initial = rig.true_residual(aligns, mode)
    rig.align(sequence, mode)
    result = rig.results[sequence]
    assert initial > result.tolerance > 1.5 * rig.true_residual(aligns, mode)
    assert result.initial == pytest.approx(initial, rel=0.2)
    assert result.within_tolerance
    assert result.corrections >= 1
    assert rig.steps[-1].purpose == "confirmation"
    assert rig.control()["selectors"] == selectors
    assert rig.control()["dm_peak_um"] == 0


@pytest.mark.parametrize("sequence", ["apodizer", "apodizer-howfs", "lyot", "telescope-pupil"])
@pytest.mark.parametrize("beside", [(0.2, -0.25), (-0.5, 0)])
def test_a_pupil_centre_between_actuators_is_measured_from(sequence, beside):
    config = load_config()
    dm = config.dm.model_copy(update={"pupil_center": tuple(np.add((35.5, 32.5), beside).tolist())})
    with Rig(config.model_copy(update={"devices": config.devices | {"mems": dm}})) as rig:
        sequences.measure_only(rig.context(), sequence)
        from_true_centre = rig.control()["misalignment"][RECIPES[sequence].aligns]
        expected = math.dist(from_true_centre, np.divide(beside, 0.432))
        assert rig.results[sequence].residual == pytest.approx(expected, abs=0.07)
        assert abs(expected - math.hypot(*from_true_centre)) > 0.15


def test_the_beam_s_own_edge_on_the_howfs_does_not_pass_for_the_apodizer():
    setup = {"fpm_wheel": "SCIENCE", "apodizer_wheel": "CLEAR", "source": "internal"}
    changes = {"unmasked": {}, "exposure_s": None, "max_frames": 8}
    config = with_sequence("apodizer-howfs", setup=setup | {"shutter": "open"}, **changes)
    with Rig(config, seed=7) as rig, pytest.raises(NotFound, match="not an apodizer"):
        rig.align("apodizer-howfs")


def test_averaging_grows_when_noise_demands_it():
    with Rig(with_sequence("apodizer", frames=1), seed=7, harsh=True) as rig:
        rig.align("apodizer")
        counts = [step.frames_averaged / step.sets for step in rig.steps if step.kind == "measure"]
        assert counts[0] == 1 < counts[-1]
        assert rig.true_residual("apodizer") < 0.1


def test_a_saturated_camera_stops_the_run():
    with Rig(with_sequence("apodizer", exposure_s=0.2)) as rig:
        assert failure_of(rig, "apodizer").code == "saturated"


def test_the_wrong_mask_is_not_found_and_nothing_moves():
    setup = load_config().alignment.sequences["lyot"].setup
    with Rig(with_sequence("apodizer", setup=setup, unmasked={}, max_frames=4)) as rig:
        assert failure_of(rig, "apodizer").code == "not_found"
        assert all(step.kind == "measure" for step in rig.steps)


def test_a_bug_in_a_finder_is_reported_and_puts_everything_back(rig, monkeypatch):
    before, broken = rig.control(), "gpialignd.alignment.recipes.wfs.find_wfs_pupil"
    rig.on_step = lambda step: step.kind == "move" and monkeypatch.setattr(broken, None)
    with pytest.raises(GpialignError, match="TypeError"):
        rig.align("telescope-pupil")
    assert_as_found(rig, before)
    assert rig.results["telescope-pupil"].error.code == "recipe_failed"
