import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.wfs_pattern import find_wfs_pattern, make_pattern
from tests.vision.sensor_scenes import errors_in_sigmas, phase_maps, rms

MIDDLE = (23.5, 23.5)
PATTERN = make_pattern((48, 48), MIDDLE, 21.6)


@given(doubled=st.tuples(st.integers(55, 72), st.integers(45, 52)), radius=st.floats(5, 22))
def test_the_pattern_is_even_and_keeps_to_its_annulus(doubled, radius):
    pattern = make_pattern((50, 64), (doubled[0] / 2, doubled[1] / 2), radius)
    rows, columns = np.nonzero(pattern)
    turned = pattern[doubled[1] - rows, doubled[0] - columns]
    distance = np.hypot(columns - doubled[0] / 2, rows - doubled[1] / 2) / radius
    np.testing.assert_allclose(turned, pattern[rows, columns], atol=1e-12)
    assert abs(pattern).max() == 1
    assert 0.3 <= distance.min() < distance.max() <= 0.85


@pytest.mark.parametrize(("center", "radius"), [((23.2, 23), 20), ((5, 23), 20), (MIDDLE, 2)])
def test_a_pattern_that_cannot_be_even_is_bad_input(center, radius):
    with pytest.raises(BadInput):
        make_pattern((48, 48), center, radius)


@settings(max_examples=10)
@given(shift=st.tuples(st.floats(-3, 3), st.floats(-3, 3)), unit=st.sampled_from([-1e-7, 1, 300]))
def test_any_shift_is_found_in_any_unit_and_sign(shift, unit):
    poked, flat = (unit * phase for phase in phase_maps(0, PATTERN, shift))
    found = find_wfs_pattern(poked, flat, 5 * PATTERN, MIDDLE)
    assert math.dist(found.center, np.add(MIDDLE, shift)) < 0.006
    assert found.rotation_deg == pytest.approx(0.3, abs=0.02)
    assert found.scale == pytest.approx(1.005, abs=0.0005)


def test_gain_errors_and_dead_actuators_leave_it_accurate_and_honest():
    results = []
    for seed, shift in enumerate(np.random.default_rng(0).uniform(-1, 1, (14, 2))):
        found = find_wfs_pattern(*phase_maps(seed, PATTERN, shift), PATTERN, MIDDLE)
        results.append((found, shift + MIDDLE))
    errors_px, sigmas = errors_in_sigmas(results)
    assert rms(errors_px) < 0.002
    assert 0.7 < rms(sigmas) < 1.4


def test_a_small_mirror_will_do():
    pattern = make_pattern((17, 17), (8, 8), 7.6)
    found = find_wfs_pattern(*phase_maps(1, pattern, (0.4, -0.3), dead=0), pattern, (8, 8))
    assert math.dist(found.center, (8.4, 7.7)) < 0.02


@pytest.mark.parametrize("template", [PATTERN[::-1], np.rot90(PATTERN)], ids=["mirrored", "turned"])
def test_a_sensor_mounted_another_way_is_refused(template):
    with pytest.raises(NotFound, match="does not show"):
        find_wfs_pattern(*phase_maps(2, PATTERN, (0, 0)), template, MIDDLE)


def test_a_pattern_that_is_mostly_unlit_is_refused():
    poked, flat = phase_maps(3, PATTERN, (0, 0))
    poked[:, 20:] = np.nan
    with pytest.raises(NotFound):
        find_wfs_pattern(poked, flat, PATTERN, MIDDLE)


@pytest.mark.parametrize("template", [0 * PATTERN, np.nan * PATTERN, PATTERN[1:]])
def test_an_unusable_template_is_bad_input(template):
    with pytest.raises(BadInput, match="template"):
        find_wfs_pattern(PATTERN, PATTERN, template, MIDDLE)
