"""Measuring a response. It is always measured, never assumed."""

from collections.abc import Callable

import numpy as np

from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.quantities import row_count, sigmas, values
from gpialignd.alignment.recipe import CLEAR_SIGMAS, Matrix, Vector
from gpialignd.alignment.response import (
    RESPONSE_ERROR,
    Response,
    directions_of,
    store_rows,
    stored_rows,
)
from gpialignd.errors import GpialignError

_MIN_SIGNAL_TO_NOISE = 4.0
"""Of the weakest direction. Below this, inverting the response would mostly invert noise."""
_LEAST_SIGMA = 1e-12


def measure_response(
    context: Context,
    corrector: Corrector,
    probes: list[Probe],
    reuse: bool,
    pause_if_asked: Callable[[], object],
) -> Response:
    """``probes`` are the sequence's own, then any hold. ``reuse`` keeps what is stored already."""
    bench, mode, sequence = context.bench, context.mode, probes[0].name
    directions = directions_of(bench, sequence)
    steps = _steps_along(directions, corrector)
    blocks, noise, has_changed = [], [], False
    for probe in probes:
        rows = stored = stored_rows(bench, mode, sequence, probe.name)
        count = row_count(bench.settings, sequence, probe.name)
        sigma = np.tile(probe.settings.tolerance / 10 / steps, (count, 1))
        if rows is None or not reuse:
            pause_if_asked()  # Only here, since the bench would drift from a baseline meanwhile.
            rows, sigma = _measure_rows(corrector, probe, directions, count)
            has_changed |= stored is not None and _differs(rows, stored, sigma)
        blocks.append(rows)
        noise.append(sigma)
    matrix = np.vstack(blocks)
    # In units of each row's own noise over one step, so that unlike axes and units compare.
    per_step = (np.vstack(noise) * steps).mean(axis=1, keepdims=True)
    _check_invertible(matrix * steps / np.maximum(per_step, _LEAST_SIGMA), directions, corrector)
    if has_changed:  # The same numbers would no longer put the optic in the same place.
        corrector.note_new_response()
    for probe, rows in zip(probes, blocks, strict=True):
        store_rows(bench, mode, sequence, probe.name, rows)
    return Response(matrix, directions, len(blocks[0]))


def _steps_along(directions: Matrix, corrector: Corrector) -> Vector:
    """For each direction, the longest move that takes no axis past its calibration_step."""
    shares = np.abs(directions) / np.array(corrector.settings.steps)[:, None]
    return np.asarray(1 / shares.max(axis=0))


def _measure_rows(
    corrector: Corrector, probe: Probe, directions: Matrix, count: int
) -> tuple[Matrix, Matrix]:
    """One probe's rows of the response, and the uncertainty of each element."""
    start = corrector.place()
    middle = np.array([np.mean(axis.limits) for axis in corrector.axes])
    corrector.move_to(start, "take up backlash")
    baseline = probe.measure("calibration")
    columns, noise = [], []
    for direction, step in zip(directions.T, _steps_along(directions, corrector), strict=True):
        if direction @ (middle - start) < 0:  # Step toward the side with more room.
            step = -step
        corrector.move_to(start + step * direction, "calibration")
        reading = probe.measure("calibration", is_observed=False)
        columns.append((values(reading) - values(baseline))[:count] / step)
        noise.append(np.hypot(sigmas(reading), sigmas(baseline))[:count] / abs(step))
    corrector.move_to(start, "end of calibration")
    return np.column_stack(columns), np.column_stack(noise)


def _differs(rows: Matrix, stored: Matrix, sigma: Matrix) -> bool:
    """Each row is taken in its own sigmas, since a rotation has another unit than an offset."""
    scale = np.maximum(sigma.mean(axis=1, keepdims=True), _LEAST_SIGMA)
    allowed = RESPONSE_ERROR * np.linalg.norm(stored / scale, axis=0)
    allowed += 2 * CLEAR_SIGMAS * (sigma / scale).mean(axis=0)
    return bool((np.linalg.norm((rows - stored) / scale, axis=0) > allowed).any())


def _check_invertible(in_sigmas: Matrix, directions: Matrix, corrector: Corrector) -> None:
    _, strengths, combinations = np.linalg.svd(in_sigmas)
    if strengths[-1] < _MIN_SIGNAL_TO_NOISE:
        suspect = corrector.axes[int(np.argmax(np.abs(directions @ combinations[-1])))]
        raise GpialignError(
            f"{corrector.name} has a direction that barely moves the image, mostly that of "
            f"{suspect.name}: it is stuck, or calibration_step is too small",
            code="no_response",
        )
