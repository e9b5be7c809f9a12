"""A run-up goes down and then up again, so it ends astray if the steps are longer one way."""

import numpy as np

from gpialignd.alignment.recipes.base import Vector

MOST_UNEVENNESS = 0.2
_SHORT_MOVE = 0.5
"""Of the run-up. After a longer move, an error of the response would pass for the run-up's."""


class RunUpErrors:
    """How far each axis's run-up leaves its optic from where the readback says, as last seen."""

    def __init__(self, run_ups: Vector) -> None:
        """``run_ups`` is zero for an axis that has an approach of its own."""
        self._run_ups = run_ups
        self._errors = np.zeros_like(run_ups)

    def run_ups_in(self, move: Vector) -> Vector:
        return np.asarray(self._run_ups * (move < 0))

    def allowed_for(self, move: Vector) -> Vector:
        """The move to ask for. One that would no longer go down gets no run-up, and is left."""
        allowed = move - self._errors
        return np.where((move < 0) & (allowed < 0), allowed, move)

    def learn(self, asked: Vector, seen: Vector) -> bool:
        """Whether this move, which had the effect of ``seen``, was one to learn from."""
        tells = -asked < _SHORT_MOVE * self.run_ups_in(asked)
        tells &= asked < 0
        most = MOST_UNEVENNESS * self._run_ups
        self._errors[tells] = np.clip(seen - asked, -most, most)[tells]
        return bool(tells.any())
