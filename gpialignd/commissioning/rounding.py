"""Findings are written with no more digits than they have."""

import math


def significant(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def to_sigma(value: float, sigma: float) -> float:
    """To the second digit of its uncertainty."""
    places = 1 - math.floor(math.log10(sigma)) if 0 < sigma < math.inf else 6
    return round(float(value), places)
