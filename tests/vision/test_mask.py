import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from gpialignd.errors import BadInput, NotFound, WrongMask
from gpialignd.vision import find_mask
from tests.vision.pupil_optics import MASKS, Optics, design

design = cache(design)


def error_px(found, optics):
    return abs(complex(*found.center) - optics.to_camera(optics.offset))


def measure(optics, mask=None, **more):
    return find_mask(optics.frame(), design(mask or optics.mask), optics.frame(0, False), **more)


@pytest.mark.parametrize("mask", MASKS)
def test_any_mask_is_centred_under_fringes_and_a_gaussian_beam(mask):
    optics = Optics(mask, seed=len(mask), fringes=0.1, beam_slope=1, camera_deg=31 * len(mask))
    found = measure(optics)
    assert error_px(found, optics) < min(0.06, 5 * found.sigma_px + 0.01)
    assert found.scale == pytest.approx(optics.pupil_px * 1.05 / 300, rel=0.025)


@settings(max_examples=8)
@given(st.floats(-180, 180), st.booleans())
def test_a_lopsided_mask_gives_its_turn_and_mirror_image(camera_deg, mirrored):
    optics = Optics("bump", turn_deg=0, camera_deg=camera_deg, mirrored=mirrored)
    found = measure(optics)
    assert found.mirrored == mirrored
    assert abs((found.rotation_deg - camera_deg + 180) % 360 - 180) < 0.06


def test_a_symmetric_mask_takes_the_turn_that_is_nearest_to_the_one_expected():
    optics = Optics("cross", turn_deg=0, camera_deg=110)
    assert measure(optics).rotation_deg == pytest.approx(20, abs=0.05)
    found = measure(optics, near_deg=-170, near_mirrored=True)
    assert (found.mirrored, found.rotation_deg) == (True, pytest.approx(-160, abs=0.05))


def test_a_round_mask_has_no_rotation_and_its_result_is_plain_json():
    found = json.loads(json.dumps(measure(Optics("annulus")).as_dict()))
    assert (found["rotation_deg"], found["rotation_sigma_deg"], found["mirrored"]) == (
        0,
        None,
        False,
    )


@pytest.mark.parametrize("defocus", [2.0, 0.0], ids=["far from focus", "behind a filter"])
def test_wide_diffraction_rings_do_not_pass_for_another_mask(defocus):
    optics = Optics("six struts", defocus=defocus, turn_deg=0)
    found = measure(optics, near_deg=optics.camera_deg)
    assert error_px(found, optics) < 0.05
    assert found.rotation_deg == pytest.approx(optics.camera_deg, abs=0.05)


@pytest.mark.parametrize(
    ("mask", "other"),
    [
        ("cross", "six struts"),
        ("cross", "bump"),
        ("bump", "cross"),
        ("cross", "wide cross"),
        ("annulus", "thin vanes"),
        ("annulus", "circle"),
        ("ring", "bell"),
        ("annulus", "ring"),
        ("circle", "bell"),
    ],
)
def test_the_wrong_design_is_refused(mask, other):
    with pytest.raises(WrongMask):
        measure(Optics(mask, fringes=0.1), other)


@pytest.mark.parametrize(
    ("mask", "other"), [("annulus", "cross"), ("circle", "bell"), ("cross", "ring")]
)
def test_uneven_light_does_not_stand_in_for_the_wrong_design(mask, other):
    with pytest.raises(WrongMask):
        find_mask(Optics(mask, fringes=0.1).frame(), design(other))


def test_with_no_unmasked_frame_sigma_covers_what_fringes_do_to_a_graded_mask():
    benches = [Optics("ring", seed=seed, fringes=0.1) for seed in range(8)]
    found = [find_mask(optics.frame(), design("ring")) for optics in benches]
    errors = np.array([*map(error_px, found, benches)])
    assert errors.max() > 0.2, "the fringes should matter"
    assert (errors < 3.5 * np.array([each.sigma_px for each in found])).all()


def test_a_slope_of_the_light_since_the_unmasked_frame_does_not_move_a_ring():
    optics = Optics("ring")
    frame, unmasked = optics.frame(), optics.frame(0, False)
    sloped = (frame - 400) * (1 + 0.03 * np.linspace(-1, 1, frame.shape[1])) + 400
    assert error_px(find_mask(sloped, design("ring"), unmasked), optics) < 0.05


def test_following_finds_a_mask_that_has_moved_a_little_or_far():
    first = measure(Optics("bump"))
    for offset in (0.012 - 0.013j, -0.04 + 0.03j):
        optics = Optics("bump", offset=offset)
        assert error_px(measure(optics, start=first), optics) < 0.05


def test_following_does_not_keep_an_earlier_design():
    optics = Optics("bump")
    with pytest.raises(WrongMask):
        measure(optics, "six struts", start=measure(optics))


@pytest.mark.parametrize("samples", [90, 1500])
def test_a_design_may_have_any_sampling(samples):
    optics = Optics("cross")
    found = find_mask(optics.frame(), design("cross", samples))
    assert error_px(found, optics) < 0.05
    assert found.scale == pytest.approx(optics.pupil_px * 1.05 / samples, rel=0.01)


def test_the_centre_is_the_middle_of_the_design_s_array():
    optics = Optics("bump", turn_deg=0, camera_deg=0)
    found = find_mask(optics.frame(), np.pad(design("bump"), ((0, 0), (0, 40))))
    expected = optics.to_camera(optics.offset) + 20 * found.scale
    assert abs(complex(*found.center) - expected) < 0.08


def test_a_large_frame_is_binned_and_gives_its_own_pixels():
    optics = Optics("cross")
    found = find_mask(np.kron(optics.frame(), np.ones((5, 5))), design("cross"))
    assert abs(complex(*found.center) - (5 * optics.to_camera(optics.offset) + 2 + 2j)) < 0.25


def test_unknown_pixels_are_left_out():
    optics = Optics("cross")
    frame = optics.frame()
    frame[40:60, 100:] = frame[::7, ::9] = np.nan
    assert error_px(find_mask(frame, design("cross")), optics) < 0.05


@pytest.mark.parametrize(
    "frame",
    [
        np.zeros((80, 80)),
        np.full((80, 80), np.nan),
        np.random.default_rng(0).normal(400, 20, (80, 80)),
        ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 1, (80, 80)), 3),
        np.minimum(Optics().frame(), 1200),
        np.eye(8),
    ],
    ids=["blank", "nan", "noise", "clouds", "saturated", "tiny"],
)
def test_a_frame_with_no_mask_to_measure_is_refused(frame):
    with pytest.raises(NotFound):
        find_mask(frame, design("cross"))


@pytest.mark.parametrize(
    "bad",
    [
        np.zeros((40, 40)),
        np.ones((40, 40)),
        np.ones(40),
        np.pad([[1.0]], 20),
        -design("cross"),
        np.full((40, 40), np.nan),
    ],
)
def test_a_design_that_is_no_transmission_is_bad_input(bad):
    with pytest.raises(BadInput, match="design"):
        find_mask(Optics().frame(), bad)


def test_fringes_that_come_in_with_a_graded_mask_count_in_its_sigma():
    benches = [Optics("ring", seed=seed, fringes=0.05) for seed in range(6)]
    clean = [replace(optics, fringes=0).frame(0, False) for optics in benches]
    found = [
        find_mask(it.frame(), design("ring"), bare) for it, bare in zip(benches, clean, strict=True)
    ]
    errors = np.array([*map(error_px, found, benches)])
    assert errors.max() > 0.1, "the fringes should matter"
    assert (errors < 3.5 * np.array([each.sigma_px for each in found])).all()


def test_the_beam_s_edge_does_not_spoil_a_bell_that_it_cuts():
    optics = Optics("bell", beam=0.98, offset=0.03)
    found = measure(optics)
    assert max(error_px(found, optics), found.sigma_px) < 0.1


def test_a_bell_in_a_beam_that_may_be_off_centre_is_not_sure_of_its_place():
    optics = Optics("bell", beam_slope=1)
    found = find_mask(optics.frame(), design("bell"))
    assert found.sigma_px > max(0.2, error_px(found, optics) / 3)


def test_a_turn_that_rests_on_a_hidden_bump_is_not_sure():
    optics = Optics("bump", turn_deg=0, camera_deg=0)
    frame, bump = optics.frame(), optics.to_camera(optics.offset + 0.24 + 0.17j)
    y, x = np.indices(frame.shape)
    for turn in range(4):
        place = optics.center_px + (optics.to_camera(0.22 + 0.2j) - optics.center_px) * 1j**turn
        frame[abs(x + 1j * y - place) < 16 + abs(bump - optics.to_camera(0.22 + 0.2j))] = np.nan
    assert find_mask(frame, design("bump")).rotation_sigma_deg > 10


def test_a_frame_that_is_the_unmasked_one_is_refused():
    optics = Optics("circle")
    with pytest.raises(NotFound, match="is the mask in the beam"):
        find_mask(optics.frame(0, False), design("circle"), optics.frame(0, False))
