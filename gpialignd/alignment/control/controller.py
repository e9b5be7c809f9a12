"""The controller: from an estimate to a move, and from that move's effect to a better model.

It is pure. It takes no frame and moves no axis, so each decision can be tested on a linear plant.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.control.estimate import Estimate, change_between
from gpialignd.alignment.control.plant import AxisModel, Plant
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Vector
from gpialignd.alignment.validity.quantities import Quantity, capped, sigmas, values, weights
from gpialignd.alignment.validity.response import RESPONSE_ERROR, Response
from gpialignd.errors import GpialignError

_NEAR_OF_EXACT = 1 / 3
"""Policy: the rest of a recipe's exact range is room for a calibration's steps."""
_TRUSTED_STEPS = 5.0
"""Policy: the trust radius of a rough response, in the steps that it was measured with."""
_SPARE_FAR_MOVES, _MOST_IDLE_MOVES = 8, 3
_SPARE_FOR_UNEVEN_STEPS, _SPARE_FOR_NO_ENCODER = 2, 4
"""Policy: corrections beyond ``max_corrections``, since each direction must first be learnt."""
_UNEVEN = 0.04
_IDLE_BELOW, _STUCK_BELOW = 0.4, 0.25
"""Policy: shares of a move's expected effect. The second is enough to blame one move alone."""


@dataclass(frozen=True)
class Move:
    """One correction, with what is expected of it."""

    axes: Vector
    before: Estimate
    change: Vector
    """What it should do to the corrected values."""
    as_measured: Vector
    """The same by the response alone, in case what has been learnt since is false."""
    astray: Vector
    """How far from either a sound corrector may end."""
    is_far: bool
    """It only brings the image nearer, and does not count against ``max_corrections``."""


def is_near(estimate: Estimate, exact_within: float) -> bool:
    """Whether a calibration from here would stay where readings are exact."""
    return not estimate.is_rough and estimate.residual <= _NEAR_OF_EXACT * exact_within


class Controller:
    """Decides the corrections of one sequence in one run."""

    def __init__(
        self, name: str, corrector: str, quantities: list[Quantity], axes: AxisModel, most: int
    ) -> None:
        """``name`` and ``corrector`` are for messages, and ``most`` is ``max_corrections``."""
        self.corrections = 0
        self.plant: Plant | None = None
        """None until it is given a response, and again when a rough one has proved useless."""
        self._name, self._corrector, self._axes = name, corrector, axes
        self._quantities = [each for each in quantities if each.is_corrected]
        self._most = most + (0 if axes.has_encoder.all() else _SPARE_FOR_NO_ENCODER)
        self._most_far_moves: int | None = None
        self._far_moves = self._idle_moves = 0
        self._may_measure_again = True

    def use(self, response: Response, steps: Vector, *, is_rough: bool = False) -> None:
        """Go by this response, which was measured with steps of these lengths."""
        self.plant = Plant(response, self._axes, steps, weights(self._quantities), is_rough)

    def allow_another(self) -> None:
        """Grant one more correction, for work that the plan has split in two."""
        self._most += 1

    def is_off(self, estimate: Estimate, lenience_sigmas: float = 0) -> bool:
        """Whether a correction would improve on this estimate, and not just chase its noise."""

        def is_worth_correcting(each: Quantity) -> bool:
            sigma, scatter = each.sigma(estimate), estimate.scatter[each.part.start]
            least = each.goal + lenience_sigmas * min(sigma, each.goal)
            if each.is_within(estimate) and np.isfinite(scatter):
                # A correction leaves its reading's noise behind, so a smaller one gains nothing.
                noise = min(sigma, scatter / math.sqrt(estimate.sets))
                least = max(least, noise * math.sqrt(2 * (each.part.stop - each.part.start)))
            return each.residual(estimate) > least

        return estimate.is_rough or any(map(is_worth_correcting, self._quantities))

    @property
    def has_corrections_left(self) -> bool:
        is_uneven = self.plant is not None and np.abs(self.plant.unevenness).max() > _UNEVEN
        spare = _SPARE_FOR_UNEVEN_STEPS if is_uneven and self._axes.has_encoder.all() else 0
        return self.corrections - self._far_moves < self._most + spare

    def next_move(self, estimate: Estimate, slip: Vector | None = None) -> Move:
        """Return the move that takes the estimate towards zero, and undoes a hold's ``slip``."""
        plant = self.plant
        assert plant is not None
        is_far = estimate.is_rough or plant.is_rough
        if is_far:
            self._count_far_move(estimate)
        change = capped(-values(estimate), self._quantities)
        wanted = change if slip is None else np.append(change, -slip)
        axes = plant.move_for(wanted, negligible=self._quantities[0].goal / 2)
        axes *= self._trusted_share(plant, axes)
        change, astray = plant.effect_of(axes), plant.astray_by(axes)
        if is_far:
            astray += RESPONSE_ERROR / 2 * np.abs(change)
        self.corrections += 1
        return Move(axes, estimate, change, plant.measured.per_axis @ axes, astray, is_far)

    def fault(self, move: Move, after: Estimate) -> GpialignError | None:
        """Return what one move's effect shows to be wrong with the corrector, if anything."""
        if (effect := change_between(move.before, after)) is None:
            return None
        for each in self._quantities:
            blur, (was, now) = (
                self._blur(each, move, after),
                map(each.residual, (move.before, after)),
            )
            expected = min(each.size(move.change), each.size(move.as_measured))
            seen, what = each.size(effect), each.prefix + self._name
            if now > was + blur + each.size(move.change - move.as_measured):
                how = f"from {was:.3g} to {now:.3g} {each.unit}"
                return self._diverged(f"{what} {how}")
            if expected > 2 * blur and seen < _STUCK_BELOW * expected:
                return GpialignError(
                    f"{self._corrector} should have moved {each.prefix}the image by {expected:.3g} "
                    f"{each.unit} but moved it by {seen:.3g}: an axis is stuck or slipping",
                    code="stuck_axis",
                )
        backward = -self._share_done(move, effect) * self._quantities[0].size(move.change)
        if move.is_far and backward > COVERAGE_SIGMAS * after.sigma:
            return self._diverged(f"{self._name} the wrong way")
        return None

    def learn(self, move: Move, after: Estimate) -> bool:
        """Refine the model by a move's effect, or raise if that shows a fault.

        Return whether the move went so nearly as expected that the lesson is worth storing.
        """
        if fault := self.fault(move, after):
            raise fault
        plant, effect = self.plant, change_between(move.before, after)
        if plant is None or effect is None:
            return False
        effect = effect[: move.change.size]
        if plant.is_rough:  # Rough readings err by more than their repeats show.
            noise = np.hypot(sigmas(move.before), sigmas(after))
        else:
            noise = np.hypot(*(each.noise(self._quantities) for each in (move.before, after)))
        is_clear = self._quantities[0].size(move.change) > COVERAGE_SIGMAS * noise[0]
        if (
            move.is_far
            and (is_clear or not plant.is_rough)
            and self._was_idle(plant, self._share_done(move, effect))
        ):
            return False
        if plant.is_rough or not move.is_far:  # A rough reading would only spoil a true response.
            plant.learn(move.axes, effect, noise[: effect.size])
        scale, miss = weights(self._quantities), effect - move.as_measured
        is_close = np.linalg.norm(scale * miss) <= RESPONSE_ERROR / 2 * np.linalg.norm(
            scale * effect
        )
        return bool(is_close and not (move.is_far or after.is_shaking))

    def _count_far_move(self, estimate: Estimate) -> None:
        offset = self._quantities[0]
        if self._most_far_moves is None:
            self._most_far_moves = math.ceil(estimate.residual / offset.max_step) + _SPARE_FAR_MOVES
        if self._far_moves >= self._most_far_moves:
            raise GpialignError(
                f"{self._name} is still {estimate.residual:.2g} {offset.unit} out "
                f"after {self._far_moves} moves towards it",
                code="out_of_tolerance",
            )
        self._far_moves += 1

    def _trusted_share(self, plant: Plant, move: Vector) -> float:
        """Return the share of a move that is within the trust radius.

        That of a rough response is a few of its steps. That of a true one is ``max_step``, whatever
        has been learnt, unless only learning can say how far an axis goes.
        """
        excess = [1.0]
        if plant.is_rough:
            along = np.linalg.pinv(plant.response.directions) @ move
            excess.append(np.abs(along / plant.steps).max() / _TRUSTED_STEPS)
        elif self._axes.has_encoder.all():
            excess += [
                it.size(plant.measured.per_axis @ move) / it.max_step for it in self._quantities
            ]
        return 1 / max(excess)

    def _blur(self, each: Quantity, move: Move, after: Estimate) -> float:
        """Return how far a sound move's effect on one quantity may be from what was expected."""
        sigma_before = max(each.sigma(move.before), after.shake[each.part.start])
        # Backlash and finite steps blur the smallest moves by about the goal, whatever the noise.
        blur = CLEAR_SIGMAS * math.hypot(sigma_before, each.sigma(after)) + each.goal
        # An error of the response lets a move for one quantity spill into the other.
        scale = weights(self._quantities)
        others = np.delete(move.change * scale, each.part) / scale[each.part.start]
        return blur + RESPONSE_ERROR * float(np.linalg.norm(others)) + each.size(move.astray)

    def _share_done(self, move: Move, effect: Vector) -> float:
        part = self._quantities[0].part
        change = move.change[part]
        return float(effect[part] @ change / (change @ change + 1e-30))

    def _was_idle(self, plant: Plant, share_done: float) -> bool:
        """Whether a far move did too little. To learn from it would make the next one larger."""
        self._idle_moves = self._idle_moves + 1 if share_done < _IDLE_BELOW else 0
        if not self._idle_moves:
            return False
        if plant.is_rough and self._may_measure_again:
            self.plant, self._may_measure_again, self._idle_moves = None, False, 0
        elif self._idle_moves == _MOST_IDLE_MOVES:
            raise GpialignError(
                f"{self._name} has barely followed {self._idle_moves} moves of "
                f"{self._corrector} in a row: an axis is stuck or slipping",
                code="stuck_axis",
            )
        return True

    def _diverged(self, what: str) -> GpialignError:
        message = f"moving {self._corrector} took {what}: its response has changed"
        return GpialignError(message, code="diverged")
