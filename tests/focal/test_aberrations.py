"""With an aberration, ``focal-mask`` is right within its sigma or refuses by name."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.aberrations import decentre_stop
from benchmarks.focal_masks import lab_config, place_star, true_offset
from benchmarks.rig import Rig
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.recipes.base import Layout
from gpialignd.alignment.recipes.focal_mask import FOCAL_MASK
from gpialignd.errors import GpialignError, NotFound
from gpialignd.vision.coma import find_coma
from gpialignd.vision.leak_coma import coma_in_leak
from gpialignd.vision.wave_spots import locate_spots

CONFIG = lab_config()
DM = CONFIG.devices["dm"]
WAVES, UM_PER_RAD = Waves(DM), 0.13


def lab(before=None, after=None, **options):
    options = {"seed": 11, "stop": "annulus", "flaws": ["amplitude_errors"]} | options
    aberrations = {"waves_before_mask": before or {}, "waves_after_mask": after or {}}
    return Rig(CONFIG, bench="lab", misalignment_percent=0, **aberrations, **options)


def frames_of(before=None, after=None, tilts=(), offset_lod=0.02j, stop_percent=0, **options):
    """Noiseless frames of the spots and of any tilts, with the star's true offset."""
    with lab(before, after, **options) as rig:
        place_star(rig, offset_lod)
        decentre_stop(rig, stop_percent)
        bench, truth = rig._simulator.bench, true_offset(rig)
        bench.select(apodizer_wheel="out", focal_wheel="in")
        camera, scene = bench.sensors._sensor("science"), bench.scene("science")

    def light(*pokes_rad):
        scenes = [replace(scene, dm=np.float64(UM_PER_RAD * it).tobytes()) for it in pokes_rad]
        return np.mean([camera.light(it, lambda: None) for it in scenes], axis=0, dtype=float)

    spots, defocus = 0.3 * np.array(WAVES.spot_waves()), WAVES.defocus(0.08)
    images = {
        "unpoked": light(0 * spots[0]),
        "waves": np.array([light(it, -it) for it in spots]),
        "tilts": np.array([light(*(it + spots), *(it - spots)) for it in tilts]),
        "defocused": np.array([light(it + spots[0], it - spots[0]) for it in (-defocus, defocus)]),
    }
    return images | {"dark": 0 * images["unpoked"]}, truth


def leak_frames(before=None, after=None, **options):
    return frames_of(before, after, WAVES.tilts(0.35), **options)


def read(images, tolerance=0.08, dm=DM):
    own = CONFIG.alignment.measurement("focal-mask").model_copy(update={"tolerance": tolerance})
    layout = Layout(own, dm, CONFIG.alignment.modes["coronagraph"])
    return FOCAL_MASK.analyse(Frames(images), layout)


def refusal(images, tolerance=0.08):
    with pytest.raises(GpialignError) as caught:
        read(images, tolerance)
    assert caught.value.code == "aberrated"
    assert not isinstance(caught.value, NotFound)  # That would count as a knock.
    return str(caught.value)


def coma_in(images, columns=slice(None)):
    waved, unpoked = images["waves"][..., columns], images["unpoked"][..., columns]
    return find_coma(waved, unpoked, locate_spots(waved, unpoked, WAVES.spot_cycles).spots)


@pytest.mark.parametrize(
    ("before", "after", "options", "waves"),
    [
        ({"coma": (0.03, -0.04)}, {}, {"focal_mask": "spot", "obscured": True}, 0.05),
        ({"coma": (0, 0.15)}, {}, {"focal_mask": "vortex", "stop": "circle"}, 0.15),
        ({}, {"coma": (-0.05, 0)}, {"focal_mask": "four_quadrant"}, 0.05),
        ({"trefoil": (0.05, 0), "astigmatism": (0, 0.03)}, {}, {}, 0),
        ({}, {}, {"stop": "six_struts", "flaws": ["smear", "slant"]}, 0),
        ({}, {}, {"focal_mask": "spot", "offset_lod": 7.5}, 0),
    ],
)
def test_the_spots_give_the_coma_and_nothing_else(before, after, options, waves):
    found = coma_in(frames_of(before, after, **options)[0])
    # The beam is up to 8 % wider than the pupil that is typed.
    assert found.waves == pytest.approx(0.9 * waves, rel=0.15, abs=0.003)


def test_a_spot_that_the_frame_cuts_is_not_lopsided():
    images = frames_of()[0]
    spots = locate_spots(images["waves"], images["unpoked"], WAVES.spot_cycles).spots
    last = round(max(x for x, _ in spots.spots) + 1.3 * spots.lod_px)
    assert coma_in(images, slice(last + 1)).waves < 0.003


def test_a_star_that_jitters_between_the_frames_shows_no_coma():
    offsets_lod = 0.06 * np.exp(2j * np.pi * np.arange(3) / 3)
    sets = [frames_of(offset_lod=it, stop="circle", flaws=["smear"])[0] for it in offsets_lod]
    for first in range(3):
        waves = np.array([sets[(first + n) % 3]["waves"][n] for n in range(3)])
        assert coma_in(sets[0] | {"waves": waves}).waves < 0.003


def test_faint_spots_that_a_band_smears_show_no_coma():
    images = frames_of(offset_lod=6.2, focal_mask="spot", stop="circle", flaws=["smear", "slant"])[
        0
    ]
    rng, noise = np.random.default_rng(0), 0.02 * (images["waves"] - images["unpoked"]).max()
    noisy = [images | {"waves": rng.normal(images["waves"], noise)} for _ in range(12)]
    assert max(coma_in(it).waves for it in noisy) < 0.012


def test_noise_is_not_refused_as_coma():
    images, rng = frames_of()[0], np.random.default_rng(0)
    noise = 0.025 * (images["waves"] - images["unpoked"]).max()
    found = [
        coma_in(images | {"waves": rng.normal(images["waves"], noise), "unpoked": unpoked})
        for unpoked in rng.normal(images["unpoked"], noise, (8, *images["unpoked"].shape))
    ]
    assert max(it.waves for it in found) > 0.005
    assert max(it.waves / it.sigma for it in found) < 4


@pytest.mark.parametrize("mask", ["vortex", "four_quadrant"])
def test_coma_is_refused_unless_the_tolerance_has_room_for_its_sigma(mask):
    images, truth = leak_frames({"coma": (0.016, 0.012)}, focal_mask=mask, stop="circle")
    assert "waves rms of coma" in refusal(images)
    reading = read(images, tolerance=0.3)
    assert 0.03 < math.dist(reading.offset, truth) < 2 * reading.sigma < 0.1
    assert reading.details["coma_waves"] == pytest.approx(0.9 * 0.02, rel=0.2)


def test_the_sigma_of_coma_does_not_blur_a_response():
    reading = read(leak_frames({"coma": (0.012, 0)})[0])
    unknown = np.full(3, np.inf)
    estimate = Estimate(**vars(reading), scatter=unknown, shake=unknown, shaking=unknown)
    assert reading.sigma > 0.015
    assert estimate.noise([])[0] < 0.008


def test_a_pupil_of_unknown_size_is_not_taken_to_fill_the_dm():
    images = leak_frames({"coma": (0.02, 0)})[0]
    unknown = DM.model_copy(update={"pupil_diameter_actuators": None})
    typed, guessed = (read(images, 0.3, dm) for dm in (DM, unknown))
    # These frames' waves were made for the typed pupil, so here the guess narrows it by a tenth.
    for name in ("coma_waves", "coma_before_mask_waves"):
        assert guessed.details[name] < 0.85 * typed.details[name]


def test_coma_that_spoils_the_bowl_is_named_whatever_the_tolerance():
    images = leak_frames({"coma": (0.15, 0)}, obscured=True)[0]
    assert "waves rms of coma" in refusal(images, tolerance=2)


@pytest.mark.parametrize("mask", ["vortex", "four_quadrant"])
@pytest.mark.parametrize(("stop", "obscured"), [("circle", False), ("bump", True)])
def test_coma_that_the_camera_cancels_shows_in_the_leak(mask, stop, obscured):
    before, after = {"coma": (0.024, 0.018)}, {"coma": (-0.024, -0.018)}
    images, truth = leak_frames(before, after, focal_mask=mask, stop=stop, obscured=obscured)
    assert coma_in(images).waves < 0.005
    assert "leaks past the mask" in refusal(images)
    reading = read(images, tolerance=0.3)
    assert reading.details["coma_before_mask_waves"] == pytest.approx(0.9 * 0.03, rel=0.3)
    assert 0.04 < math.dist(reading.offset, truth) < 2 * reading.sigma


def test_a_star_off_centre_does_not_hide_its_coma():
    options = {"focal_mask": "vortex", "stop": "three_struts", "obscured": True}
    images, truth = leak_frames(
        {"coma": (0.03, 0)}, {"coma": (-0.03, 0)}, offset_lod=0.33, **options
    )
    reading = read(images, tolerance=0.3)
    assert reading.residual < 0.3 < math.hypot(*truth) < reading.residual + 2.5 * reading.sigma


@pytest.mark.parametrize(("inner", "outer"), [(0, 0.55), (0.3, 0.95), (0.64, 0.9)])
def test_the_rings_of_a_leak_give_its_coma_behind_any_round_stop(inner, outer):
    """A vortex passes the part of a tilt and of coma that turns one way round the pupil."""
    y, x = np.mgrid[-160:160, -160:160] / 40
    places, tilts = x + 1j * y, np.append(0, 0.3 * np.exp(1j * np.pi * np.arange(6) / 3))
    stop = (inner < np.abs(places)) & (np.abs(places) < outer)
    coma = 0.02 * math.sqrt(8) * (3 * np.abs(places) ** 2 - 2)
    fields = np.fft.fftshift(np.fft.fft2([stop * places * (it / 2 + coma) for it in tilts]), (1, 2))
    near = np.s_[140:181, 140:181]
    leaks = np.array([np.abs(it[near]) ** 2 for it in fields])
    assert coma_in_leak(leaks, tilts, 10 * np.abs(places[near])) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("stop", ["circle", "six_struts"])
def test_a_leak_with_no_aberration_shows_no_coma(stop):
    assert read(leak_frames(stop=stop)[0]).details["coma_before_mask_waves"] < 0.003


def test_coma_that_the_camera_cancels_shows_in_a_spots_shadow():
    with lab({"coma": (0, 0.06)}, {"coma": (0, -0.06)}, focal_mask="spot") as rig:
        place_star(rig, 0)
        with pytest.raises(GpialignError, match="leaks past the mask"):
            rig.align("focal-mask", "coronagraph")


@pytest.mark.parametrize("after", [None, {"trefoil": (-0.02, 0)}])
def test_trefoil_too_slight_to_refuse_is_within_two_sigma(after):
    images, truth = leak_frames({"trefoil": (0.02, 0)}, after, focal_mask="four_quadrant")
    reading = read(images, tolerance=0.3)
    assert 0.02 < math.dist(reading.offset, truth) < 2 * reading.sigma


def test_trefoil_is_refused_by_four_quadrants_but_does_not_move_a_vortex():
    trefoil = {"trefoil": (0.03, 0.04)}
    assert "trefoil" in refusal(leak_frames(trefoil, focal_mask="four_quadrant")[0])
    images, truth = leak_frames(trefoil, focal_mask="vortex")
    assert math.dist(read(images).offset, truth) < 0.01


def test_a_run_with_gross_coma_is_refused_before_anything_moves():
    with lab({"coma": (0.08, 0.08)}, focal_mask="spot") as rig:
        place_star(rig, 1.5)
        with pytest.raises(GpialignError, match="coma") as caught:
            rig.align("focal-mask", "coronagraph")
        assert "coma" in explain(caught.value).advice
        assert [it.kind for it in rig.steps if it.kind == "move"] == []


DEFOCUS, UNDONE = {"defocus": (0.06, 0)}, {"defocus": (-0.06, 0)}


@pytest.mark.parametrize(
    ("before", "after", "options"),
    [
        (DEFOCUS, None, {"focal_mask": "vortex", "stop": "circle"}),
        (DEFOCUS, UNDONE, {"focal_mask": "vortex", "stop": "bump", "obscured": True}),
        (DEFOCUS, UNDONE, {"focal_mask": "four_quadrant", "flaws": ["slant"]}),
        ({"astigmatism": (0.04, 0.06)}, None, {"focal_mask": "vortex", "stop": "circle"}),
    ],
)
def test_a_curved_wavefront_behind_a_decentred_stop_joins_sigma(before, after, options):
    images, truth = leak_frames(before, after, stop_percent=4 + 3j, **options)
    reading = read(images, tolerance=0.3)
    added = reading.details["decentred_stop_sigma_lod"]
    assert (error := math.dist(reading.offset, truth)) > 0.04
    assert error / 2 < added < 2 * error
    assert added <= reading.fixed_sigma < reading.sigma


@pytest.mark.parametrize(
    ("before", "after", "stop_percent"), [(DEFOCUS, None, 0), (None, None, 3), (None, DEFOCUS, 3)]
)
def test_what_does_not_move_the_reading_leaves_room_in_the_tolerance(before, after, stop_percent):
    images, truth = leak_frames(before, after, stop_percent=stop_percent, stop="circle")
    assert math.dist((reading := read(images)).offset, truth) < reading.sigma < 0.02


def test_defocused_frames_that_show_nothing_leave_no_room_in_the_tolerance():
    images = leak_frames()[0]
    assert read(images | {"defocused": images["waves"][[0, 0]]}).sigma > 0.04


def test_frames_of_an_earlier_release_are_read_without_the_defocused_ones():
    images = leak_frames()[0]
    earlier = read({name: image for name, image in images.items() if name != "defocused"})
    assert earlier.offset == pytest.approx(read(images).offset, abs=1e-3)


@pytest.mark.parametrize("after", [None, UNDONE])
def test_a_run_with_defocus_behind_a_decentred_stop_is_refused_by_name(after):
    with lab(DEFOCUS, after, focal_mask="spot", stop="circle") as rig:
        place_star(rig, 0.1)
        decentre_stop(rig, 6j)
        with pytest.raises(GpialignError, match="from an aberration") as caught:
            rig.align("focal-mask", "coronagraph")
        assert "Lyot stop" in explain(caught.value).advice
