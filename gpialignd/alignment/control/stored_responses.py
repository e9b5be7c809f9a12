"""The responses that the archive keeps, for as long as their evidence holds."""

import hashlib

import numpy as np

from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.recipes.base import Matrix
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.response import Response, StoredResponse
from gpialignd.alignment.validity.standing import lost_meaning


def stored_response(bench: Bench, mode: str, sequence: str) -> Response | None:
    """Return a sequence's whole response, if it has been measured and its evidence still holds."""
    hold = bench.settings.sequences[sequence].hold
    blocks = [stored_rows(bench, mode, sequence, name) for name in (sequence, hold) if name]
    if len(found := [block for block in blocks if block is not None]) < len(blocks):
        return None
    return Response(np.vstack(found), directions_of(bench, sequence), len(found[0]))


def stored_rows(bench: Bench, mode: str, sequence: str, measurement: str) -> Matrix | None:
    """Return one measurement's rows of it, on the same terms."""
    stored = bench.responses.get(_key(bench, mode, sequence, measurement))
    if stored is None or lost_meaning(
        stored.evidence, Scope.RESPONSE, sequence, mode, bench.now(), measurement
    ):
        return None
    return np.array(stored.rows)


def store_rows(bench: Bench, mode: str, sequence: str, measurement: str, rows: Matrix) -> None:
    """Store one measurement's rows, with the evidence of this moment."""
    stored = StoredResponse(rows=rows.tolist(), evidence=bench.evidence(measurement))
    bench.responses[_key(bench, mode, sequence, measurement)] = stored


def directions_of(bench: Bench, sequence: str) -> Matrix:
    """Return a column of axis moves for each direction in which the sequence may move."""
    settings = bench.settings.sequences[sequence]
    if settings.directions is None:
        return np.eye(len(bench.settings.correctors[settings.corrector].axes))
    rows = np.array(settings.directions)
    directions: Matrix = (rows / np.abs(rows).max(axis=1, keepdims=True)).T
    return directions


def _key(bench: Bench, mode: str, sequence: str, measurement: str) -> str:
    """Return the archive's key. Sequences that move one corrector the same way share their rows."""
    settings, measured = bench.settings.sequences[sequence], bench.settings.measurement(measurement)
    names = (measured.sensor, *bench.settings.correctors[settings.corrector].axes)
    drivers = [bench.instrument.devices[name].settings.driver for name in names]
    wiring = repr((names, drivers, settings.directions, measured.pupil_diameter_px))
    band = mode if recipe_of(bench.settings, measurement).traits.scales_with_band else "any mode"
    digest = hashlib.sha256(wiring.encode()).hexdigest()[:12]
    return f"{measurement}/{settings.corrector}/{band}/{digest}"
