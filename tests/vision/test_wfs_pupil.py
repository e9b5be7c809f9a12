import math

import numpy as np
import pytest

from gpialignd.errors import NotFound
from gpialignd.vision.wfs_pupil import find_wfs_pupil
from tests.vision.sensor_scenes import cross_frames, errors_in_sigmas, intensity_map, rms


def test_uneven_light_and_gain_errors_leave_it_accurate_and_honest():
    scenes = [intensity_map(seed) for seed in range(14)]
    errors_px, sigmas = errors_in_sigmas([(find_wfs_pupil(image), at) for image, at in scenes])
    assert rms(errors_px) < 0.0015
    assert 0.7 < rms(sigmas) < 1.4


@pytest.mark.parametrize(
    "scene",
    [
        {"size": 20, "diameter_px": 16},
        {"size": 80, "diameter_px": 60},
        {"diameter_px": 47},
        {"blur_px": 0.4},
        {"vane_px": 1.0},
    ],
    ids=str,
)
def test_other_sensors_and_telescopes_will_do(scene):
    image, center = intensity_map(1, **scene)
    found = find_wfs_pupil(image)
    assert math.dist(found.center, center) < 0.015
    assert found.radius_px == pytest.approx(scene.get("diameter_px", 43.2) / 2, abs=0.05)


def test_bad_subapertures_on_the_rim_are_left_out():
    image, center = intensity_map(2)
    rim = np.flatnonzero((image > 2000) & (image < 3500))
    image.flat[rim[[0, 5, 9]]] = [np.nan, 0, 60000]
    assert math.dist(find_wfs_pupil(image).center, center) < 0.006


@pytest.mark.parametrize("wrong", ["half", "square", "soft ring"])
def test_light_of_another_shape_is_refused(wrong):
    image, _ = intensity_map(3)
    if wrong == "half":
        image[:, 24:] = 150
    elif wrong == "square":
        image = np.pad(np.ones((30, 30)), 9)
    else:
        image = cross_frames(0)[0][1]
    with pytest.raises(NotFound):
        find_wfs_pupil(image)
