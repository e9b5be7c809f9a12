"""Measuring a response. It is always measured, never assumed."""

from collections.abc import Callable

import numpy as np

from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.recipe import CLEAR_SIGMAS, Matrix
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
    blocks, noise, has_changed = [], [], False
    for probe in probes:
        rows = stored = stored_rows(bench, mode, sequence, probe.name)
        sigma = probe.settings.tolerance / 10 / corrector.settings.calibration_step
        if rows is None or not reuse:
            pause_if_asked()  # Only here, since the bench would drift from a baseline meanwhile.
            rows, sigma = _measure_rows(corrector, probe, directions)
            has_changed |= stored is not None and _differs(rows, stored, sigma)
        blocks.append(rows)
        noise += [sigma, sigma]
    matrix = np.vstack(blocks)
    _check_invertible(matrix / np.array(noise)[:, None], directions, corrector)
    if has_changed:  # The same numbers would no longer put the optic in the same place.
        corrector.note_new_response()
    for probe, rows in zip(probes, blocks, strict=True):
        store_rows(bench, mode, sequence, probe.name, rows)
    return Response(matrix, directions)


def _measure_rows(corrector: Corrector, probe: Probe, directions: Matrix) -> tuple[Matrix, float]:
    """One probe's rows of the response, and the uncertainty of each element."""
    start = corrector.place()
    middle = np.array([np.mean(axis.limits) for axis in corrector.axes])
    corrector.move_to(start, "take up backlash")
    baseline = probe.measure("calibration")
    columns, sigmas = [], []
    for direction in directions.T:
        step = corrector.settings.calibration_step
        if direction @ (middle - start) < 0:  # Step toward the side with more room.
            step = -step
        corrector.move_to(start + step * direction, "calibration")
        reading = probe.measure("calibration", is_observed=False)
        columns.append(np.subtract(reading.offset, baseline.offset) / step)
        sigmas.append(np.hypot(reading.sigma, baseline.sigma) / abs(step))
    corrector.move_to(start, "end of calibration")
    return np.column_stack(columns), float(np.mean(sigmas))


def _differs(rows: Matrix, stored: Matrix, sigma: float) -> bool:
    allowed = RESPONSE_ERROR * np.linalg.norm(stored, axis=0) + 2 * CLEAR_SIGMAS * sigma
    return bool((np.linalg.norm(rows - stored, axis=0) > allowed).any())


def _check_invertible(in_sigmas: Matrix, directions: Matrix, corrector: Corrector) -> None:
    _, strengths, combinations = np.linalg.svd(in_sigmas)
    if strengths[-1] < _MIN_SIGNAL_TO_NOISE:
        suspect = corrector.axes[int(np.argmax(np.abs(directions @ combinations[-1])))]
        raise GpialignError(
            f"{corrector.name} has a direction that barely moves the image, mostly that of "
            f"{suspect.name}: it is stuck, or calibration_step is too small",
            code="no_response",
        )
