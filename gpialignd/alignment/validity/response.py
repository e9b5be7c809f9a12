"""How a corrector's axes move what a sensor sees, as last measured."""

import hashlib
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.control.bench import Bench, StoredResponse
from gpialignd.alignment.recipes.base import LAMBDA_OVER_D, Matrix, Vector
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.standing import lost_meaning

RESPONSE_ERROR = 0.25
"""How far a move's effect may be from what its response says."""
_STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Response:
    matrix: Matrix
    """Change of reading for a unit move along each direction: its own, then the hold's."""
    directions: Matrix
    """One column of axis moves for each direction."""
    own_rows: int = 2

    def move_for(self, change: Vector) -> Vector:
        """The axis moves that change the readings so. A hold that is left out stays as it is."""
        wanted = np.pad(change, (0, len(self.matrix) - len(change)))
        move: Vector = self.directions @ np.linalg.solve(self.matrix, wanted)
        return move

    @property
    def per_axis(self) -> Matrix:
        """Change of the sequence's own reading for a unit move of each axis."""
        per_axis: Matrix = self.matrix[: self.own_rows] @ np.linalg.pinv(self.directions)
        return per_axis

    def refined(self, move: Vector, effect: Vector, steps: Vector) -> Matrix | None:
        """The sequence's own rows, given that a move had this effect; None if they cannot have.

        The move counts for as much as a calibration step of its length would.
        """
        rows, along = self.matrix[: self.own_rows], np.linalg.pinv(self.directions) @ move
        miss, in_steps = effect - rows @ along, along / steps
        if np.linalg.norm(miss) > RESPONSE_ERROR / 2 * np.linalg.norm(effect):
            return None
        return np.asarray(rows + np.outer(miss, in_steps / steps) / (1 + in_steps @ in_steps))

    def covers(self, move: Vector) -> bool:
        """Whether a move lies along the directions that were measured."""
        stray = move - self.directions @ np.linalg.pinv(self.directions) @ move
        return bool(np.linalg.norm(stray) <= _STRAY_SHARE * np.linalg.norm(move))


def stored_response(bench: Bench, mode: str, sequence: str) -> Response | None:
    """None unless it has been measured, and its evidence still holds."""
    hold = bench.settings.sequences[sequence].hold
    blocks = [stored_rows(bench, mode, sequence, name) for name in (sequence, hold) if name]
    if len(found := [block for block in blocks if block is not None]) < len(blocks):
        return None
    return Response(np.vstack(found), directions_of(bench, sequence), len(found[0]))


def stored_rows(bench: Bench, mode: str, sequence: str, measurement: str) -> Matrix | None:
    stored = bench.responses.get(_key(bench, mode, sequence, measurement))
    if stored is None or lost_meaning(
        stored.evidence, Scope.RESPONSE, sequence, mode, bench.now(), measurement
    ):
        return None
    return np.array(stored.rows)


def store_rows(bench: Bench, mode: str, sequence: str, measurement: str, rows: Matrix) -> None:
    stored = StoredResponse(rows=rows.tolist(), evidence=bench.evidence(measurement))
    bench.responses[_key(bench, mode, sequence, measurement)] = stored


def directions_of(bench: Bench, sequence: str) -> Matrix:
    settings = bench.settings.sequences[sequence]
    if settings.directions is None:
        return np.eye(len(bench.settings.correctors[settings.corrector].axes))
    rows = np.array(settings.directions)
    directions: Matrix = (rows / np.abs(rows).max(axis=1, keepdims=True)).T
    return directions


def _key(bench: Bench, mode: str, sequence: str, measurement: str) -> str:
    """Two sequences that move one corrector the same way share their rows. Archives hold this."""
    settings, measured = bench.settings.sequences[sequence], bench.settings.measurement(measurement)
    names = (measured.sensor, *bench.settings.correctors[settings.corrector].axes)
    drivers = [bench.instrument.devices[name].settings.driver for name in names]
    wiring = repr((names, drivers, settings.directions, measured.pupil_diameter_px))
    band = mode if recipe_of(bench.settings, measurement).unit == LAMBDA_OVER_D else "any mode"
    digest = hashlib.sha256(wiring.encode()).hexdigest()[:12]
    return f"{measurement}/{settings.corrector}/{band}/{digest}"
