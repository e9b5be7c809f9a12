"""The measurement that a four-axis corrector must leave alone while it corrects another."""

import math

import numpy as np

from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.measurer import IsAmiss, Measurer
from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS, Vector
from gpialignd.alignment.validity.quantities import Quantity
from gpialignd.errors import GpialignError

_LOST_TOLERANCES = 5.0
"""Policy: a larger slip is not trimmed, since the response must be wrong."""
_WANTED_SIGMA, _MOST_SIGMA = 0.1, 0.35
"""Policy, as shares of the tolerance. With more, trimming would mostly follow the shaking."""


class Hold:
    """Follows how far the corrections have moved it. The controller takes that back."""

    def __init__(self, measurer: Measurer, sequence: str) -> None:
        self.measurer = measurer
        self.slip: Vector = np.zeros(2)
        """How far the corrections have moved it."""
        self.is_unsettled = False
        """It has not been measured since a large correction."""
        self._at_calibration: Estimate | None = None
        self._sequence = sequence
        self._tolerance = measurer.quantities[0].tolerance
        self._held: Vector | None = None
        self._held_sigma = 0.0

    @property
    def needs_trimming(self) -> bool:
        return bool(np.linalg.norm(self.slip) > self._tolerance / 2)

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def note_calibration(self, start: Estimate | None) -> None:
        """Keep the reading that a calibration began with, or None if it may not return there."""
        self._at_calibration = start

    def take_hold(self) -> None:
        """Hold it where it is now, less any slip. A calibration may have measured that already."""
        if self._held is None:
            known = self._at_calibration
            estimate = known if known and not known.is_shaking else self._measure()
            self._held, self._held_sigma = np.subtract(estimate.offset, self.slip), estimate.sigma

    def let_go(self) -> None:
        """Drop the reference after a pause, since drift is not the corrector's doing."""
        self._held, self._at_calibration, self.is_unsettled = None, None, False

    def after_correction(self, was_large: bool, may_wait: bool = False) -> None:
        """Measure the slip, unless the move was too small to be worth a change of set-up."""
        self._at_calibration = None
        if was_large and may_wait:
            self.is_unsettled = True
        elif was_large or self.needs_trimming:
            self.settle()
        else:
            self.slip = np.zeros(2)

    def settle(self) -> None:
        """Measure the slip, and fail if it is too large to be trimmed."""
        self.is_unsettled = False
        self._measure_slip(_LOST_TOLERANCES)

    def check(self) -> None:
        """Fail if the corrections have left it further off than its tolerance."""
        if np.linalg.norm(self.slip) > self._tolerance:
            if self._held is None:
                raise self._lost()
            self._measure_slip(1.0)

    def _measure_slip(self, tolerances: float) -> None:
        """Fail if repeats bear out a slip of more than so many tolerances."""
        held, limit = self._held, tolerances * self._tolerance
        assert held is not None
        estimate = self._measure(lambda it: math.dist(it.offset, held) > limit)
        self.slip = np.subtract(estimate.offset, held)
        if (size := np.linalg.norm(self.slip)) > limit:
            # The shaking may have begun unseen while the hold was taken.
            sigma = math.hypot(estimate.sigma, max(self._held_sigma, estimate.shake[0]))
            if estimate.is_shaking and size < limit + COVERAGE_SIGMAS * sigma:
                raise self._shaken(estimate)
            raise self._lost()

    def _measure(self, is_amiss: IsAmiss | None = None) -> Estimate:
        def wanted(estimate: Estimate, offset: Quantity) -> float:
            return _WANTED_SIGMA * offset.tolerance if estimate.is_shaking else math.inf

        estimate = self.measurer.measure("hold", wanted, is_amiss=is_amiss)
        if estimate.is_shaking and estimate.sigma > _MOST_SIGMA * self._tolerance:
            raise self._shaken(estimate)
        return estimate

    def _shaken(self, estimate: Estimate) -> GpialignError:
        what = f"{self.measurer.name} cannot be held within its tolerance"
        return self.measurer.shaking_error(estimate, what)

    def _lost(self) -> GpialignError:
        return GpialignError(
            f"aligning {self._sequence} moved {self.measurer.name} by {math.hypot(*self.slip):.3g} "
            f"{self.measurer.recipe.unit}, which it must leave alone",
            code="hold_lost",
        )
