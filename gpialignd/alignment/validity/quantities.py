"""What a sequence holds to a tolerance: its offset, and perhaps its rotation.

A reading is one vector of one to three numbers, and each quantity is a part of it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS, Vector
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.settings import TOLERANCES_IN_A_STEP, AlignmentSettings


class Measured(Protocol):
    """A reading, or the observation that remembers one."""

    @property
    def offset(self) -> tuple[float, ...]: ...
    @property
    def sigma(self) -> float: ...
    @property
    def rotation_deg(self) -> float | None: ...
    @property
    def rotation_sigma_deg(self) -> float | None: ...


def values(seen: Measured) -> Vector:
    """The offset, and then the rotation, which is NaN if it was not measured."""
    return np.array([*seen.offset, seen.rotation_deg], dtype=np.float64)


def sigmas(seen: Measured) -> Vector:
    """One for each of the values."""
    return np.array([*(seen.sigma for _ in seen.offset), seen.rotation_sigma_deg], dtype=np.float64)


@dataclass(frozen=True)
class Quantity:
    prefix: str
    """What a message puts before the alignment's name."""
    unit: str
    part: slice
    tolerance: float
    goal: float
    max_step: float
    is_corrected: bool = True

    def size(self, vector: Vector) -> float:
        return math.hypot(*vector[self.part])

    def residual(self, seen: Measured) -> float:
        return self.size(values(seen))

    def sigma(self, seen: Measured) -> float:
        return float(sigmas(seen)[self.part.start])

    def is_within(self, seen: Measured) -> bool:
        """What was not measured is not within any tolerance."""
        return self.residual(seen) + COVERAGE_SIGMAS * self.sigma(seen) <= self.tolerance


def quantities_of(settings: AlignmentSettings, sequence: str) -> list[Quantity]:
    """Return the offset of a sequence, and its rotation if that has a tolerance."""
    own, recipe = settings.sequences[sequence], recipe_of(settings, sequence)
    count = recipe.dimensions
    found = [Quantity("", recipe.unit, slice(0, count), own.tolerance, own.goal, own.max_step)]
    if (tolerance := own.rotation_tolerance_deg) is not None:
        has_rotator = len(settings.correctors[own.corrector].axes) == count + 1
        rotation = Quantity(
            prefix="the rotation of ",
            unit="deg",
            part=slice(count, count + 1),
            tolerance=tolerance,
            goal=tolerance * own.goal / own.tolerance,
            max_step=own.max_rotation_step_deg,
            is_corrected=has_rotator and own.directions is None,
        )
        found.append(rotation)
    return found


def measured_quantities(
    settings: AlignmentSettings, sequence: str, measurement: str
) -> list[Quantity]:
    """Return what a sequence's run watches in one measurement. Of a hold, that is the offset."""
    if measurement == sequence:
        return quantities_of(settings, sequence)
    recipe, tolerance = (
        recipe_of(settings, measurement),
        settings.measurement(measurement).tolerance,
    )
    part, max_step = slice(0, recipe.dimensions), TOLERANCES_IN_A_STEP * tolerance
    return [Quantity("", recipe.unit, part, tolerance, tolerance / 2, max_step)]


def corrected(settings: AlignmentSettings, sequence: str) -> list[Quantity]:
    """Return those that the sequence's corrector can change."""
    return [each for each in quantities_of(settings, sequence) if each.is_corrected]


def row_count(quantities: Iterable[Quantity]) -> int:
    """Return how many of a reading's values a corrector steers or holds."""
    return int(max(each.part.stop for each in quantities if each.is_corrected))


def tightest_tolerance(unit: str, settings: AlignmentSettings) -> float:
    every = (each for name in settings.sequences for each in quantities_of(settings, name))
    return min(each.tolerance for each in every if each.unit == unit)


def is_within(seen: Measured, quantities: Iterable[Quantity]) -> bool:
    return all(each.is_within(seen) for each in quantities)


def capped(change: Vector, quantities: Iterable[Quantity]) -> Vector:
    """Each quantity's part of a change, shortened to its largest step."""
    return np.concatenate(
        [
            change[each.part] * (each.max_step / max(each.size(change), each.max_step))
            for each in quantities
        ]
    )


def weights(quantities: list[Quantity]) -> Vector:
    """For each value, what turns it into the offset's unit, tolerance for tolerance."""
    lengths = [each.part.stop - each.part.start for each in quantities]
    return np.repeat([quantities[0].tolerance / each.tolerance for each in quantities], lengths)
