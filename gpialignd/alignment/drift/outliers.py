"""Finding the set points that the others contradict.

A false reading pulls a fit toward itself, so its own residual hides it. Suspects are therefore
judged only by a fit that holds none of them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gpialignd.alignment.drift.conditions import group_conditions
from gpialignd.alignment.drift.forms import (
    FORMS,
    MAX_LEVERAGE,
    Floats,
    Form,
    design_matrix,
    simplest_adequate,
)

_CHANCE = 0.05
"""How often one fit may accuse honest scatter, in the worst case that it lies along one line."""
_MIN_MISS_OF_DRIFT = 0.03
"""A smaller miss shows that the form is imperfect, however well the other points agree."""
_ROUNDING = 1e-9
_MIN_JUDGES = 7
_MIN_SPARE_JUDGES = 3
"""How many more conditions than terms it takes to know the scatter."""
_MAX_SHARE = 0.25
"""If more conditions than this disagree, that is the bench's scatter and belongs in the error."""
_MAX_SUSPECTS = 12
_SEARCH_WIDTH = 16
_READINGS_TRIED = 50
_CURVATURE_PENALTY = 2.0
"""A T² term can bend to meet almost any false temperature, so the need for it must be plain."""


@dataclass(frozen=True)
class _Reference:
    """A fit to trusted points, one for each condition, against which others are judged."""

    form: Form
    inverse: Floats
    coefficients: Floats
    scatter: float
    freedom: int
    least_miss: float

    def contradicts(self, readings: Floats, offsets: Floats, chances: int) -> NDArray[np.bool_]:
        """``chances`` is how many ways there were to pick the accused."""
        rows = design_matrix(self.form, readings)
        misses = np.linalg.norm(offsets - rows @ self.coefficients, axis=1)
        expected = self.scatter * np.sqrt(1 + np.sum((rows @ self.inverse) ** 2, axis=1))
        factor = -float(stdtrit(self.freedom, _CHANCE / 2 / chances))
        return np.asarray(misses > np.maximum(factor * expected, self.least_miss))


def find_outliers(readings: Floats, offsets: Floats) -> NDArray[np.bool_]:
    """For each set point, its °C and zenith angle, and its position in the sequence's unit."""
    of_point = group_conditions(readings).of_point
    groups = [np.flatnonzero(of_point == index) for index in range(of_point.max() + 1)]
    typical = np.array([group[_nearest_the_median(offsets[group])] for group in groups])
    suspects = _false_conditions(readings[typical], offsets[typical])
    outliers = np.zeros(len(readings), dtype=bool)
    outliers[typical[suspects]] = True
    for index, group in enumerate(groups):
        judges = np.delete(typical, [*suspects, index])
        reference = _reference(readings[judges], offsets[judges])
        if reference is None:
            continue
        # One repeat may be wild among good ones, or good beside a wild one.
        repeats = group[group != typical[index]]
        chances = 1 if index in suspects else len(readings)
        outliers[repeats] = reference.contradicts(readings[repeats], offsets[repeats], chances)
        outliers[group] |= _is_unconfirmed(
            reference, readings[judges], readings[group], offsets[group]
        )
    return outliers


def _nearest_the_median(offsets: Floats) -> int:
    return int(np.linalg.norm(offsets - np.median(offsets, axis=0), axis=1).argmin())


def _is_unconfirmed(
    reference: _Reference, known: Floats, readings: Floats, offsets: Floats
) -> NDArray[np.bool_]:
    """Far from the others a fit forgives much, so the position must bear the reading out.

    It does not if it would pass just as well with some reading inside the others' range.
    """
    low, high = known.min(axis=0), known.max(axis=0)
    is_far = np.abs(readings - np.clip(readings, low, high)) > high - low
    unconfirmed = np.zeros(len(readings), dtype=bool)
    if is_far.any():
        for inside in np.linspace(low, high, _READINGS_TRIED):
            instead = np.where(is_far, inside, readings)
            unconfirmed |= ~reference.contradicts(instead, offsets, chances=1)
    return np.asarray(unconfirmed & is_far.any(axis=1))


def _false_conditions(readings: Floats, offsets: Floats) -> list[int]:
    """The largest set of which every member is contradicted by all that remain."""
    count = len(readings)
    most = min(int(_MAX_SHARE * count), count - _MIN_JUDGES, _MAX_SUSPECTS)
    # The simplest form is left out, since its own misfit would steer the search.
    sets = [each for form in FORMS[1:] for each in _worst_sets(form, readings, offsets, most)]
    for suspects in sorted(sets, key=len, reverse=True):
        reference = _reference(np.delete(readings, suspects, 0), np.delete(offsets, suspects, 0))
        chances = math.comb(count, len(suspects))
        if (
            reference
            and reference.contradicts(readings[suspects], offsets[suspects], chances).all()
        ):
            return suspects
    return []


def _worst_sets(form: Form, readings: Floats, offsets: Floats, most: int) -> Iterator[list[int]]:
    """For each size up to ``most``, the set whose removal leaves the best fit: a beam search."""
    design = design_matrix(form, readings)

    def without_one_more(removed: frozenset[int]) -> dict[frozenset[int], float]:
        """The best sets that are larger by one, each with the sum of squares that it leaves."""
        kept = np.delete(np.arange(len(design)), list(removed))
        squares, leverage = _residuals(design[kept], offsets[kept])
        left = squares.sum() - squares / np.maximum(1 - leverage, _ROUNDING)
        return {removed | {int(kept[each])}: left[each] for each in left.argsort()[:_SEARCH_WIDTH]}

    beam: list[frozenset[int]] = [frozenset()]
    for _ in range(most):
        sums = {larger: left for each in beam for larger, left in without_one_more(each).items()}
        beam = sorted(sums, key=sums.__getitem__)[:_SEARCH_WIDTH]
        yield sorted(beam[0])


def _residuals(design: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Each row's squared radial residual, and its leverage."""
    inverse = np.linalg.pinv(design)
    squares = np.sum((offsets - design @ (inverse @ offsets)) ** 2, axis=1)
    return squares, np.einsum("ij,ji->i", design, inverse)


def _reference(readings: Floats, offsets: Floats) -> _Reference | None:
    errors, sums = {}, {}
    for each in FORMS:
        design = design_matrix(each, readings)
        if len(design) < len(each) + _MIN_SPARE_JUDGES or np.linalg.matrix_rank(design) < len(each):
            continue
        squares, leverage = _residuals(design, offsets)
        if leverage.max() <= MAX_LEVERAGE:
            errors[each] = math.sqrt(np.mean(squares / (1 - leverage) ** 2))
            sums[each] = squares.sum()
    if FORMS[-1] in errors and len(errors) > 1:
        errors[FORMS[-1]] *= _CURVATURE_PENALTY
    form = simplest_adequate(errors)
    if form is None:
        return None
    inverse = np.asarray(np.linalg.pinv(design_matrix(form, readings)), dtype=np.float64)
    freedom = len(readings) - len(form)
    drift = float(np.linalg.norm(np.ptp(offsets, axis=0)))
    return _Reference(
        form=form,
        inverse=inverse,
        coefficients=inverse @ offsets,
        scatter=math.sqrt(sums[form] / freedom),
        freedom=freedom,
        least_miss=max(_MIN_MISS_OF_DRIFT * drift, _ROUNDING),
    )
