from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.masks.ring_fit import UNSEEN_ERROR_PX
from tests.vision.mask_frames import (
    HOWFS,
    Camera,
    behind,
    concentric_rings,
    dust,
    fibre,
    fringes,
    gaussian_beam,
    gpi_apodizer,
    gpi_stop,
    pokes,
    print_through,
    ring_apodizer,
    shaped_pupil,
    stop,
    telescope,
    with_ghost,
)

MEDIUM = Camera(shape=(170, 180), center=(91.2, 83.6), radius_px=76, ripple=0.003)


@settings(max_examples=12)
@given(
    x=st.floats(24, 40),
    y=st.floats(24, 40),
    radius_px=st.floats(16, 23),
    seed=st.integers(0, 999),
)
def test_a_howfs_pupil_is_found_anywhere_in_the_frame(x, y, radius_px, seed):
    camera = replace(HOWFS, center=(x, y), radius_px=radius_px)
    assert camera.error_px(find_apodizer(*camera.shoot(gpi_apodizer, seed))) < 0.06


@pytest.mark.parametrize("gradient", [0.3, -0.2j])
def test_an_illumination_gradient_does_not_move_the_centre(gradient):
    camera = Camera(gradient=gradient)
    assert camera.error_px(find_apodizer(camera.light(gpi_apodizer))) < 0.01


def test_the_ellipse_is_the_half_peak_contour_with_the_cameras_stretch():
    camera = Camera(stretch=0.03j, radius_px=100)
    found = find_apodizer(*camera.shoot(ring_apodizer(0.55, 0.15)))
    half_peak_px = 100 * (0.55 + 0.15 * np.sqrt(2 * np.log(2)))
    assert found.semi_axes == pytest.approx((1.03 * half_peak_px, 0.97 * half_peak_px), rel=0.01)
    assert found.angle_deg == pytest.approx(45, abs=1)


@pytest.mark.parametrize(
    "mask",
    [
        pytest.param(ring_apodizer(0.55, 0.1), id="narrow ring"),
        pytest.param(ring_apodizer(0.55, 0.3), id="ring with hard edges"),
        pytest.param(ring_apodizer(0, 0.6), id="brightest at the hub"),
        pytest.param(behind(gpi_apodizer, telescope, 0.06j), id="off-centre telescope"),
        pytest.param(behind(gpi_apodizer, stop(outer=0.87, inner=0), 0.03), id="wings clipped"),
        pytest.param(behind(gpi_apodizer, stop(outer=0.8), 0.05), id="off-centre stop"),
        pytest.param(behind(gpi_apodizer, pokes), id="blemishes"),
        pytest.param(behind(gpi_apodizer, gaussian_beam(1.0), 0.3), id="uneven beam"),
    ],
)
def test_other_profiles_and_beams_give_the_apodizers_own_centre(mask):
    camera = Camera(fresnel_px=2.0)
    assert camera.error_px(find_apodizer(*camera.shoot(mask))) < 0.15


def test_a_faint_edge_of_the_beam_does_not_drag_the_centre():
    camera = Camera(fresnel_px=6.0, exposures=16)
    ring = behind(lambda w, pixel: gaussian_beam(0.22)(abs(w) - 0.56, pixel), stop(inner=0), 0.006)
    light = camera.light(ring)
    assert max(camera.error_px(find_apodizer(*camera.expose(light, n))) for n in range(4)) < 0.1


@pytest.mark.parametrize("fill", [np.nan, 430.0])
def test_half_a_ring_is_enough_and_sigma_says_what_it_costs(fill):
    camera = Camera()
    frame, dark = camera.shoot(gpi_apodizer)
    whole = find_apodizer(frame, dark)
    frame[:, 162:] = fill
    half = find_apodizer(frame, dark)
    assert camera.error_px(half) < min(0.5, 4 * half.sigma_px)
    assert half.sigma_px > 1.5 * whole.sigma_px


def test_a_ring_that_runs_off_the_frame_is_found():
    camera = Camera(center=(160.2, 70.7))
    assert camera.error_px(find_apodizer(*camera.shoot(gpi_apodizer))) < 0.15


def test_a_few_saturated_pixels_are_left_out():
    camera = Camera(gradient=0.1, ripple=0.001)
    frame, dark = camera.shoot(gpi_apodizer)
    assert camera.error_px(find_apodizer(np.minimum(frame, 2400), dark)) < 0.08


def test_sigma_grows_with_smooth_flat_field_errors_and_falls_with_averaging():
    light = Camera().light(gpi_apodizer)
    averaged, single, rippled = (
        find_apodizer(*Camera(exposures=exposures, ripple=ripple).expose(light)).sigma_px
        for exposures, ripple in ((16, 0), (1, 0), (1, 0.01))
    )
    assert 1.4 * averaged < single < rippled / 2


@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_fringes_and_dust_do_not_move_the_centre(seed):
    rng = np.random.default_rng(seed)
    mask = behind(behind(gpi_apodizer, fringes(rng, periods=(0.05, 0.6))), dust(rng))
    found = find_apodizer(*MEDIUM.shoot(mask, seed))
    assert MEDIUM.error_px(found) < 0.15
    assert found.sigma_px < 0.08


@pytest.mark.parametrize(
    "light",
    [
        pytest.param(lambda rng: [fringes(rng, 0.02, (0.1, 1.5), sets=14)], id="blotches"),
        pytest.param(lambda rng: [fibre(rng), fringes(rng), print_through(rng)], id="fibre"),
    ],
)
def test_sigma_covers_what_uneven_light_does(light):
    errors = []
    for seed in range(12):
        mask = reduce(behind, light(np.random.default_rng(seed)), gpi_apodizer)
        found = find_apodizer(*MEDIUM.shoot(mask, seed))
        errors.append(np.subtract(found.center, MEDIUM.center) / found.sigma_px)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.5
    assert np.abs(errors).max() < 4


@pytest.mark.parametrize(
    "mask",
    [ring_apodizer(0.55, 0.3), ring_apodizer(0, 0.5, inner=-1), concentric_rings],
    ids=["broad ring", "bell", "binary rings"],
)
def test_other_apodizers_in_dirty_light_are_measured_within_sigma_or_refused(mask):
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        flaws = [fringes(rng), dust(rng), *[fibre(rng), print_through(rng)][: 2 * (seed % 2)]]
        with suppress(NotFound):
            found = find_apodizer(*MEDIUM.shoot(reduce(behind, flaws, mask), seed))
            errors.append(MEDIUM.error_px(found) / found.sigma_px)
    assert len(errors) >= 3
    assert max(errors) < 4.5


@pytest.mark.parametrize("offset", [0.2, -0.1 + 0.2j])
def test_sigma_covers_the_pull_of_a_ghost(offset):
    found = find_apodizer(*MEDIUM.shoot(with_ghost(gpi_apodizer, offset)))
    assert 0.5 < MEDIUM.error_px(found) < 3 * found.sigma_px


def test_sigma_matches_the_scatter_over_many_cameras():
    """These cameras differ only in noise and flat field, which the fit must estimate by itself.

    The fixed allowance is for errors that they lack, so it is taken out. The rms of 80 errors is
    itself uncertain by 0.08, which puts each bound nearly four times that from 1.
    """
    camera = replace(HOWFS, ripple_px=4)
    light = camera.light(gpi_apodizer)
    found = [find_apodizer(*camera.expose(light, seed)) for seed in range(40)]
    errors = [
        np.subtract(each.center, camera.center) / np.sqrt(each.sigma_px**2 - UNSEEN_ERROR_PX**2)
        for each in found
    ]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        (gpi_stop("080m12_03"), "Lyot stop"),
        (behind(gpi_stop(), gaussian_beam(0.7)), "Lyot stop"),
        (telescope, "not an apodizer"),
        (gaussian_beam(0.3), "a spot"),
        (shaped_pupil, "spiders"),
    ],
)
def test_any_other_mask_is_refused_with_the_reason(mask, reason):
    with pytest.raises(NotFound, match=reason):
        find_apodizer(*Camera().shoot(mask))
