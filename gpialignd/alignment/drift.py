"""Set points as a function of temperature and zenith angle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpialignd.alignment.context import Matrix, Vector
from gpialignd.errors import Refused

MIN_POINTS = 8
_MIN_SPAN_C = 2.0
_MIN_SPAN_DEG = 10.0
_MAX_CORRELATION = 0.95
_MAX_LEVERAGE = 0.95
"""A point with more than this decides a coefficient alone, and nothing checks it."""
_MARGIN_OF_SPAN = 0.2
_MAX_LEVERAGE_RATIO = 4.0
_WORTH_A_TERM = 0.9
"""A richer form must bring the cross-validated error down to this fraction."""

TERMS: dict[str, Callable[[Vector, Vector], Vector]] = {
    "1": lambda celsius, degrees: np.ones_like(celsius),
    "T": lambda celsius, degrees: celsius,
    "T^2": lambda celsius, degrees: celsius**2,
    "z": lambda celsius, degrees: degrees,
    "sin z": lambda celsius, degrees: np.sin(np.radians(degrees)),
    "cos z": lambda celsius, degrees: np.cos(np.radians(degrees)),
}
_FORMS = (("1", "T", "z"), ("1", "T", "sin z", "cos z"), ("1", "T", "T^2", "sin z", "cos z"))
"""Simplest first. Gravity loads a structure by the sine and cosine of its tilt."""


@dataclass(frozen=True)
class DriftModel:
    """Plain values throughout: this is stored and sent as it is."""

    terms: Sequence[str]
    coefficients: Mapping[str, Sequence[float]]
    """For each axis, one for each term."""
    cross_validated_error: float
    """Radial rms, leaving out one point at a time, in the sequence's unit."""
    points: int
    temperature_range_c: Sequence[float]
    zenith_range_deg: Sequence[float]
    inverse_normal_matrix: Sequence[Sequence[float]]
    max_leverage: float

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
        (row,) = _design(self.terms, np.array([temperature_c]), np.array([zenith_angle_deg]))
        leverage = row @ np.array(self.inverse_normal_matrix) @ row
        if leverage > max(1.0, _MAX_LEVERAGE_RATIO * self.max_leverage):
            raise Refused(
                f"no fitted point is near {temperature_c:.1f} °C at {zenith_angle_deg:.1f} deg",
                code="extrapolation",
            )
        return {axis: float(row @ np.array(each)) for axis, each in self.coefficients.items()}


def fit_drift(
    set_points: Sequence[Mapping[str, Any]], axes: Sequence[str], per_axis: Matrix
) -> DriftModel:
    """``per_axis`` is the sequence's response, which turns errors of the axes into its unit."""
    if len(set_points) < MIN_POINTS:
        raise Refused(
            f"{len(set_points)} set points have a temperature and zenith angle; "
            f"a fit needs {MIN_POINTS}",
            code="too_few_points",
        )
    celsius = np.array([point["temperature_c"] for point in set_points], dtype=float)
    degrees = np.array([point["zenith_angle_deg"] for point in set_points], dtype=float)
    positions = np.array([[point["axes"][axis] for axis in axes] for point in set_points])
    _check_spread(celsius, degrees)
    best: DriftModel | None = None
    for terms in _FORMS:
        design = _design(terms, celsius, degrees)
        if len(design) < 2 * len(terms) or np.linalg.matrix_rank(design) < len(terms):
            continue
        inverse = np.linalg.pinv(design)
        leverage = np.einsum("ij,ji->i", design, inverse)
        if leverage.max() > _MAX_LEVERAGE:
            continue
        coefficients = inverse @ positions
        left_out = (positions - design @ coefficients) / (1 - leverage)[:, None] @ per_axis.T
        error = float(np.sqrt(np.mean(np.sum(left_out**2, axis=1))))
        if best is None or error < _WORTH_A_TERM * best.cross_validated_error:
            best = DriftModel(
                terms=list(terms),
                coefficients=dict(zip(axes, coefficients.T.tolist(), strict=True)),
                cross_validated_error=error,
                points=len(design),
                temperature_range_c=[float(celsius.min()), float(celsius.max())],
                zenith_range_deg=[float(degrees.min()), float(degrees.max())],
                inverse_normal_matrix=(inverse @ inverse.T).tolist(),
                max_leverage=float(leverage.max()),
            )
    if best is None:
        raise Refused("the fit would rest on one set point alone", code="degenerate")
    return best


def _check_spread(celsius: Vector, degrees: Vector) -> None:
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


def _design(terms: Sequence[str], celsius: Vector, degrees: Vector) -> Matrix:
    return np.column_stack([TERMS[term](celsius, degrees) for term in terms])
