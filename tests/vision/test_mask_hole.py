import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision.mask_hole import find_mask_hole
from tests.vision.sensor_scenes import cross_frames, errors_in_sigmas, flood_frame, rms


@settings(max_examples=10)
@given(seed=st.integers(0, 999), diameter_px=st.floats(9, 26))
def test_a_hole_of_any_size_is_found_and_measured(seed, diameter_px):
    frame, center = flood_frame(seed, diameter_px=diameter_px, noise=0.005)
    found = find_mask_hole(frame)
    assert math.dist(found.center, center) < 0.04
    assert found.semi_axes == pytest.approx([diameter_px / 2] * 2, rel=0.06)


def test_sigma_is_honest_when_the_flat_field_is_the_only_error():
    scenes = [flood_frame(seed, noise=0) for seed in range(14)]
    errors_px, sigmas = errors_in_sigmas([(find_mask_hole(frame), at) for frame, at in scenes])
    assert rms(errors_px) < 0.01
    assert 0.7 < rms(sigmas) < 1.4


def test_a_dark_is_taken_off_and_zeros_may_stand_for_nan():
    frame, center = flood_frame(1)
    dark = np.full(frame.shape, 2000.0)
    assert math.dist(find_mask_hole(np.nan_to_num(frame) + dark, dark).center, center) < 0.05


@pytest.mark.parametrize(
    ("patches", "reason"),
    [
        ([], "no dark hole"),
        ([np.s_[:12, 40:55]], "no dark hole"),
        ([np.s_[20:30, 20:30], np.s_[60:70, 60:70]], "several"),
        ([np.s_[45:55, 40:60]], "not a round hole"),
    ],
)
def test_a_flood_without_one_round_hole_is_refused(patches, reason):
    frame = np.random.default_rng(0).normal(100, 2, (100, 100))
    for patch in patches:
        frame[patch] -= 100
    with pytest.raises(NotFound, match=reason):
        find_mask_hole(frame)


@pytest.mark.parametrize("bias", [0, 500])
def test_the_middle_of_an_apodizer_is_not_a_hole(bias):
    (_, ring, dark), _ = cross_frames(0, scale=3)
    with pytest.raises(NotFound):
        find_mask_hole(ring + bias, dark)
