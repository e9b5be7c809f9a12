import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision.lines import Line, cluster_arms, crossing, fit_line


def arms_at(angles_deg, center=(30.0, 20.0)):
    turns = np.radians(angles_deg)[:, None]
    points = complex(*center) + np.arange(5, 25) * np.exp(1j * turns)
    return np.column_stack([points.real.ravel(), points.imag.ravel()])


@given(turn_deg=st.floats(0, 90), arms=st.integers(3, 6))
def test_each_arm_gets_one_label_at_any_turn(turn_deg, arms):
    points = arms_at(turn_deg + 360 / arms * np.arange(arms))
    labels = cluster_arms(points, (30.5, 19.5), arms).reshape(arms, -1)
    assert (labels == labels[:, :1]).all()
    assert sorted(labels[:, 0]) == list(range(arms))


def test_a_missing_arm_is_refused():
    with pytest.raises(NotFound, match="3 of 4 arms"):
        cluster_arms(arms_at([0, 90, 180]), (30, 20))


@given(angle_deg=st.floats(1, 359))
def test_a_fitted_line_points_along_its_arm(angle_deg):
    line = fit_line(arms_at([angle_deg])).pointing_away_from((30, 20))
    assert np.degrees(line.angle_rad) == pytest.approx(angle_deg)


def test_a_point_without_weight_does_not_move_a_line():
    points = np.vstack([arms_at([90]), [99, 0]])
    line = fit_line(points, np.append(np.ones(20), 0))
    assert line.across(points[:-1]) == pytest.approx(0)


def test_lines_that_miss_evenly_cross_in_the_middle():
    lines = [Line((0, 4), 0), Line((0, 6), 0), Line((2, 0), np.pi / 2), Line((4, 0), np.pi / 2)]
    assert crossing(lines) == pytest.approx((3, 5))


def test_parallel_lines_have_no_crossing():
    with pytest.raises(NotFound, match="parallel"):
        crossing([Line((0, 0), 1.0), Line((5, 0), 1.0)])
