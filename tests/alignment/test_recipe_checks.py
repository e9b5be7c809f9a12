"""What the recipes make of their finders' results, with each finder replaced by a known answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.pokes import largest_poke_um
from gpialignd.alignment.recipes import masks, paper_pokes, pupil_view, star, typed_sizes, wfs
from gpialignd.alignment.recipes.base import Layout
from gpialignd.alignment.recipes.pupil_view import PupilView, Unmasked
from gpialignd.alignment.recipes.registry import with_defaults
from gpialignd.alignment.recipes.shots import pokes_um
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError, NotFound
from gpialignd.vision.lyot import LyotMeasurement, Spider
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.registration.warp import Linear

CONFIG = load_config()
PUPIL_PX, BLANK = 200, np.zeros((48, 48))
FRAMES = Frames(dict.fromkeys(["dark", "unpoked", "poked", "poked_x", "flood", "intensity"], BLANK))


def layout(sequence="lyot", dm=None, **changes):
    own = CONFIG.alignment.sequences[sequence].model_copy(update=changes)
    return Layout(own, CONFIG.dm.model_copy(update=dm or {}), CONFIG.alignment.modes["H"])


def outline(pupils, spiders_deg=()):
    spiders = tuple(Spider((0, 0), (1, 1), angle_deg, 2) for angle_deg in spiders_deg)
    return LyotMeasurement((0, 0), 0.02, (pupils * PUPIL_PX / 2,) * 2, 0, spiders, 0)


def answering(monkeypatch, module, **answers):
    for name, answer in answers.items():
        monkeypatch.setattr(module, name, lambda *_, answer=answer, **__: answer)


@pytest.mark.parametrize(
    ("name", "pupils", "words"),
    [
        *((name, 0.3, "a mask of 60 px") for name in ("APODIZER", "LYOT", "APODIZER_HOWFS")),
        *((name, 0.99, "the beam's own") for name in ("APODIZER", "LYOT")),
    ],
)
def test_the_papers_pokes_refuse_a_mask_of_the_wrong_size(monkeypatch, name, pupils, words):
    given = layout(pupil_diameter_px=PUPIL_PX)
    radius_px = abs(paper_pokes._arm(given)) / given.dm.diameter * PUPIL_PX
    pokes = SimpleNamespace(center=(0, 0), sigma_px=0.02, radius_px=radius_px)
    found = dict.fromkeys(["find_apodizer", "find_lyot"], outline(pupils))
    answering(monkeypatch, paper_pokes, _mems_on_camera=pokes, **found)
    with pytest.raises(GpialignError, match=words):
        getattr(paper_pokes, name).analyse(FRAMES, given)


@pytest.mark.parametrize("sigmas_px", [[0.1, 0.3], [0.3, 0.1]])
def test_a_centre_between_actuators_is_as_unsure_as_its_worst_shot(sigmas_px):
    found = iter(Measurement((0, 0), sigma_px) for sigma_px in sigmas_px)
    given = layout(dm={"pupil_center": (35.3, 32.5)})
    assert paper_pokes._mems_on_camera(lambda *_: next(found), FRAMES, given).sigma_px == 0.3


def dm_map(**changes):
    exact = {"sigma_px": 0, "stray_px": 0, "distortion_px": 0, "faintest_ghost": 0, "ghost": None}
    turned = {"rotation_deg": 0, "rotation_sigma_deg": 0, "mirrored": False}
    to_frame = Linear(PUPIL_PX / CONFIG.dm.diameter)
    return SimpleNamespace(**{"center": (0, 0), "to_frame": to_frame} | exact | turned | changes)


def view(unmasked_light=None, **changes):
    unmasked = None if unmasked_light is None else Unmasked(dm_map(), unmasked_light, ())
    return PupilView(dm_map(**changes), BLANK, unmasked, layout(pupil_diameter_px=None))


def test_a_bell_as_wide_as_the_pupil_may_be_the_beam(monkeypatch):
    answering(monkeypatch, masks, find_apodizer=outline(0.99))
    with pytest.raises(NotFound, match="the beam's own"):
        masks._apodizer(view(), FRAMES)


@pytest.mark.parametrize(
    ("spiders_deg", "has_rotation"),
    [((45, 135, 225, 315), True), ((30, 150, 210, 330), False), ((0, 90, 180), False)],
)
def test_with_no_design_only_a_square_cross_has_a_rotation(monkeypatch, spiders_deg, has_rotation):
    answering(monkeypatch, masks, find_lyot=outline(0.9, spiders_deg))
    assert (masks._lyot(view(), FRAMES).rotation_deg is not None) == has_rotation


def test_a_ghost_too_faint_to_see_adds_a_bounded_sigma_to_a_graded_mask():
    sigmas = [view(faintest_ghost=it).reading(outline(0.9), True).sigma for it in (0.01, 0.03, 1)]
    assert sigmas[0] < sigmas[1] == sigmas[2] < 0.07


def test_a_view_needs_no_unmasked_frame_but_one_with_no_beam_is_refused():
    assert view().unmasked_where_known() is None
    speck = np.pad(np.ones((2, 2)), 23)
    (moved := view(speck, center=(3, 0)))._check_mask_shows()
    with pytest.raises(NotFound, match="shows no beam"):
        moved.divided()


def test_the_last_readings_unmasked_view_is_not_used_for_other_frames(monkeypatch):
    answering(monkeypatch, pupil_view, find_dm_map=dm_map(light=None, straightened=lambda _: BLANK))
    shots = ("unmasked", "unmasked_pushed", "unmasked_pulled", "dark")
    last = pupil_view._unmasked(Frames(dict.fromkeys(shots, BLANK)), layout(), None)
    given = replace(layout(), previous=SimpleNamespace(carried=last))
    assert pupil_view._unmasked(Frames(dict.fromkeys(shots, BLANK + 1)), given, None) is not last


def test_a_telescope_pupil_that_is_narrower_than_is_typed_is_named(monkeypatch):
    pupil = SimpleNamespace(center=(0, 0), sigma_px=0.01, radius_px=15)
    answering(monkeypatch, wfs, find_wfs_pupil=pupil, _mems_on_wfs=pupil)
    with pytest.raises(GpialignError, match="the frames show 30 px"):
        wfs.TELESCOPE_PUPIL.analyse(FRAMES, layout("telescope-pupil"))


@pytest.mark.parametrize(
    ("center", "scale", "words"), [((24, 60), 1, "wfs.center"), ((24, 24), 1.1, "show 44 px")]
)
def test_a_pattern_that_is_found_must_still_be_as_typed(center, scale, words):
    found = SimpleNamespace(scale=scale, rotation_deg=0)
    with pytest.raises(GpialignError, match=words):
        typed_sizes.find_as_typed(lambda *_: found, WfsGeometry(center=center), 40, BLANK)


@pytest.mark.parametrize("shape", [(20, 40), (40, 20)])
def test_other_sizes_are_tried_from_the_widest_extent_of_a_beam_that_is_cut(shape):
    tried = typed_sizes._other_geometries(WfsGeometry(center=(0, 0)), 10, np.ones(shape))
    assert next(tried)[1] == pytest.approx(44)


@pytest.mark.parametrize(("wavelengths_um", "scale"), [(None, 1.9), ((1.5, 1.6), None)])
def test_spots_whose_radius_cannot_be_known_are_sought_anywhere(monkeypatch, wavelengths_um, scale):
    monkeypatch.setattr(typed_sizes, "find_satspots_in_cube", lambda *_, **given: given)
    frames = Frames({"unpoked": np.zeros((2, 4, 4))}, wavelengths_um)
    assert typed_sizes.find_spots_as_typed(frames, layout("star", lod_px_per_um=scale), 20) == {}


@pytest.mark.parametrize(
    ("offset_lod", "sigma_lod", "wants_fallback"),
    [(0, 0.01, False), (0, 0.05, True), (1, 0.05, False)],
)
def test_the_star_wants_spots_from_the_dm_if_the_grids_are_unsure_near_the_mask(
    monkeypatch, offset_lod, sigma_lod, wants_fallback
):
    radius_px = CONFIG.alignment.modes["H"].satellite_radius_lod
    spots = SimpleNamespace(center=(offset_lod, 0), sigma_px=sigma_lod, radius_px=radius_px)
    answering(monkeypatch, star, find_satspots=spots, find_mask_hole=Measurement((0, 0), 0))
    assert star.STAR.analyse(FRAMES, layout("star")).wants_fallback == wants_fallback
    waved = Frames({**FRAMES.images, "pushed": BLANK, "pulled": BLANK})
    assert star.STAR.analyse(waved, layout("star")).fits["poked"] is spots


@pytest.mark.parametrize("max_poke_um", [0.3, 0.006])
def test_a_recipes_usual_poke_gives_way_to_the_dms_limit(max_poke_um):
    given = layout("star", {"max_poke_um": max_poke_um})
    push_um = pokes_um(star.STAR.fallback, given, np.zeros(given.dm.shape))["pushed"]
    assert np.abs(push_um).max() == pytest.approx(min(0.012, largest_poke_um(given.dm)), rel=0.05)


@pytest.mark.parametrize(("frames", "most"), [(2, 8), (16, 16)])
def test_a_recipes_default_for_max_frames_is_no_less_than_frames(frames, most):
    assert with_defaults("focus", {"frames": frames})["max_frames"] == most


def test_a_recipe_that_is_no_name_is_left_for_the_check_to_refuse():
    assert with_defaults("stop", {"recipe": ["focus"]}) == {"recipe": ["focus"]}


@pytest.mark.parametrize(("waved_sigma", "offset_lod"), [(0.01, 1), (0.1, 0)])
def test_the_star_goes_by_whichever_spots_have_less_sigma(monkeypatch, waved_sigma, offset_lod):
    radius_px = CONFIG.alignment.modes["H"].satellite_radius_lod
    grid = SimpleNamespace(center=(0, 0), sigma_px=0.05, radius_px=radius_px)
    waved, hole = Measurement((1, 0), waved_sigma), Measurement((0, 0), 0)
    answering(monkeypatch, star, find_satspots=grid, _spots_of_waves=waved, find_mask_hole=hole)
    frames = Frames({**FRAMES.images, "pushed": BLANK})
    assert star.STAR.analyse(frames, layout("star")).residual == offset_lod
