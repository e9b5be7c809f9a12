"""Moving one axis out and back, by moves that start small and grow until the image follows.

Effects are counted in *aims*: one aim is how far a calibration step should move a reading.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.acquisition.imager import Light
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.measurer import Measurer, WantedSigma
from gpialignd.alignment.control.sweep import Leg, sweep
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.validity.quantities import Quantity, values
from gpialignd.errors import GpialignError

_FIRST_MOVE_TOLERANCES = 4.0
_ENGAGED, _LEG = 0.3, 0.5
"""In aims: an effect that shows that the backlash is taken up, and the move that follows it."""
_CLEAR_SIGMAS = 8.0
_APPROACH_OVER_BACKLASH = 1.25
_MOST_RESTARTS = 2
_LENIENCE_IF_COSTLY = 3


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
    """One axis, as one measurement sees it."""

    def __init__(self, corrector: Corrector, index: int, measurer: Measurer, aims: Vector) -> None:
        self._corrector, self._index, self._measurer, self._aims = corrector, index, measurer, aims
        self._axis = corrector.axes[index]
        self._path: list[tuple[float, Estimate]] = []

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
            trip = RoundTrip(out, back, [(at, self._in_aims(values(it))) for at, it in self._path])
            if self._path[-1][0] > (run_up := max(start - trip.approach, low)):
                self._move(run_up)
        self._move(start)
        self._measurer.lose_zero()
        self._measurer.measure("commissioning")
        return trip

    def _sweep(self, way: float, first: float, most: float) -> Sweep | None:
        """Go on until the backlash is taken up, and then one leg more, which gives the slope.

        Return None if the image has not clearly moved within ``most``.
        """
        for _ in range(_MOST_RESTARTS + 1):
            origin, start = self._path[-1]
            room = self._axis.limits[1] - origin if way > 0 else origin - self._axis.limits[0]
            furthest = way * min(most, 0.499 * room)  # The leg may go as far again.
            reach = min(furthest, 0), max(furthest, 0)
            slack = sweep(partial(self._visit, origin), start, way * first, reach, self._shortfall)
            if slack.effect is None:
                continue
            effect, clear = (
                np.linalg.norm(self._in_aims(slack.effect)),
                _CLEAR_SIGMAS * self._noise(slack),
            )
            if effect <= clear:
                return None
            length = slack.length * min(1, max(_LEG, clear) / effect)
            leg = Leg(length, slack.end, self._visit(origin + slack.length, length))
            if leg.effect is None:
                continue
            slope = self._in_aims(leg.effect) / length
            if (size := float(np.linalg.norm(slope))) * abs(length) <= clear / 2:
                return None
            lost = way * (slack.length - float(self._in_aims(slack.effect) @ slope) / size**2)
            return Sweep(slope, lost, self._noise(slack) / size, abs(length))
        message = f"the readings of {self._measurer.name} keep losing their zero"
        raise GpialignError(message, code="shaking")

    def _shortfall(self, leg: Leg) -> float:
        effect = np.linalg.norm(self._in_aims(values(leg.end) - values(leg.start)))
        return float(max(_ENGAGED, _CLEAR_SIGMAS * self._noise(leg)) / (effect + 1e-9))

    def _noise(self, leg: Leg) -> float:
        """Return that of one reading, in aims.

        A star's sigma grows with its offset, but by errors of scale, which are no noise.
        """
        seen = self._path[0][1] if self._measurer.recipe.traits.light is Light.STAR else leg.end
        return float(self._in_aims(seen.noise(self._measurer.quantities)).max())

    def _in_aims(self, change: Vector) -> Vector:
        return change[: self._aims.size] / self._aims

    def _visit(self, origin: float, length: float) -> Estimate:
        self._move(origin + length)
        return self._read()

    def _move(self, position: float) -> None:
        target = self._corrector.place()
        target[self._index] = position
        self._corrector.move_to(target, "commissioning", is_direct=True)

    def _read(self) -> Estimate:
        estimate = self._measurer.measure("commissioning", is_observed=False)
        self._path.append((float(self._corrector.place()[self._index]), estimate))
        return estimate


def wanted_for_commissioning(measurer: Measurer, sigmas: Vector) -> WantedSigma:
    """Return a wish for these sigmas. Less is asked where more frames would take minutes."""
    lenience = _LENIENCE_IF_COSTLY if measurer.recipe.traits.is_costly else 1

    def wanted(estimate: Estimate, each: Quantity) -> float:
        return lenience * sigmas[each.part.start] if each.part.start < sigmas.size else math.inf

    return wanted
