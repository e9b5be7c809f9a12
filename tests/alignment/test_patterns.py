import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.config.loading import load_config

GPI_DM = load_config().dm
positions = st.floats(26, 37)


@given(positions, positions, st.floats(0.4, 0.8), st.floats(0, 90))
def test_whole_actuator_patterns_interpolate_to_the_pupil_wherever_it_lies(x, y, radius, angle_deg):
    dm = GPI_DM.model_copy(update={"pupil_center": (x, y), "bad_actuators": ()})
    arm = patterns.square_arm(dm, radius, angle_deg)
    for pattern in (patterns.four_pokes(dm, arm), patterns.cross(dm, angle_deg)):
        center = first = np.array(ndimage.center_of_mass(pattern))
        for shot, actuators in patterns.further_shots(dm).items():
            further = ndimage.center_of_mass(patterns.one_actuator_along(pattern, dm, shot))
            center = center + abs(actuators) * (further - first)
        assert center == pytest.approx((y, x))
        assert set(np.unique(pattern)) == {0, 1}


@given(st.floats(0.3, 0.9), st.floats(0, 360))
def test_four_pokes_keep_clear_of_bad_actuators(radius, angle_deg):
    pokes = patterns.four_pokes(GPI_DM, patterns.square_arm(GPI_DM, radius, angle_deg))
    poked = np.argwhere(pokes)[:, ::-1]
    assert len(poked) == 4
    assert min(np.linalg.norm(poked - bad, axis=1).min() for bad in GPI_DM.bad_actuators) > 2


@pytest.mark.parametrize(
    ("rotation_deg", "mirrored", "expected"),
    [(0, False, (40, 20)), (90, False, (20, 40)), (0, True, (0, 20)), (90, True, (20, 0))],
)
def test_the_template_follows_the_sensors_geometry(rotation_deg, mirrored, expected):
    dm = GPI_DM.model_copy(update={"pupil_center": (30, 30)})
    pattern = np.zeros(dm.shape)
    pattern[30, 40] = 1
    wfs = WfsGeometry(center=(20, 20), rotation_deg=rotation_deg, mirrored=mirrored)
    template = patterns.on_the_wfs(pattern, dm, wfs, 2 * dm.pupil_diameter_actuators, (41, 41))
    assert np.unravel_index(template.argmax(), template.shape)[::-1] == expected
