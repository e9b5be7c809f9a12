"""The pupil recipes on the simulated lab bench, with its real optics."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.flawed_benches import Trial, run_trial
from benchmarks.rig import Rig, typed_lab_config
from gpialign_hardware.sim.lab.masks import design
from gpialignd.alignment.control import sequences
from gpialignd.alignment.recipes.analysis import layout_for
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError, NoPattern, NotFound

NO_DESIGN = {"design": None, "rotation_tolerance_deg": None}


@pytest.fixture
def lab(tmp_path):
    """A bench with one sequence, ``stop``. A change to None leaves its key out."""
    rigs = []

    def make(stop="six_struts", flaws=(), percent=0.5, dm=None, **changes):
        document = typed_lab_config()
        fits.writeto(
            path := tmp_path / f"{len(rigs)}-drawing.fits", design(changes.pop("drawn", stop))
        )
        given = document["alignment"]["sequences"]["stop"] | {"design": str(path)}
        given |= {"exposure_s": 0.02, "frames": 1, "max_frames": 2} | changes
        sequence = {key: value for key, value in given.items() if value is not None}
        stage = {"stop_stage": {"axes": ["stop_x", "stop_y"], "calibration_step": 0.15}}
        document["alignment"].update(sequences={"stop": sequence}, correctors=stage, all=["stop"])
        document["devices"]["dm"].update(dm or {})
        (file := tmp_path / "lab.yaml").write_text(json.dumps(document))
        options = {"bench": "lab", "seed": 3, "stop": stop, "flaws": flaws}
        rigs.append(Rig(load_config(file), misalignment_percent=percent, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.__exit__()


def measured(rig):
    sequences.measure_only(rig.context("coronagraph"), "stop")
    return rig.results["stop"]


def refusal(rig):
    with pytest.raises(GpialignError) as caught:
        rig.align("stop", "coronagraph")
    assert not any(step.kind == "move" for step in rig.steps)
    return caught.value


def frames_and_layout(rig):
    """Those of the first step of a measurement."""
    kept = []
    rig.step = lambda step, frames=None: kept.append(frames)
    measured(rig)
    settings, mode = (
        rig.config.alignment.sequences["stop"],
        rig.config.alignment.modes["coronagraph"],
    )
    return kept[0], layout_for(RECIPES[settings.recipe], settings, rig.config.dm, mode)


def test_a_stop_is_centred_and_turned_through_a_slanted_dm_and_a_distorting_camera():
    outcome = run_trial(Trial(5, "six_struts", ("slant", "distortion", "fringes"), "new"))
    assert outcome.refusal is None
    assert outcome.residual < 0.06
    assert outcome.rotation_deg < 0.05


@pytest.mark.parametrize(
    "changes",
    [
        {"rotation_tolerance_deg": None},
        {"recipe": "apodizer", **NO_DESIGN},
        {"recipe": "apodizer", "unmasked": None, **NO_DESIGN},
    ],
    ids=["design", "no design", "released keys"],
)
def test_a_ghost_does_not_drag_a_graded_mask(lab, changes):
    rig = lab("gpi_apodizer", ["ghost"], frames=4, max_frames=4, **changes)
    result = measured(rig)
    assert result.details["ghost"] > 0.02
    assert result.residual == pytest.approx(rig.true_residual("stop", None), abs=0.07)


def test_unmasked_takes_fringes_and_dust_out_of_an_apodizer_with_no_design(lab):
    rig = lab("gpi_apodizer", ["fringes", "dust", "fibre"], recipe="apodizer", **NO_DESIGN)
    result = measured(rig)
    assert result.sigma < 0.04
    assert result.residual == pytest.approx(rig.true_residual("stop", None), abs=0.05)


@pytest.mark.parametrize("changes", [{}, {"recipe": "lyot", "design": None}], ids=["mask", "lyot"])
def test_a_turned_stop_is_not_within_tolerance(lab, changes):
    rig = lab("gpi_stop", ["slant"], percent=0, **changes)
    rig.control(move={"part": "stop_rotator", "by": 1.0 - rig.control()["rotation_deg"]["stop"]})
    result = measured(rig)
    assert result.rotation_deg == pytest.approx(rig.control()["rotation_deg"]["stop"], abs=0.1)
    assert not result.within_tolerance


def test_the_wrong_design_is_refused_by_name(lab):
    error = refusal(lab("three_struts", drawn="six_struts"))
    assert error.code == "not_found"
    assert "0-drawing.fits: the mask is not the one in the design" in str(error)


@pytest.mark.parametrize("recipe", [{}, {"recipe": "lyot", "design": None}], ids=["mask", "lyot"])
def test_the_beam_s_own_edge_does_not_pass_for_a_plain_stop(lab, recipe):
    out = {"apodizer_wheel": "out", "stop_wheel": "out", "source": "internal", "shutter": "open"}
    rig = lab(
        "circle",
        setup=out | {"focal_wheel": "out"},
        unmasked=None,
        rotation_tolerance_deg=None,
        **recipe,
    )
    assert "the beam's own" in str(refusal(rig))


@pytest.mark.parametrize("recipe", [{}, {"recipe": "lyot", "design": None}], ids=["mask", "lyot"])
def test_a_plain_stop_that_is_clearly_narrower_than_the_pupil_needs_no_unmasked(lab, recipe):
    rig = lab("circle", unmasked=None, rotation_tolerance_deg=None, **recipe)
    assert measured(rig).residual == pytest.approx(rig.true_residual("stop", None), abs=0.05)


def test_a_mask_that_never_came_back_into_the_beam_is_missed(lab):
    frames, layout = frames_and_layout(lab("circle", rotation_tolerance_deg=None))
    bare = {shot: frames[f"unmasked_{shot}"] for shot in ("pushed", "pulled")}
    frames = replace(frames, images={**frames.images, **bare, "unpoked": frames["unmasked"]})
    for recipe in ("mask", "lyot", "apodizer"):
        with pytest.raises(NotFound, match="same as with unmasked"):
            RECIPES[recipe].analyse(frames, layout)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"pupil_diameter_px": 150}, "pupil_diameter_px"),
        ({"dm": {"pupil_diameter_actuators": 20}}, "pupil_diameter_actuators"),
        ({"dm": {"pupil_diameter_actuators": 44}}, "pupil_diameter_actuators"),
    ],
)
def test_a_typed_size_that_the_frames_contradict_is_named(lab, changes, key):
    error = refusal(lab(**changes))
    assert (error.code, key in str(error)) == ("wrong_size", True)


def test_a_beam_that_has_moved_widens_sigma_and_then_asks_for_a_new_unmasked_frame(lab):
    frames, layout = frames_and_layout(lab("bell", rotation_tolerance_deg=None, frames=2))

    def after(shift_px):
        moved = {
            shot: image if "unmasked" not in shot else _shifted(image, frames["dark"], shift_px)
            for shot, image in frames.images.items()
        }
        return RECIPES["mask"].analyse(replace(frames, images=moved), layout)

    still, near, far = after(0), after(0.8), after(2)
    assert [each.needs_new_unmasked for each in (still, near, far)] == [False, False, True]
    assert near.sigma > math.hypot(still.sigma, 0.04)


def _shifted(image, dark, shift_px):
    whole = math.ceil(shift_px)
    share = shift_px / max(whole, 1)
    return image + share * (np.roll(image - dark, whole, axis=1) - (image - dark))


def test_a_reading_does_not_depend_on_the_one_before(lab):
    frames, layout = frames_and_layout(lab())
    first = RECIPES["mask"].analyse(frames, layout)
    again = RECIPES["mask"].analyse(frames, replace(layout, previous=first))
    assert (again.carried is first.carried, again.offset) == (True, first.offset)


@pytest.mark.parametrize(
    ("misses", "recipe"), [(1, "mask"), (2, "lyot")], ids=["wider pokes", "four pokes"]
)
def test_a_pattern_that_cannot_be_found_gives_way_to_the_next(lab, monkeypatch, misses, recipe):
    def blind(frames, layout):
        raise NoPattern("not here")

    def blinded(each, count):
        return (
            replace(each, analyse=blind, fallback=blinded(each.fallback, count - 1))
            if count
            else each
        )

    monkeypatch.setitem(RECIPES, recipe, blinded(RECIPES[recipe], misses))
    rig = lab(
        "annulus",
        recipe=recipe,
        **(NO_DESIGN if recipe == "lyot" else {"rotation_tolerance_deg": None}),
    )
    assert measured(rig).residual == pytest.approx(rig.true_residual("stop", None), abs=0.08)


def test_an_outline_that_does_not_move_with_the_corrector_is_not_aligned(lab):
    rig = lab(percent=0, recipe="lyot", unmasked=None, goal=0.2, **NO_DESIGN)
    for axis in ("stop_x", "stop_y"):
        rig.control(fault={"part": axis, "kind": "slipping"})
    with pytest.raises(GpialignError) as caught:
        rig.align("stop", "coronagraph")
    assert rig.steps[0].residual < 0.2
    assert caught.value.code == "no_response"


def test_a_rotation_does_not_jump_as_it_crosses_the_fold_of_a_symmetric_mask(lab):
    frames, layout = frames_and_layout(lab("gpi_stop", recipe="lyot", design=None))
    first = RECIPES["lyot"].analyse(frames, layout)
    across = replace(layout, previous=replace(first, rotation_deg=46 + max(first.rotation_deg, 0)))
    assert RECIPES["lyot"].analyse(frames, across).rotation_deg == pytest.approx(
        first.rotation_deg + 90
    )


def test_a_large_fixed_sigma_is_not_blamed_on_the_corrector(lab, monkeypatch):
    def unsure(frames, layout, recipe=RECIPES["mask"]):
        return replace(recipe.analyse(frames, layout), sigma=0.5)

    monkeypatch.setitem(RECIPES, "mask", replace(RECIPES["mask"], analyse=unsure))
    rig = lab(rotation_tolerance_deg=None, max_frames=1)
    sequences.calibrate(rig.context("coronagraph"), "stop")
    assert len(rig.responses) == 1
