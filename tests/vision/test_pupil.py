from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision.masks.ellipse import Ellipse
from gpialignd.vision.masks.hough import hough_ellipse
from gpialignd.vision.pupil import find_pupil
from tests.vision.lookalike_frames import lenslet_frame
from tests.vision.mask_frames import Camera, behind, gaussian_beam, hexagon, segments, telescope

CAMERA = Camera(shape=(160, 200), center=(103.4, 78.7), radius_px=64)


def texture(w, pixel):
    return 1 + 0.5 * np.sin(40 * w.real) * np.sin(37 * w.imag)


def lenslet_spots(w, pixel):
    return (np.cos(25 * w.real) * np.cos(25 * w.imag)) ** 4


@settings(max_examples=12)
@given(radius_px=st.floats(15, 60), stretch=st.floats(0.02, 0.12), angle_deg=st.floats(-85, 85))
def test_the_axes_and_their_angle_are_recovered(radius_px, stretch, angle_deg):
    along = stretch * np.exp(2j * np.radians(angle_deg))
    camera = replace(CAMERA, radius_px=radius_px, stretch=along)
    found = find_pupil(*camera.shoot(telescope))
    assert camera.error_px(found) < 0.05
    assert found.semi_axes == pytest.approx(radius_px / (1 - stretch * np.array([1, -1])), abs=0.2)
    assert found.angle_deg == pytest.approx(angle_deg, abs=2)


@settings(max_examples=10)
@given(first_rad=st.floats(0, 6.3), seed=st.integers(0, 999))
def test_the_hough_transform_needs_only_half_the_edge_among_clutter(first_rad, seed):
    rng = np.random.default_rng(seed)
    outward = np.exp(1j * (first_rad + np.linspace(0, np.pi, 300)))
    edge = Ellipse(120 + 90j, 70.0, 0.01j).to_frame(70 * outward)
    clutter = rng.uniform(60, 180, 100) + 1j * rng.uniform(30, 150, 100)
    directions = np.exp(2j * np.pi * rng.random(100))
    found = hough_ellipse(np.append(edge, clutter), np.append(outward, directions))
    assert abs(found.center - (120 + 90j)) < 8
    assert found.radius == pytest.approx(70, abs=5)


@pytest.mark.parametrize(
    ("mask", "within_px"),
    [
        pytest.param(behind(telescope, texture), 0.1, id="textured"),
        pytest.param(behind(telescope, lenslet_spots), 0.5, id="spots"),
        pytest.param(behind(telescope, gaussian_beam(0.7), 0.2), 0.1, id="uneven beam"),
        pytest.param(hexagon, 0.3, id="segmented"),
        pytest.param(segments(gap=0.01), 0.3, id="deeply notched"),
        pytest.param(lambda w, p: telescope(w, p) + 0.1 * w.real, 0.1, id="sloping background"),
    ],
)
def test_ugly_pupils_are_measured(mask, within_px):
    assert CAMERA.error_px(find_pupil(*CAMERA.shoot(mask))) < within_px


@settings(max_examples=10)
@given(seed=st.integers(0, 999), sky=st.floats(0, 1))
def test_the_pupil_of_lenslet_spots_is_found_under_sky_and_overscan(seed, sky):
    frame, center, pitch_px = lenslet_frame(seed, sky=sky)
    assert abs(complex(*find_pupil(frame).center) - center) < pitch_px / 5


def test_a_drawn_pupil_with_faint_gaps_is_not_taken_for_saturated():
    axis = (np.arange(200) - 99.5) / 100
    drawn = segments(4, 0.004)(axis + 1j * axis[:, None], 0.01)
    assert find_pupil(drawn).center == pytest.approx((99.5, 99.5), abs=0.1)


def test_a_soft_edge_under_a_gradient_is_not_dragged():
    camera = replace(CAMERA, radius_px=55, blur_px=5, gradient=0.2)
    assert camera.error_px(find_pupil(*camera.shoot(telescope))) < 0.15


def test_lettering_and_a_brilliant_ghost_are_ignored():
    frame, dark = CAMERA.shoot(telescope)
    frame[5:20, 5:50] += 3000 * (np.arange(45) % 6 < 3)
    frame[140:146, 180:186] += 50_000
    assert CAMERA.error_px(find_pupil(frame, dark)) < 0.03


@pytest.mark.parametrize("level", [-3000, 6000])
def test_a_flat_margin_is_neither_light_nor_sky(level):
    frame, _ = CAMERA.shoot(telescope)
    found = find_pupil(np.pad(frame, 40, constant_values=level))
    assert np.subtract(found.center, 40) == pytest.approx(CAMERA.center, abs=0.05)


def test_half_the_edge_is_enough():
    frame, dark = CAMERA.shoot(telescope)
    assert CAMERA.error_px(find_pupil(frame[:80], dark[:80])) < 0.3


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        (lambda w, pixel: 1.0 * (np.maximum(abs(w.real), abs(w.imag)) < 0.8), "round|ellipse"),
        (gaussian_beam(0.3), "no edge"),
        (lambda w, pixel: 2 + w.real, "no round outline"),
    ],
    ids=["square", "star", "ramp"],
)
def test_light_of_another_shape_is_refused(mask, reason):
    with pytest.raises(NotFound, match=reason):
        find_pupil(*CAMERA.shoot(mask))
