"""What repeated sets of frames show that one set's own error bar cannot: that the image shakes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, Reading, Vector
from gpialignd.alignment.validity.quantities import sigmas, values

_HONEST_SIGMAS = 2.0
"""However few the repeats, this many sigma cover the truth as often as they should."""
_CHANCE_OF_EXCESS = 0.05
_CHANCE_OF_SHAKING = 0.001
_SMALLEST_JUMP = 0.1
"""Of the tolerance."""
_JUMP_OVER_SCATTER = 15.0
_SETS_TO_TELL_A_JUMP = 6
_SETS_AFTER_A_JUMP = 3


@dataclass(frozen=True)
class _Repeats:
    """The sets of one measurement. Each vector has a number for the offset and the rotation."""

    frames: int
    """In each set."""
    differences: int
    """One less than the sets."""
    freedom: Vector
    squares: Vector
    formal_squares: Vector
    """What the sets' own sigmas would give."""


@dataclass(frozen=True)
class Scatter:
    """Pooled over one probe's run. Its sigmas are of the offset and then the rotation."""

    repeats: tuple[_Repeats, ...] = ()

    def including(self, readings: Sequence[Reading], frames: int) -> "Scatter":
        if (differences := len(readings) - 1) < 1:
            return self
        found = np.array([values(each) for each in readings])
        formal = np.array([sigmas(each) for each in readings])
        squares = np.sum((found - found.mean(axis=0)) ** 2, axis=0)
        rows = [differences * np.isfinite(squares), squares, differences * np.mean(formal**2, 0)]
        sums = [np.nan_to_num([row[:-1].sum(), row[-1]]) for row in rows]
        return Scatter((*self.repeats, _Repeats(frames, differences, *sums)))

    def differences(self, frames: int) -> int:
        """How many repeats, beyond each measurement's first set, have had this many frames."""
        return sum(each.differences for each in self.repeats if each.frames == frames)

    def sigma(self, frames: int) -> Vector:
        """What one set scatters beyond its own sigma, widened for how few sets have shown it."""

        def widened(repeats: Sequence[_Repeats]) -> Vector:
            freedom, variance, formal = _pooled(repeats, frames)
            allowance = (stdtrit(freedom, ndtr(_HONEST_SIGMAS)) / _HONEST_SIGMAS) ** 2
            # Chance alone often gives a small excess, which needs no allowance.
            beyond_chance = variance - formal * chdtri(freedom, _CHANCE_OF_EXCESS) / freedom
            return np.asarray(np.maximum(variance - formal, allowance * beyond_chance))

        return self._largest(widened, frames)

    def seen(self, frames: int) -> Vector:
        """All that one set scatters. It is infinite until there are repeats."""
        return np.sqrt(_pooled(self.repeats, frames)[1]) if self.repeats else np.full(2, np.inf)

    def shaking(self, frames: int) -> Vector:
        """The same with no allowance, and only where it cannot be chance."""

        def sure(repeats: Sequence[_Repeats]) -> Vector:
            freedom, variance, formal = _pooled(repeats, frames)
            is_sure = variance > formal * chdtri(freedom, _CHANCE_OF_SHAKING) / freedom
            return np.where(is_sure, variance - formal, 0.0)

        return self._largest(sure, frames)

    def added_to(self, reading: Reading, frames: int, sets: int) -> Reading:
        """``reading`` is that of the mean of so many sets."""
        offset, rotation = (self.sigma(frames) / np.sqrt(sets)).tolist()
        formal_deg = reading.rotation_sigma_deg
        return replace(
            reading,
            sigma=float(np.hypot(reading.sigma, offset)),
            rotation_sigma_deg=None
            if formal_deg is None
            else float(np.hypot(formal_deg, rotation)),
        )

    def _largest(self, variance: Callable[[Sequence[_Repeats]], Vector], frames: int) -> Vector:
        """Slow shaking does not fall as frames are added, so sets of this size also count alone."""
        alike = [each for each in self.repeats if each.frames == frames]
        return np.asarray(np.sqrt(np.maximum(variance(self.repeats), variance(alike)).clip(0)))


def sets_before_a_jump(
    readings: Sequence[Reading], shake: Vector, tolerances: Vector
) -> int | None:
    """How many sets show the bench as it no longer is. None if it takes more to tell.

    A knock in the middle of a measurement must not pass for shaking, which would hide it. After
    a knock the sets agree again. ``shake`` is what was known before, for each value.
    """
    if len(readings) < 2:
        return 0
    found = np.nan_to_num([values(each) for each in readings]) / tolerances
    noise = np.hypot(np.nan_to_num(sigmas(readings[-1])), shake) / tolerances
    changes = np.diff(found, axis=0)
    gaps = np.linalg.norm(changes * (np.abs(changes) > CLEAR_SIGMAS * np.sqrt(2) * noise), axis=1)
    if gaps.max() < _SMALLEST_JUMP:
        return 0
    if len(readings) < _SETS_TO_TELL_A_JUMP:
        return None
    early = int(gaps.argmax()) + 1
    squares = sum(np.sum((part - part.mean(axis=0)) ** 2) for part in np.split(found, [early]))
    if gaps.max() < _JUMP_OVER_SCATTER * np.sqrt(squares / (len(found) - 2)):
        return 0
    return early if len(readings) - early >= _SETS_AFTER_A_JUMP else None


def _pooled(repeats: Sequence[_Repeats], frames: int) -> tuple[Vector, Vector, Vector]:
    """The degrees of freedom, and the seen and formal variances of a set of so many frames."""
    none = np.zeros(2)
    freedom = np.maximum(sum((each.freedom for each in repeats), none), 1)
    squares = sum((each.squares * each.frames / frames for each in repeats), none)
    formal = sum((each.formal_squares * each.frames / frames for each in repeats), none)
    return freedom, squares / freedom, formal / freedom
