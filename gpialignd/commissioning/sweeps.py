"""Moving one axis out and back, by moves that start small and grow until the image follows.

Effects are counted in *aims*: one aim is how far a calibration step should move a reading.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.probe import Probe
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.validity.quantities import values
from gpialignd.errors import GpialignError

_FIRST_MOVE_TOLERANCES = 4.0
_GROWTH = (1.5, 3.0)
_ENGAGED, _LEG = 0.3, 0.5
"""In aims: an effect that shows that the backlash is taken up, and the move that follows it."""
_CLEAR_SIGMAS = 8.0
_APPROACH_OVER_BACKLASH = 1.25
_MOST_RESTARTS = 2


@dataclass(frozen=True)
class Sweep:
    """One way, until the image followed, and then one leg further."""

    slope: Vector
    """Aims for a unit of the axis."""
    lost: float
    """The travel before the image began to move."""
    sigma: float
    """Of one reading, as travel."""
    leg: float

    @property
    def step(self) -> float:
        return float(1 / np.linalg.norm(self.slope))


class RoundTrip(NamedTuple):
    out: Sweep
    back: Sweep
    path: list[tuple[float, Vector]]
    """Each position, with its reading in aims."""

    @property
    def backlash(self) -> float:
        return max(self.back.lost, 0.0)

    @property
    def backlash_sigma(self) -> float:
        """It is a line through two readings, carried back by as far again to a third."""
        return math.sqrt(6) * self.back.sigma

    @property
    def approach(self) -> float:
        return _APPROACH_OVER_BACKLASH * self.backlash + 2 * self.backlash_sigma

    def travelled(self) -> Iterator[tuple[float, float]]:
        """From the start: the readback, and the optic in the same unit."""
        start, first = self.path[0]
        for position, reading in self.path:
            yield position - start, float((reading - first) @ self.out.slope) * self.out.step**2


class AxisTrial:
    """One axis, as one probe sees it."""

    def __init__(self, corrector: Corrector, index: int, probe: Probe, aims: Vector) -> None:
        self._corrector, self._index, self._probe, self._aims = corrector, index, probe, aims
        self._axis = corrector.axes[index]
        self._path: list[tuple[float, Vector]] = []
        self._sigma = 0.0

    def round_trip(self, known_step: float | None) -> RoundTrip | None:
        """None unless the image follows both ways. It goes no further than a known step.

        It ends at the readback where it began, and with its backlash taken up as the loop does.
        """
        axis = self._axis
        self._read()
        (low, high), (start, _) = axis.limits, self._path[0]
        way = 1.0 if high - start >= start - low else -1.0
        most = min(axis.max_manual_move, known_step or math.inf, max(high - start, start - low))
        first = (
            most / 4 if known_step else _FIRST_MOVE_TOLERANCES * axis.settings.readback_tolerance
        )
        trip = None
        if (out := self._sweep(way, first, most)) and (
            back := self._sweep(-way, _LEG * out.step, axis.max_manual_move)
        ):
            trip = RoundTrip(out, back, self._path)
            if self._path[-1][0] > (run_up := max(start - trip.approach, low)):
                self._move(run_up)
        self._move(start)
        self._probe.expect_a_jump()
        self._probe.measure("commissioning")
        return trip

    def _sweep(self, way: float, first: float, most: float) -> Sweep | None:
        """None if the image has not clearly moved within ``most``."""
        for _ in range(_MOST_RESTARTS + 1):
            origin, before = self._path[-1]
            room = self._axis.limits[1] - origin if way > 0 else origin - self._axis.limits[0]
            furthest = min(most, 0.499 * room)  # The leg may go as far again.
            distance = min(first, furthest)
            while self._visit(origin + way * distance):
                effect = float(np.linalg.norm(self._path[-1][1] - before))
                if effect > _CLEAR_SIGMAS * self._sigma and (
                    effect > _ENGAGED or distance == furthest
                ):
                    leg = distance * min(1, max(_LEG, _CLEAR_SIGMAS * self._sigma) / effect)
                    if not self._visit(origin + way * (distance + leg)):
                        break
                    return self._through_the_last_two(before, way, distance, leg)
                if distance == furthest:
                    return None
                distance = min(
                    distance * float(np.clip(_LEG / (effect + 1e-9), *_GROWTH)), furthest
                )
        message = f"the readings of {self._probe.name} keep losing their zero"
        raise GpialignError(message, code="shaking")

    def _through_the_last_two(
        self, before: Vector, way: float, distance: float, leg: float
    ) -> Sweep | None:
        (_, engaged), (_, last) = self._path[-2:]
        slope = (last - engaged) / (way * leg)
        if (size := float(np.linalg.norm(slope))) * leg <= self._sigma * _CLEAR_SIGMAS / 2:
            return None
        lost = distance - way * float((engaged - before) @ slope) / size**2
        return Sweep(slope, lost, self._sigma / size, leg)

    def _visit(self, position: float) -> bool:
        """Whether the reading there can be compared with those before."""
        self._move(position)
        return self._read()

    def _move(self, position: float) -> None:
        target = self._corrector.place()
        target[self._index] = position
        self._corrector.move_to(target, "commissioning", is_direct=True)

    def _read(self) -> bool:
        reading, count = self._probe.measure("commissioning", is_observed=False), self._aims.size
        # A star's sigma grows with its offset, but by errors of scale, which are no noise.
        if not (self._path and self._probe.recipe.acquire):
            self._sigma = float(np.max(self._probe.random_sigmas(reading)[:count] / self._aims))
        position = float(self._corrector.place()[self._index])
        self._path.append((position, values(reading)[:count] / self._aims))
        if has_new_zero := self._probe.has_new_zero:  # It stays new until a reading is observed.
            self._probe.measure("commissioning")
        return not has_new_zero
