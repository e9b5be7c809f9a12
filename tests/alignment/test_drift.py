import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from benchmarks import drift_fit
from gpialignd.alignment.drift.model import DriftModel, DriftPoint, fit_drift
from gpialignd.alignment.drift.tracking import wanted_position
from gpialignd.alignment.results import Conditions
from gpialignd.alignment.validity.evidence import SetPoint
from gpialignd.errors import Refused

GRID = [(celsius, degrees) for celsius in (0, 4, 7, 10) for degrees in (0, 20, 40, 60)]


def truth(celsius, degrees):
    return {"x": 0.2 * celsius + np.sin(np.radians(degrees)), "y": 3 * np.cos(np.radians(degrees))}


def measured(conditions, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return [
        {
            "temperature_c": celsius,
            "zenith_angle_deg": degrees,
            "axes": {k: v + rng.normal(0, noise) for k, v in truth(celsius, degrees).items()},
            "run_id": str(index),
        }
        for index, (celsius, degrees) in enumerate(conditions)
    ]


def fitted(points, gain=1.0):
    return fit_drift(points, ["x", "y"], gain * np.eye(2))


def fit(conditions, noise=0.0, seed=0, gain=1.0):
    return fitted(measured(conditions, noise, seed), gain)


def shifted(point, by, **changes):
    return point | {"axes": point["axes"] | {"x": point["axes"]["x"] + by}} | changes


def named(model):
    return {point.run_id for point in model.outliers}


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
        ([], "too_few_points", "needs 8"),
        (GRID[:1], "too_few_points", "needs 8"),
        (GRID[:7] * 3, "too_few_points", "21 set points give 7 conditions"),
        ([*((celsius, 0) for celsius in range(9)), *[(4, 60)] * 3], "degenerate", "its repeats"),
        ([*((c, 6 * c + c % 2) for c in range(11)), (1, 55)], "degenerate", "one set point"),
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
    anchor = SetPoint.model_construct(
        temperature_c=4, zenith_angle_deg=20, axes={"x": 7.0, "y": -1.0}
    )
    for celsius, x in ((4, 7.0), (9, 8.0)):
        now = Conditions(temperature_c=celsius, zenith_angle_deg=20)
        assert wanted_position(fit(GRID), anchor, now) == pytest.approx({"x": x, "y": -1.0})


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_repeats_that_differ_by_a_few_tenths_of_a_degree_are_one_condition(seed, repeats):
    jitter = np.random.default_rng(seed).uniform(-0.3, 0.3, (7 * repeats, 2))
    with pytest.raises(Refused, match="give 7 conditions"):
        fit((np.repeat(GRID[::2][:7], repeats, axis=0) + jitter).tolist(), noise=0.01)


@given(st.integers(0, 10**6), st.lists(st.integers(0, 15), max_size=40), st.randoms())
def test_exact_repeats_and_their_order_change_nothing_but_the_count(seed, repeated, random):
    points = measured(GRID, noise=0.01, seed=seed)
    more = points + [points[index] for index in repeated]
    random.shuffle(more)
    once, often = fitted(points), fitted(more)
    assert often.cross_validated_error == pytest.approx(once.cross_validated_error)
    assert often.predict(5, 30) == pytest.approx(once.predict(5, 30))
    assert (often.conditions, often.points + len(often.outliers)) == (once.conditions, len(more))


def test_repeats_do_not_earn_a_richer_form():
    points = measured(GRID[::2] + GRID[1:2])
    curved = [shifted(point, 0.02 * point["temperature_c"] ** 2) for point in points]
    assert "T^2" not in fitted(curved * 3).terms


def test_the_scatter_among_repeats_counts_in_the_error():
    points = [shifted(point, by) for point in measured(GRID) for by in (-0.03, 0.03)]
    assert fitted(points).cross_validated_error == pytest.approx(0.03)


def test_a_slow_night_is_many_conditions_and_its_neighbours_do_not_vouch_for_each_other():
    hours = np.linspace(0, 10, 300)
    night = measured(zip(10 - hours, 30 + 12 * np.sin(0.9 * hours), strict=True))
    points = [shifted(each, 0.1 * np.sin(2 * h)) for each, h in zip(night, hours, strict=True)]
    model = fitted(points)
    assert 10 <= model.conditions <= 20
    assert model.points == 300
    # The wander's rms is 0.071. With the neighbours left in, the error would read 0.061.
    assert model.cross_validated_error > 0.071


@given(st.integers(0, 15), st.sampled_from([-273, -40, -8, 18, 85, 3000]))
def test_a_false_reading_is_named_and_leaves_no_trace(index, false_c):
    points = measured(GRID, noise=0.02)
    others = points[:index] + points[index + 1 :]
    point = points[index] | {"temperature_c": false_c}
    model = fitted([*others, point])
    assert model == fitted(others).model_copy(update={"outliers": (DriftPoint(**point),)})


@pytest.mark.parametrize(
    "changes", [{"by": 0.5}, {"by": 1e6}, {"by": 0, "zenith_angle_deg": 89.0}], ids=str
)
@pytest.mark.parametrize("repeats", [1, 2, 3])
@pytest.mark.parametrize("index", [0, 6, -1])
def test_one_false_point_is_named_and_its_honest_repeats_are_kept(index, repeats, changes):
    points = measured(GRID * repeats, noise=0.01)
    points[index] = shifted(points[index], run_id="false", **changes)
    model = fitted(points)
    assert (named(model), model.points) == ({"false"}, len(points) - 1)
    assert model.zenith_range_deg == (0, 60)


@pytest.mark.parametrize("stuck", [(1, 6), (1, 6, 11, 12), (1, 5, 9)])
def test_false_readings_cannot_shield_each_other(stuck):
    points = measured(GRID, noise=0.02)
    for index in stuck:
        points[index]["temperature_c"] = -40
    model = fitted(points)
    assert (named(model), model.temperature_range_c) == (set(map(str, stuck)), (0, 10))


def test_a_far_reading_widens_the_range_only_if_the_position_bears_it_out():
    points = measured([*GRID, (30, 20)], noise=0.02)
    assert fitted(points).temperature_range_c == (0, 30)
    unmoved_by_heat = [shifted(point, -0.2 * point["temperature_c"]) for point in points]
    model = fitted(unmoved_by_heat)
    assert (named(model), model.temperature_range_c) == ({"16"}, (0, 10))


def test_a_refusal_names_the_outlier_that_caused_it():
    points = measured([*GRID[::3], GRID[2], GRID[13]], noise=0.001)
    points[2]["temperature_c"] = -40
    with pytest.raises(Refused, match=r"7 conditions.*run 2 at -40\.0 °C"):
        fitted(points)


def test_honest_scatter_is_seldom_accused():
    assert sum(bool(fit(GRID, noise=0.1, seed=seed).outliers) for seed in range(60)) <= 1


def test_a_miss_that_is_tiny_beside_the_drift_is_kept():
    first, *others = measured(GRID)
    assert not fitted([shifted(first, 0.02), *others]).outliers


def test_when_many_points_disagree_that_is_the_error():
    points = measured(GRID, noise=0.001)
    for index, by in zip((0, 3, 5, 10, 12, 15), (1, -1, -1, 1, 1, -1), strict=True):
        points[index] = shifted(points[index], by)
    model = fitted(points)
    assert not model.outliers
    assert model.cross_validated_error > 0.5


def test_on_the_simulated_bench_a_false_temperature_is_named():
    for seed in range(10):
        points = drift_fit.honest_points(seed, 12)
        points[seed] |= {"temperature_c": -20, "run_id": "false"}
        assert named(fitted(points)) == {"false"}


@pytest.mark.parametrize("seed", [2, 6, 10])
def test_a_false_temperature_cannot_hide_behind_a_square_term(seed):
    first, *others = drift_fit.honest_points(seed, 12)
    false = first | {"temperature_c": first["temperature_c"] + 5, "run_id": "false"}
    assert named(fitted([false, *others])) == {"false"}


def test_a_reading_that_is_not_finite_is_rejected():
    with pytest.raises(ValidationError, match="temperature_c"):
        fit([*GRID, (np.nan, 0)])


def test_a_model_survives_storage_and_one_from_format_1_loads():
    model = fitted([*measured(GRID), shifted(measured(GRID)[0], 5)])
    assert model.outliers
    assert DriftModel.model_validate_json(model.model_dump_json()) == model
    old = DriftModel(**model.model_dump(mode="json", exclude={"conditions", "outliers"}))
    assert (old.conditions, old.outliers, old.predict(3, 3)) == (None, (), model.predict(3, 3))


def test_a_cloud_of_repeats_is_taken_by_its_middle():
    clouds = [(celsius + by, degrees) for celsius, degrees in GRID[:7] for by in (-0.6, 0, 0.6)]
    with pytest.raises(Refused, match="give 7 conditions"):
        fit(clouds)
