"""How a corrector's axes move what a sensor sees, as last measured."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpialignd.alignment.recipes.base import Matrix, Vector
from gpialignd.alignment.validity.evidence import Evidence
from gpialignd.records import Record

RESPONSE_ERROR = 0.25
"""Policy: how far a move's effect may be from what its response says."""
MOST_UNEVENNESS = 0.35
"""Policy: how much longer a sound axis's steps may be one way, before that has been learnt."""
_STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Response:
    """A linear model of a corrector: the change of each reading for a move of each axis."""

    matrix: Matrix
    """Change of reading for a unit move along each direction: its own, then the hold's."""
    directions: Matrix
    """One column of axis moves for each direction."""
    own_rows: int = 2

    def move_for(self, change: Vector) -> Vector:
        """Return the move that changes the readings so. A hold that is left out stays as it is."""
        wanted = np.pad(change, (0, len(self.matrix) - len(change)))
        move: Vector = self.directions @ np.linalg.solve(self.matrix, wanted)
        return move

    @property
    def per_axis(self) -> Matrix:
        """Change of the sequence's own reading for a unit move of each axis."""
        per_axis: Matrix = self.matrix[: self.own_rows] @ np.linalg.pinv(self.directions)
        return per_axis

    def covers(self, move: Vector) -> bool:
        """Whether a move lies along the directions that were measured."""
        stray = move - self.directions @ np.linalg.pinv(self.directions) @ move
        return bool(np.linalg.norm(stray) <= _STRAY_SHARE * np.linalg.norm(move))


class StoredResponse(Record):
    """One measurement's rows of a response."""

    rows: list[list[float]]
    evidence: Evidence


class ResponseStore(Protocol):
    def get(self, key: str, /) -> StoredResponse | None: ...

    def __setitem__(self, key: str, response: StoredResponse, /) -> None: ...
