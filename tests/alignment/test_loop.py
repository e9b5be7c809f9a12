import math

import numpy as np
import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.control import sequences
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.config.loading import load_config
from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted, GpialignError, NotFound, Refused


def with_sequence(name, **changes):
    config = load_config()
    changed = config.alignment.sequences[name].model_copy(update=changes)
    every = config.alignment.sequences | {name: changed}
    alignment = config.alignment.model_copy(update={"sequences": every})
    return config.model_copy(update={"alignment": alignment})


def assert_as_found(rig, before):
    now = rig.control()
    assert now["axes"] == pytest.approx(before["axes"], abs=1e-9)
    assert now["selectors"] == before["selectors"]
    assert now["dm_peak_um"] == now["limit_violations"] == 0


def failure_of(rig, sequence):
    """Run a sequence that must fail, and must leave everything as it found it."""
    before = rig.control()
    with pytest.raises(GpialignError) as caught:
        rig.align(sequence)
    assert_as_found(rig, before)
    assert not rig.results[sequence].within_tolerance
    return caught.value


def inject_after_calibration(rig, sequence, *faults):
    sequences.calibrate(rig.context(), sequence)
    for part, kind in faults:
        rig.control(fault={"part": part, "kind": kind})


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


@pytest.mark.parametrize(
    ("sequence", "held", "within"),
    [("lyot", "ifs-pointing", 0.05), ("ao-wfs", "star", 0.05), ("star", "ao-wfs", 0.05)],
)
def test_a_pair_moves_only_what_it_is_asked_to(rig, sequence, held, within):
    before = rig.control()["misalignment"][held]
    rig.align(sequence)
    assert math.dist(rig.control()["misalignment"][held], before) < within


def test_known_directions_serve_a_pair_that_has_no_pointing_sensor():
    config = with_sequence("lyot", hold=None, directions=((1, 0, -1, 0), (0, 1, 0, -1)))
    with Rig(config, seed=7) as rig:
        rig.align("lyot")
        axes = rig.control()["axes"]
        assert rig.true_residual("lyot") < 0.1
        assert axes["ifs_m1_tip"] == pytest.approx(-axes["ifs_m2_tip"], abs=0.003)


@pytest.mark.parametrize("sequence", ["apodizer", "apodizer-howfs", "lyot", "telescope-pupil"])
@pytest.mark.parametrize("beside", [(0.2, -0.25), (-0.5, 0)])
def test_a_pupil_centre_between_actuators_is_aligned_to(sequence, beside):
    config = load_config()
    dm = config.dm.model_copy(update={"pupil_center": tuple(np.add((35.5, 32.5), beside).tolist())})
    with Rig(config.model_copy(update={"devices": config.devices | {"mems": dm}})) as rig:
        rig.align(sequence)
        from_true_centre = rig.control()["misalignment"][RECIPES[sequence].aligns]
        assert math.dist(from_true_centre, np.divide(beside, 0.432)) < 0.1


def test_the_beam_s_own_edge_on_the_howfs_does_not_pass_for_the_apodizer():
    setup = {"fpm_wheel": "SCIENCE", "apodizer_wheel": "CLEAR", "source": "internal"}
    changes = {"unmasked": {}, "exposure_s": None, "max_frames": 8}
    config = with_sequence("apodizer-howfs", setup=setup | {"shutter": "open"}, **changes)
    with Rig(config, seed=7) as rig, pytest.raises(NotFound, match="not an apodizer"):
        rig.align("apodizer-howfs")


def test_the_howfs_needs_no_pupil_viewer(rig):
    rig.control(fault={"part": "pupil_viewer_fold", "kind": "stuck"})
    rig.control(fault={"part": "pupil_viewer", "kind": "disconnect"})
    rig.align("apodizer-howfs")
    assert rig.results["apodizer-howfs"].within_tolerance


def test_measuring_only_moves_no_corrector(rig):
    before = rig.control()
    sequences.measure_only(rig.context(), "all")
    assert_as_found(rig, before)
    assert [step.kind for step in rig.steps] == ["measure"] * len(rig.steps)
    for name, result in rig.results.items():
        assert result.residual == pytest.approx(rig.true_residual(name), rel=0.1)
    assert not rig.results["apodizer"].within_tolerance


def test_all_notices_that_an_earlier_alignment_was_undone():
    config = load_config()
    alignment = config.alignment.model_copy(update={"all": ("telescope-pupil", "apodizer")})
    with Rig(config.model_copy(update={"alignment": alignment})) as rig:
        rig.on_step = lambda step: step.sequence == "apodizer" and rig.control(temperature_c=25)
        with pytest.raises(GpialignError, match="telescope-pupil") as caught:
            rig.align("all")
        assert caught.value.code == "undone"
        assert not rig.results["telescope-pupil"].within_tolerance


def test_a_stored_response_is_used_again(rig):
    sequences.calibrate(rig.context(), "telescope-pupil")
    rig.steps.clear()
    rig.align("telescope-pupil")
    assert "calibration" not in {step.purpose for step in rig.steps}


def test_no_step_passes_the_cap():
    with Rig(with_sequence("telescope-pupil", max_step=0.3, max_corrections=20), seed=7) as rig:
        sequences.calibrate(rig.context(), "telescope-pupil")
        path = [rig.control()["misalignment"]["telescope-pupil"]]
        rig.on_step = lambda _: path.append(rig.control()["misalignment"]["telescope-pupil"])
        rig.align("telescope-pupil")
        assert 0.25 < np.linalg.norm(np.diff(path, axis=0), axis=1).max() < 0.33


def test_averaging_grows_when_noise_demands_it():
    with Rig(with_sequence("apodizer", frames=1), seed=7, harsh=True) as rig:
        rig.align("apodizer")
        counts = [step.frames_averaged / step.sets for step in rig.steps if step.kind == "measure"]
        assert counts[0] == 1 < counts[-1]
        assert rig.true_residual("apodizer") < 0.1


def test_a_residual_that_noise_leaves_in_doubt_is_no_success():
    with Rig(with_sequence("apodizer", tolerance=0.01, goal=0.009, max_frames=4)) as rig:
        assert failure_of(rig, "apodizer").code in ("too_noisy", "out_of_tolerance")


def test_running_out_of_corrections_is_no_success():
    with Rig(with_sequence("telescope-pupil", max_step=0.02), seed=7) as rig:
        assert failure_of(rig, "telescope-pupil").code == "out_of_tolerance"


@pytest.mark.parametrize(
    ("kind", "code"),
    [("reversed", "diverged"), ("slipping", "stuck_axis"), ("stuck", "stuck_axis")],
)
def test_a_corrector_that_misbehaves_is_named_and_sent_back(rig, kind, code):
    inject_after_calibration(rig, "apodizer", ("apodizer_x", kind), ("apodizer_y", kind))
    failure = failure_of(rig, "apodizer")
    assert failure.code == code
    assert "apodizer_" in str(failure)


def test_a_slipping_mirror_cannot_spoil_pointing_unnoticed(rig):
    inject_after_calibration(rig, "lyot", ("ifs_m2_tip", "slipping"), ("ifs_m2_tilt", "slipping"))
    assert failure_of(rig, "lyot").code == "hold_lost"


def test_calibration_names_an_axis_that_does_nothing_and_stores_no_response(rig):
    rig.control(fault={"part": "input_fold_tilt", "kind": "slipping"})
    failure = failure_of(rig, "telescope-pupil")
    assert failure.code == "no_response"
    assert "input_fold_tilt" in str(failure)
    assert not rig.responses


def test_a_correction_past_a_limit_stops_the_run():
    config = load_config()
    narrow = {
        name: config.devices[name].model_copy(update={"limits": (-0.1, 0.1)})
        for name in ("input_fold_tip", "input_fold_tilt")
    }
    with (
        Rig(seed=7) as wide,
        Rig(config.model_copy(update={"devices": config.devices | narrow}), seed=7) as rig,
    ):
        sequences.calibrate(wide.context(), "telescope-pupil")
        rig.responses.update(wide.responses)
        assert failure_of(rig, "telescope-pupil").code == "limit"


@pytest.mark.parametrize(
    ("sequence", "sensor"),
    [
        *(("apodizer", "pupil_viewer"), ("apodizer-howfs", "howfs")),
        *(("telescope-pupil", "ao_wfs"), ("star", "ifs")),
    ],
)
def test_light_lost_after_a_move_stops_the_run(rig, sequence, sensor):
    darken = {"part": sensor, "kind": "dark"}
    rig.on_step = lambda step: step.kind == "move" and rig.control(fault=darken)
    assert failure_of(rig, sequence).code == "no_light"


def test_a_saturated_camera_stops_the_run():
    with Rig(with_sequence("apodizer", exposure_s=0.2)) as rig:
        assert failure_of(rig, "apodizer").code == "saturated"


def test_the_wrong_mask_is_not_found_and_nothing_moves():
    setup = load_config().alignment.sequences["lyot"].setup
    with Rig(with_sequence("apodizer", setup=setup, unmasked={}, max_frames=4)) as rig:
        assert failure_of(rig, "apodizer").code == "not_found"
        assert all(step.kind == "measure" for step in rig.steps)


def test_a_position_that_a_wheel_lacks_is_refused_before_anything_moves():
    with Rig(with_sequence("star", setup={"source": "laser"})) as rig:
        moves = rig.control()["moves"]
        with pytest.raises(Refused, match="laser"):
            rig.align("all")
        assert rig.control()["moves"] == moves


@pytest.mark.parametrize("at_step", [1, 2, 3, 4, 7, 10])
def test_an_abort_at_any_step_puts_everything_back(rig, at_step):
    rig.on_step = lambda _: len(rig.steps) == at_step and rig.abort.request("stop")
    assert isinstance(failure_of(rig, "telescope-pupil"), Aborted)


def test_a_bug_in_a_finder_is_reported_and_puts_everything_back(rig, monkeypatch):
    before, broken = rig.control(), "gpialignd.alignment.recipes.wfs.find_wfs_pupil"
    rig.on_step = lambda step: step.kind == "move" and monkeypatch.setattr(broken, None)
    with pytest.raises(GpialignError, match="TypeError"):
        rig.align("telescope-pupil")
    assert_as_found(rig, before)
    assert rig.results["telescope-pupil"].error.code == "recipe_failed"


def test_a_shutter_that_somebody_else_closed_stays_closed(rig):
    def shutter(position):
        rig.instrument.selectors["shutter"].start_selecting(position, Abort()).result(Abort())

    shutter("open")
    rig.on_step = lambda _: shutter("closed")
    with pytest.raises(GpialignError, match="shutter was moved"):
        rig.align("telescope-pupil")
    assert rig.control()["selectors"]["shutter"] == "closed"


def test_masks_change_only_while_the_shutter_is_closed(rig, monkeypatch):
    for name, position in {"source": "internal", "shutter": "open"}.items():
        rig.instrument.selectors[name].start_selecting(position, Abort()).result(Abort())
    wheel, shutter_was = rig.instrument.selectors["fpm_wheel"], []
    select = wheel.start_selecting

    def spy(position, abort):
        if position != wheel.position:
            shutter_was.append(rig.control()["selectors"]["shutter"])
        return select(position, abort)

    monkeypatch.setattr(wheel, "start_selecting", spy)
    sequences.measure_only(rig.context(), "apodizer")
    assert shutter_was == ["closed", "closed"]
    assert rig.control()["selectors"]["shutter"] == "open"
