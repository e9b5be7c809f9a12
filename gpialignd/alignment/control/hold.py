"""The measurement that a four-axis corrector must leave alone while it corrects another."""

import math

import numpy as np

from gpialignd.alignment.control.probe import IsAmiss, Probe
from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS, Reading, Vector
from gpialignd.errors import GpialignError

_LOST_TOLERANCES = 5.0
"""A larger slip is not trimmed: the response must be wrong."""
_WANTED_SIGMA = 0.1
_MOST_SIGMA = 0.35
"""Both are fractions of the tolerance. With more, trimming would mostly follow the shaking."""


class Hold:
    def __init__(self, probe: Probe, sequence: str) -> None:
        self.is_unsettled = False
        """It has not been measured since a large correction."""
        self.probe = probe
        self.slip: Vector = np.zeros(2)
        """How far the corrections have moved it."""
        self._sequence = sequence
        self._tolerance = probe.settings.tolerance
        self._held: Vector | None = None
        self._held_sigma = 0.0

    @property
    def needs_trimming(self) -> bool:
        return bool(np.linalg.norm(self.slip) > self._tolerance / 2)

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def take_hold(self) -> None:
        """Hold it where it is now, less any slip, unless it is held already."""
        if self._held is None:
            is_steady = not self.probe.is_shaking
            reading = (self.probe.baseline if is_steady else None) or self._measure_steadily()
            self._held, self._held_sigma = np.subtract(reading.offset, self.slip), reading.sigma

    def let_go(self) -> None:
        """What the bench drifts during a pause is not the corrector's doing."""
        self._held, self.probe.baseline, self.is_unsettled = None, None, False

    def after_correction(self, was_large: bool, may_wait: bool = False) -> None:
        # A trim too small to matter is not worth a change of set-up.
        if was_large and may_wait:
            self.is_unsettled = True
        elif was_large or self.needs_trimming:
            self.settle()
        else:
            self.slip = np.zeros(2)

    def settle(self) -> None:
        self.is_unsettled = False
        self._measure_slip(_LOST_TOLERANCES)

    def check(self) -> None:
        if np.linalg.norm(self.slip) > self._tolerance:
            if self._held is not None:
                self._measure_slip(1.0)
            else:
                raise self._lost()

    def _measure_slip(self, tolerances: float) -> None:
        """Fail if repeats bear out a slip of more than so many tolerances."""
        held, limit = self._held, tolerances * self._tolerance
        assert held is not None
        reading = self._measure_steadily(lambda it: math.dist(it.offset, held) > limit)
        self.slip = np.subtract(reading.offset, held)
        if (size := np.linalg.norm(self.slip)) > limit:
            # The shaking may have begun unseen while the hold was taken.
            sigma = math.hypot(reading.sigma, max(self._held_sigma, self.probe.shake[0]))
            if self.probe.is_shaking and size < limit + COVERAGE_SIGMAS * sigma:
                raise self._shaken()
            raise self._lost()

    def _measure_steadily(self, is_amiss: IsAmiss | None = None) -> Reading:
        probe = self.probe
        while True:
            reading = probe.measure("hold", is_amiss=is_amiss)
            if not probe.is_shaking or reading.sigma <= _WANTED_SIGMA * self._tolerance:
                return reading
            if not probe.average_more():
                if reading.sigma > _MOST_SIGMA * self._tolerance:
                    raise self._shaken()
                return reading

    def _shaken(self) -> GpialignError:
        return self.probe.shaking_error(f"{self.probe.name} cannot be held within its tolerance")

    def _lost(self) -> GpialignError:
        return GpialignError(
            f"aligning {self._sequence} moved {self.probe.name} by {np.linalg.norm(self.slip):.3g} "
            f"{self.probe.recipe.unit}, which it must leave alone",
            code="hold_lost",
        )
