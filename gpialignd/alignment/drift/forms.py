"""The forms that a drift model may take, and the rule for choosing among them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Form = tuple[str, ...]

TERMS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "1": lambda celsius, degrees: np.ones_like(celsius),
    "T": lambda celsius, degrees: celsius,
    "T^2": lambda celsius, degrees: celsius**2,
    "z": lambda celsius, degrees: degrees,
    "sin z": lambda celsius, degrees: np.sin(np.radians(degrees)),
    "cos z": lambda celsius, degrees: np.cos(np.radians(degrees)),
}
FORMS: tuple[Form, ...] = (
    ("1", "T", "z"),
    ("1", "T", "sin z", "cos z"),
    ("1", "T", "T^2", "sin z", "cos z"),
)
"""Simplest first. Gravity loads a structure by the sine and cosine of its tilt."""

MAX_LEVERAGE = 0.95
"""A condition with more than this decides a coefficient alone, and nothing checks it."""
_WORTH_A_TERM = 0.9
"""A richer form must bring the cross-validated error down to this fraction."""


def design_matrix(terms: Sequence[str], readings: Floats) -> Floats:
    """Each row of ``readings`` is a temperature in °C and a zenith angle in degrees."""
    return np.column_stack([TERMS[term](*readings.T) for term in terms])


def simplest_adequate(errors: Mapping[Form, float]) -> Form | None:
    """Chooses among the forms that could be fitted, given their cross-validated errors."""
    best = None
    for form in FORMS:
        if form in errors and (best is None or errors[form] < _WORTH_A_TERM * errors[best]):
            best = form
    return best
