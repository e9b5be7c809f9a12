"""An axis with no encoder counts its steps, and they are longer one way than the other."""

import numpy as np

from gpialignd.alignment.recipes.base import Vector

_GAINS = (0.4, 2.5)
_CLEAR_SHARE = 0.25
"""Of the effect of the whole move: an axis that did less is lost in the others' errors."""


class StepSizes:
    """How far each axis's steps go each way, over what its response says, as last seen."""

    def __init__(self, counts_steps: Vector) -> None:
        """``counts_steps`` is 1 for an axis with no encoder, and 0 for any other."""
        self._counts_steps = counts_steps
        self._gains = np.ones((counts_steps.size, 2))

    def allowed_for(self, move: Vector) -> Vector:
        """The move to ask for."""
        return np.asarray(move / self._gains[np.arange(move.size), (move > 0).astype(int)])

    def learn(self, asked: Vector, seen: Vector, effects: Vector, noise: float) -> None:
        """``seen`` is the move that would explain the effect; ``effects`` are each axis's own."""
        is_clear = effects > max(_CLEAR_SHARE * float(np.linalg.norm(effects)), noise)
        for axis in np.flatnonzero(is_clear * self._counts_steps):
            self._gains[axis, int(asked[axis] > 0)] = np.clip(seen[axis] / asked[axis], *_GAINS)
