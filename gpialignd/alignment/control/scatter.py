"""What repeated sets of frames show that one set's own error bar cannot: that the image shakes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from gpialignd.alignment.acquisition.frames import Frames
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
class _Sums:
    """The sets of one measurement. Each vector has a number for the offset and the rotation."""

    frames: int
    """In each set."""
    differences: int
    """One less than the sets."""
    freedom: Vector
    squares: Vector
    formal_squares: Vector
    """What the sets' own sigmas would give."""


@dataclass
class Scatter:
    """The pooled variance of one measurement's run. Sigmas are of the offset, then the rotation."""

    repeats: tuple[_Sums, ...] = ()

    def clear(self) -> None:
        self.repeats = ()

    def including(self, readings: Sequence[Reading], frames: int) -> "Scatter":
        """Return a copy that has these sets' readings too, each of so many frames."""
        if (differences := len(readings) - 1) < 1:
            return self
        found = np.array([values(each) for each in readings])
        formal = np.array([sigmas(each) for each in readings])
        squares = np.sum((found - found.mean(axis=0)) ** 2, axis=0)
        rows = [differences * np.isfinite(squares), squares, differences * np.mean(formal**2, 0)]
        sums = [np.nan_to_num([row[:-1].sum(), row[-1]]) for row in rows]
        return Scatter((*self.repeats, _Sums(frames, differences, *sums)))

    def differences(self, frames: int) -> int:
        """Return how many repeats, beyond each measurement's first, have had this many frames."""
        return sum(each.differences for each in self.repeats if each.frames == frames)

    def sigma(self, frames: int) -> Vector:
        """Return what one set scatters beyond its own sigma, widened by Student's t."""

        def widened(repeats: Sequence[_Sums]) -> Vector:
            freedom, variance, formal = _pooled(repeats, frames)
            allowance = (stdtrit(freedom, ndtr(_HONEST_SIGMAS)) / _HONEST_SIGMAS) ** 2
            # Chance alone often gives a small excess, which needs no allowance.
            beyond_chance = variance - formal * chdtri(freedom, _CHANCE_OF_EXCESS) / freedom
            return np.asarray(np.maximum(variance - formal, allowance * beyond_chance))

        return self._largest(widened, frames)

    def seen(self, frames: int) -> Vector:
        """Return all that one set scatters. It is infinite until there are repeats."""
        return np.sqrt(_pooled(self.repeats, frames)[1]) if self.repeats else np.full(2, np.inf)

    def shaking(self, frames: int) -> Vector:
        """Return the excess with no widening, where a chi-squared test says that it is real."""

        def sure(repeats: Sequence[_Sums]) -> Vector:
            freedom, variance, formal = _pooled(repeats, frames)
            is_sure = variance > formal * chdtri(freedom, _CHANCE_OF_SHAKING) / freedom
            return np.where(is_sure, variance - formal, 0.0)

        return self._largest(sure, frames)

    def added_to(self, reading: Reading, frames: int, sets: int) -> Reading:
        """Return the reading of the mean of so many sets, with the excess in its sigmas."""
        offset, rotation = (self.sigma(frames) / np.sqrt(sets)).tolist()
        formal_deg = reading.rotation_sigma_deg
        return replace(
            reading,
            sigma=float(np.hypot(reading.sigma, offset)),
            rotation_sigma_deg=None
            if formal_deg is None
            else float(np.hypot(formal_deg, rotation)),
        )

    def _largest(self, variance: Callable[[Sequence[_Sums]], Vector], frames: int) -> Vector:
        """Slow shaking does not fall as frames are added, so sets of this size also count alone."""
        alike = [each for each in self.repeats if each.frames == frames]
        return np.asarray(np.sqrt(np.maximum(variance(self.repeats), variance(alike)).clip(0)))


class Repeats:
    """The sets of one measurement, less any from before a knock."""

    def __init__(self, earlier: Scatter, frames: int, dimensions: int, tolerances: Vector) -> None:
        self.sets: list[Frames] = []
        self.readings: list[Reading] = []
        self._earlier, self._frames, self._has_jumped = earlier, frames, False
        self._lengths, self._tolerances = [dimensions, 1], tolerances

    @property
    def count(self) -> int:
        return len(self.sets)

    @property
    def scatter(self) -> Scatter:
        """The run's, with these sets included."""
        return self._earlier.including(self.readings, self._frames)

    def add(self, frames: Frames, reading: Reading) -> bool:
        """Add a set. Return False if it takes more of them to tell a knock from shaking."""
        self.sets.append(frames)
        self.readings.append(reading)
        shake, tolerances = np.repeat(
            [self._earlier.sigma(self._frames), self._tolerances], self._lengths, 1
        )
        # A bench that jumps again and again is shaking after all.
        outdated = 0 if self._has_jumped else sets_before_a_jump(self.readings, shake, tolerances)
        if outdated:
            self._has_jumped = True
            del self.sets[:outdated], self.readings[:outdated]
        return outdated is not None


def sets_before_a_jump(
    readings: Sequence[Reading], shake: Vector, tolerances: Vector
) -> int | None:
    """Return how many sets show the bench as it no longer is, or None if it takes more to tell.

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


def _pooled(repeats: Sequence[_Sums], frames: int) -> tuple[Vector, Vector, Vector]:
    """Return the degrees of freedom, and the seen and formal variances of such a set."""
    none = np.zeros(2)
    freedom = np.maximum(sum((each.freedom for each in repeats), none), 1)
    squares = sum((each.squares * each.frames / frames for each in repeats), none)
    formal = sum((each.formal_squares * each.frames / frames for each in repeats), none)
    return freedom, squares / freedom, formal / freedom
