"""The controller's model of a corrector, which every move refines.

A move's effect is the response times how far each optic goes. That is the move itself, less a share
of whatever the axis travelled downward, since a motor's steps may be longer one way. An extended
Kalman filter estimates those shares together with the response, of which Broyden's rule is the
special case with even steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS, Matrix, Vector
from gpialignd.alignment.validity.response import MOST_UNEVENNESS, RESPONSE_ERROR, Response

_RESPONSE_SIGMA, _ROUGH_RESPONSE_SIGMA = 0.05, 0.3
_EVEN_SIGMA, _UNEVEN_SIGMA = 0.03, 0.4
"""Priors, as shares. Steps are taken to be even only with an encoder, until a move surprises."""
_SURPRISE_SIGMAS = 2.0
"""Statistics: a miss beyond this widens the priors again."""
_MODEL_ERROR = 0.01
"""Policy, as a share of a move's effect: no reading is more linear than this."""
_GAINS = (0.4, 2.5)
"""Policy: a lesson that would change a move by more is not of a sound axis, and is not learnt."""


@dataclass(frozen=True)
class AxisModel:
    """What is known of each axis before it moves."""

    run_ups: Vector
    """How far it goes past a lower target, so that it can come up to it."""
    has_encoder: NDArray[np.bool_]


class Plant:
    """Predicts what a move does to the readings. It knows nothing of devices or frames."""

    def __init__(
        self, response: Response, axes: AxisModel, steps: Vector, scale: Vector, is_rough: bool
    ) -> None:
        """``steps`` are the lengths that it was measured with, and ``scale`` evens out its rows."""
        self.measured = self.response = response
        self.steps, self.is_rough = steps, is_rough
        self.unevenness = np.zeros(axes.run_ups.size)
        """For each axis, by what share a step down is longer than a step up."""
        self._axes, self._scale = axes, scale
        self._covariance = self._prior()

    def move_for(self, change: Vector, negligible: float) -> Vector:
        """Return the move that should change the readings so.

        A run-up that overshoots makes the shortest moves down impossible. One whose effect is
        ``negligible`` is left out, and any other is made, so that the next can come back up.
        """
        wanted, unevenness = self.response.move_for(change), self.unevenness
        down = (wanted + unevenness * self._axes.run_ups) / (1 + unevenness)
        effects = np.linalg.norm(self._scale[:, None] * self.response.per_axis * wanted, axis=0)
        too_short = np.where(effects < negligible, 0.0, wanted)
        return np.where(wanted >= 0, wanted, np.where(down < 0, down, too_short))

    def effect_of(self, move: Vector) -> Vector:
        """Return what a move should do to the sequence's own values."""
        return np.asarray(self.response.per_axis @ self._travel(move))

    def astray_by(self, move: Vector) -> Vector:
        """Return how far from that a sound corrector's run-ups may leave each value."""
        return np.asarray(np.abs(self.response.per_axis) @ self._most_astray(move))

    def learn(self, move: Vector, effect: Vector, noise: Vector) -> None:
        """Refine the model by one move's effect, each value of which has this much noise."""
        if not self._could_have(move, effect, noise):
            return
        response, count = self.response, self.response.own_rows
        along = np.linalg.pinv(response.directions) @ self._travel(move)
        slopes = np.hstack([np.kron(np.eye(count), along), -response.per_axis * self._down(move)])
        least = _MODEL_ERROR * np.linalg.norm(self._scale * effect) / self._scale
        variance, miss = np.diag(noise**2 + least**2 + 1e-24), effect - self.effect_of(move)

        def surprise(covariance: Matrix) -> float:
            spread = slopes @ covariance @ slopes.T + variance
            return float(miss @ np.linalg.solve(spread, miss)) / count / _SURPRISE_SIGMAS**2

        covariance = self._covariance
        if surprise(covariance) > 1:  # The steps are uneven, or an earlier lesson was false.
            prior = self._prior(is_surprised=not self.is_rough)
            covariance = covariance + prior * max(surprise(prior), 1)
        gain = np.linalg.solve(slopes @ covariance @ slopes.T + variance, slopes @ covariance).T
        rows, unevenness = np.split(gain @ miss, [-move.size])
        matrix = response.matrix.copy()
        matrix[:count] += rows.reshape(count, -1)
        if self.is_rough or self._is_believable(matrix, self.unevenness + unevenness):
            self.response = replace(response, matrix=matrix)
            self.unevenness = self.unevenness + unevenness
            self._covariance = covariance - gain @ slopes @ covariance
            if self.is_rough:  # Far out, the response changes as the star comes in.
                self.measured, self._covariance = self.response, self._prior()

    def _down(self, move: Vector) -> Vector:
        return np.where(move < 0, self._axes.run_ups - move, 0.0)

    def _most_astray(self, move: Vector) -> Vector:
        return MOST_UNEVENNESS * self._axes.run_ups * (move < 0)

    def _could_have(self, move: Vector, effect: Vector, noise: Vector) -> bool:
        """Whether sound axes could have had this effect. One that is stuck must teach nothing."""
        seen, astray = self.measured.move_for(effect), self._most_astray(move)
        least, most = np.sort(np.outer(_GAINS, move), axis=0)
        excess = self.measured.per_axis @ (seen - seen.clip(least - astray, most + astray))
        allowed = RESPONSE_ERROR / 2 * np.abs(effect) + COVERAGE_SIGMAS * noise
        return self.is_rough or math.hypot(*self._scale * excess) <= math.hypot(
            *self._scale * allowed
        )

    def _travel(self, move: Vector) -> Vector:
        return move - self.unevenness * self._down(move)

    def _prior(self, is_surprised: bool = False) -> Matrix:
        """Return the covariance of the response's own rows, and then of the unevenness."""
        rows, directions = self.response.matrix[: self.response.own_rows], self.response.directions
        effect_of_a_step = np.linalg.norm(self._scale[:, None] * rows * self.steps, axis=0).mean()
        share = _ROUGH_RESPONSE_SIGMA if self.is_rough else _RESPONSE_SIGMA
        elements = share * effect_of_a_step / np.outer(self._scale, self.steps)
        assumed = np.where(self._axes.has_encoder, _EVEN_SIGMA, _UNEVEN_SIGMA)
        unevenness = np.full(assumed.size, _UNEVEN_SIGMA) if is_surprised else assumed
        covariance = np.diag(np.append(elements, unevenness) ** 2)
        # Uneven steps leave a column's length in doubt as well, though not its direction.
        for column, sigma in enumerate((assumed[:, None] * (directions != 0)).max(axis=0)):
            along = np.append(sigma * rows * (np.arange(rows.shape[1]) == column), 0 * unevenness)
            covariance += np.outer(along, along)
        return covariance

    def _is_believable(self, matrix: Matrix, unevenness: Vector) -> bool:
        relative = np.linalg.solve(self.measured.matrix * self.steps, matrix * self.steps)
        gains = np.append(np.linalg.eigvals(relative).real, 1 + unevenness)
        return bool(((_GAINS[0] <= gains) & (gains <= _GAINS[1])).all())
