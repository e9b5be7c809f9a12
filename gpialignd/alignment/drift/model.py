"""Set points as a function of temperature and zenith angle."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter

from gpialignd.alignment.drift.conditions import (
    SAME_WITHIN_C,
    SAME_WITHIN_DEG,
    ConditionGroups,
    group_conditions,
)
from gpialignd.alignment.drift.forms import (
    FORMS,
    MAX_LEVERAGE,
    Floats,
    design_matrix,
    simplest_adequate,
)
from gpialignd.alignment.drift.outliers import find_outliers
from gpialignd.errors import Refused

MIN_CONDITIONS = 8
_CONDITIONS_PER_TERM = 2
_MIN_SPAN_C = 2.0
_MIN_SPAN_DEG = 10.0
_MAX_CORRELATION = 0.95
_MARGIN_OF_SPAN = 0.2
_MAX_LEVERAGE_RATIO = 4.0


class DriftPoint(BaseModel):
    """What a fit needs of a set point. Any other keys of a stored one are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    temperature_c: float
    zenith_angle_deg: float
    axes: dict[str, float]
    run_id: str = ""


class DriftModel(BaseModel):
    """Plain values throughout: this is stored and sent as it is."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    terms: tuple[str, ...]
    coefficients: dict[str, tuple[float, ...]]
    """For each axis, one for each term."""
    cross_validated_error: float
    """Radial rms, leaving out one condition at a time, in the sequence's unit."""
    points: int
    """How many set points were used, repeats included."""
    temperature_range_c: tuple[float, float]
    zenith_range_deg: tuple[float, float]
    inverse_normal_matrix: tuple[tuple[float, ...], ...]
    max_leverage: float
    conditions: int | None = None
    """None in a model from format 1, whose error came from leaving out single points."""
    outliers: tuple[DriftPoint, ...] = ()
    """These were left out, and count in none of the other fields."""

    def predict(self, temperature_c: float, zenith_angle_deg: float) -> dict[str, float]:
        """Each axis's set point. Refuses conditions far from those that were fitted."""
        ranges = [
            ("temperature", temperature_c, self.temperature_range_c, "°C"),
            ("zenith angle", zenith_angle_deg, self.zenith_range_deg, "deg"),
        ]
        for name, value, (low, high), unit in ranges:
            margin = _MARGIN_OF_SPAN * (high - low)
            if not low - margin <= value <= high + margin:
                raise Refused(
                    f"a {name} of {value:.1f} {unit} is far outside the fitted "
                    f"{low:.1f} to {high:.1f}",
                    code="extrapolation",
                )
        (row,) = design_matrix(self.terms, np.array([[temperature_c, zenith_angle_deg]]))
        leverage = row @ np.array(self.inverse_normal_matrix) @ row
        if leverage > max(1.0, _MAX_LEVERAGE_RATIO * self.max_leverage):
            raise Refused(
                f"no fitted point is near {temperature_c:.1f} °C at {zenith_angle_deg:.1f} deg",
                code="extrapolation",
            )
        return {axis: float(row @ np.array(each)) for axis, each in self.coefficients.items()}


_POINTS = TypeAdapter(list[DriftPoint])


def fit_drift(
    points: Sequence[DriftPoint | Mapping[str, Any]], axes: Sequence[str], per_axis: Floats
) -> DriftModel:
    """``per_axis`` is the sequence's response, which turns errors of the axes into its unit."""
    given = _POINTS.validate_python(points)
    if not given:
        raise _too_few(0, 0)
    readings = np.array([(point.temperature_c, point.zenith_angle_deg) for point in given])
    positions = np.array([[point.axes[axis] for axis in axes] for point in given])
    is_outlier = find_outliers(readings, positions @ per_axis.T)
    outliers = tuple(compress(given, is_outlier))
    try:
        model = _fit(readings[~is_outlier], positions[~is_outlier], axes, per_axis)
    except Refused as refusal:
        if not outliers:
            raise
        names = "; ".join(map(_name, outliers))
        raise Refused(f"{refusal} (left out as outliers: {names})", code=refusal.code) from refusal
    return model.model_copy(update={"outliers": outliers})


def _fit(readings: Floats, positions: Floats, axes: Sequence[str], per_axis: Floats) -> DriftModel:
    """Fits the mean of each condition, so that repeats outweigh nothing."""
    conditions = group_conditions(readings)
    count = len(conditions.averaging)
    if count < MIN_CONDITIONS:
        raise _too_few(len(readings), count)
    _check_spread(*(conditions.averaging @ readings).T)
    offsets, errors = positions @ per_axis.T, {}
    for each in FORMS:
        error = _cross_validate(design_matrix(each, readings), offsets, conditions)
        if error is not None:
            errors[each] = error
    form = simplest_adequate(errors)
    if form is None:
        raise Refused(
            "the fit would rest on one set point alone, or on its repeats", code="degenerate"
        )
    design = conditions.averaging @ design_matrix(form, readings)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ conditions.averaging @ positions
    celsius, degrees = readings.T
    return DriftModel(
        terms=form,
        coefficients=dict(zip(axes, coefficients.T.tolist(), strict=True)),
        cross_validated_error=errors[form],
        points=len(readings),
        temperature_range_c=(celsius.min(), celsius.max()),
        zenith_range_deg=(degrees.min(), degrees.max()),
        inverse_normal_matrix=(inverse @ inverse.T).tolist(),
        max_leverage=np.einsum("ij,ji->i", design, inverse).max(),
        conditions=count,
    )


def _cross_validate(rows: Floats, offsets: Floats, conditions: ConditionGroups) -> float | None:
    """The error of a form, or None if some condition cannot be predicted from the others."""
    design, means = conditions.averaging @ rows, conditions.averaging @ offsets
    terms = design.shape[1]
    if len(design) < _CONDITIONS_PER_TERM * terms:
        return None
    misses = np.empty_like(offsets)
    # A neighbour on a slow night shares whatever the model lacks, so it is left out as well.
    for index, left_out in enumerate(conditions.touching):
        if np.linalg.matrix_rank(design[~left_out]) < terms:
            return None
        inverse = np.linalg.pinv(design[~left_out])
        variance_ratio = np.sum((design[index] @ inverse) ** 2)
        if variance_ratio / (1 + variance_ratio) > MAX_LEVERAGE:
            return None
        # Each repeat is predicted, and not their mean, which would hide their scatter.
        own = conditions.of_point == index
        misses[own] = offsets[own] - rows[own] @ (inverse @ means[~left_out])
    return float(np.sqrt(np.mean(conditions.averaging @ np.sum(misses**2, axis=1))))


def _check_spread(celsius: Floats, degrees: Floats) -> None:
    if np.ptp(celsius) < _MIN_SPAN_C or np.ptp(degrees) < _MIN_SPAN_DEG:
        raise Refused(
            f"the set points span {np.ptp(celsius):.1f} °C and {np.ptp(degrees):.0f} deg; "
            f"a fit needs {_MIN_SPAN_C:g} °C and {_MIN_SPAN_DEG:g} deg",
            code="degenerate",
        )
    if abs(np.corrcoef(celsius, degrees)[0, 1]) > _MAX_CORRELATION:
        raise Refused(
            "temperature and zenith angle changed together, so their effects cannot be told apart",
            code="degenerate",
        )


def _too_few(points: int, conditions: int) -> Refused:
    return Refused(
        f"{points} set points give {conditions} conditions that differ by {SAME_WITHIN_C:g} °C "
        f"or {SAME_WITHIN_DEG:g} deg; a fit needs {MIN_CONDITIONS}",
        code="too_few_points",
    )


def _name(point: DriftPoint) -> str:
    which = f"run {point.run_id}" if point.run_id else "the set point"
    return f"{which} at {point.temperature_c:.1f} °C and {point.zenith_angle_deg:.1f} deg"
