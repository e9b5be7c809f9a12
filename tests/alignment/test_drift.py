import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.drift import fit_drift
from gpialignd.alignment.tracking import wanted_position
from gpialignd.errors import Refused

GRID = [(celsius, degrees) for celsius in (0, 4, 7, 10) for degrees in (0, 20, 40, 60)]


def truth(celsius, degrees):
    return {"x": 0.2 * celsius + np.sin(np.radians(degrees)), "y": 3 * np.cos(np.radians(degrees))}


def fit(conditions, noise=0.0, seed=0, gain=1.0):
    rng = np.random.default_rng(seed)
    points = [
        {
            "temperature_c": celsius,
            "zenith_angle_deg": degrees,
            "axes": {k: v + rng.normal(0, noise) for k, v in truth(celsius, degrees).items()},
        }
        for celsius, degrees in conditions
    ]
    return fit_drift(points, ["x", "y"], gain * np.eye(2))


@given(st.floats(0, 10), st.floats(0, 60))
def test_a_model_recovers_the_drift_between_its_points(celsius, degrees):
    assert fit(GRID).predict(celsius, degrees) == pytest.approx(truth(celsius, degrees), abs=1e-9)


def test_the_cross_validated_error_is_that_of_points_not_yet_seen():
    models = [fit(GRID, noise=0.01, seed=seed, gain=2) for seed in range(40)]
    reported = np.mean([model.cross_validated_error for model in models])
    unseen_noise = 2 * 0.01 * np.sqrt(2)
    assert unseen_noise < reported < 1.35 * unseen_noise


@pytest.mark.parametrize(
    ("conditions", "code", "words"),
    [
        (GRID[:7], "too_few_points", "needs 8"),
        ([(celsius, 0) for celsius in range(10)], "degenerate", "0 deg"),
        ([(5, 6 * step) for step in range(10)], "degenerate", "0.0 °C"),
        ([(10 - step, 6 * step) for step in range(10)], "degenerate", "together"),
        ([*((celsius, 0) for celsius in range(9)), (4, 60)], "degenerate", "one set point"),
    ],
)
def test_too_little_evidence_is_refused(conditions, code, words):
    with pytest.raises(Refused, match=words) as caught:
        fit(conditions)
    assert caught.value.code == code


@pytest.mark.parametrize("conditions", [(13, 30), (-3, 30), (5, 75)])
def test_far_extrapolation_is_refused(conditions):
    with pytest.raises(Refused, match="far outside"):
        fit(GRID).predict(*conditions)


def test_a_corner_that_no_point_is_near_is_refused():
    along_a_band = [(step, 5 * step + 12 * (step % 2)) for step in range(11)]
    with pytest.raises(Refused, match="no fitted point is near"):
        fit(along_a_band).predict(0, 60)


def test_tracking_starts_from_the_latest_set_point():
    anchor = {"temperature_c": 4, "zenith_angle_deg": 20, "axes": {"x": 7.0, "y": -1.0}}
    assert wanted_position(fit(GRID), anchor, 4, 20) == pytest.approx(anchor["axes"])
    assert wanted_position(fit(GRID), anchor, 9, 20) == pytest.approx({"x": 8.0, "y": -1.0})
