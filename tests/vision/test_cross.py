import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.cross import find_cross
from tests.vision.sensor_scenes import cross_frames, errors_in_sigmas, rms


@settings(max_examples=12)
@given(seed=st.integers(0, 999), turn_deg=st.floats(-20, 65))
def test_a_cross_is_found_at_any_turn(seed, turn_deg):
    frames, center = cross_frames(seed, turn_deg=turn_deg)
    found = find_cross(*frames)
    assert math.dist(found.center, center) < 0.1
    assert found.rotation_deg == pytest.approx(turn_deg, abs=0.3)
    for quarter, leg in enumerate(found.legs):
        direction = complex(*np.subtract(leg.end, leg.start))
        assert abs(np.angle(direction / 1j ** (quarter + turn_deg / 90))) < 0.02
        assert leg.length_px == pytest.approx(abs(direction))


def test_noisy_frames_give_an_honest_sigma():
    scenes = [cross_frames(seed, noise=0.04) for seed in range(14)]
    errors_px, sigmas = errors_in_sigmas([(find_cross(*frames), at) for frames, at in scenes])
    assert rms(errors_px) < 0.03
    assert 0.7 < rms(sigmas) < 1.4


def test_a_cross_too_faint_to_show_pixel_by_pixel_is_found():
    scenes = [cross_frames(seed, noise=0.07) for seed in range(12)]
    errors_px, sigmas = errors_in_sigmas([(find_cross(*frames), at) for frames, at in scenes])
    assert rms(errors_px) < 0.08
    assert rms(sigmas) < 1.5


def test_an_offset_apodizer_moves_the_legs_and_not_the_centre():
    frames, center = cross_frames(1, turn_deg=44, noise=0.002, offset_px=3)
    found = find_cross(*frames)
    assert math.dist(found.center, center) < 0.015
    assert np.ptp([math.dist(leg.end, center) for leg in found.legs]) > 3


def test_another_scale_and_no_dark_will_do():
    (poked, unpoked, _), center = cross_frames(2, scale=4, noise=0.05)
    assert math.dist(find_cross(poked, unpoked).center, center) < 0.1


def test_bad_pixels_on_a_leg_are_left_out():
    frames, center = cross_frames(3, turn_deg=2)
    poked, unpoked, dark = (frame.astype(float) for frame in frames)
    x, y = np.rint(center).astype(int)
    poked[y, x + 10] = 60000
    poked[y, x - 11] = unpoked[y, x - 11] = dark[y, x - 11]
    poked[y + 11, x] = np.nan
    assert math.dist(find_cross(poked, unpoked, dark).center, center) < 0.03


@pytest.mark.parametrize("scene", [{"legs": 0}, {"legs": 2}, {"legs": 3}, {"spots": True}], ids=str)
@pytest.mark.parametrize("noise", [0.01, 0.07])
def test_anything_but_four_legs_is_refused(scene, noise):
    with pytest.raises(NotFound):
        find_cross(*cross_frames(4, noise=noise, **scene)[0])


def test_a_pupil_that_moved_between_the_frames_is_not_a_cross():
    (_, unpoked, _), _ = cross_frames(5)
    with pytest.raises(NotFound):
        find_cross(np.roll(unpoked, 1, axis=1), unpoked)


def test_a_flat_of_another_size_is_bad_input():
    with pytest.raises(BadInput, match="flat"):
        find_cross(np.ones((64, 64)), np.ones((32, 64)))
