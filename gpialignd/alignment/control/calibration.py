"""Measuring a response. It is always measured, never assumed."""

from collections.abc import Callable

import numpy as np

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.probe import SURE_SETS, Probe
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, LAMBDA_OVER_D, Matrix, Vector
from gpialignd.alignment.validity.quantities import row_count, values
from gpialignd.alignment.validity.response import (
    RESPONSE_ERROR,
    Response,
    directions_of,
    store_rows,
    stored_rows,
)
from gpialignd.errors import GpialignError

_MIN_SIGNAL_TO_NOISE = 4.0
"""Of the weakest direction. Below this, inverting the response would mostly invert noise."""
_MIN_SIGNAL_TO_SHAKING = 10.0
"""A response that shaking had spoiled would later be blamed on the corrector."""
_OTHER_STEPS = (1, -0.5, 0.25, -0.25, 0.125, -0.125)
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
    steps, sets = steps_along(directions, corrector), 1
    while True:
        blocks, noise, has_changed = [], [], False
        for probe in probes:
            rows = stored = stored_rows(bench, mode, sequence, probe.name)
            count = row_count(bench.settings, sequence, probe.name)
            sigma = np.tile(probe.settings.tolerance / 10 / steps, (count, 1))
            if rows is None or not reuse:
                pause_if_asked()  # Only here, or the bench would drift from a baseline meanwhile.
                take_up_backlash(corrector, probes)
                rows, sigma = _measure_rows(corrector, probe, directions, count, sets)
                has_changed |= stored is not None and _differs(rows, stored, sigma)
            blocks.append(rows)
            noise.append(sigma)
        matrix = np.vstack(blocks)
        fault = _fault(matrix * steps, np.vstack(noise) * steps, directions, corrector, probes)
        if not (fault or has_changed):
            break
        # Neither is held against the corrector until repeats bear it out.
        steadied = [probe for probe in probes if _average_shaking_down(probe)]
        if not steadied and sets == SURE_SETS:
            break
        sets = SURE_SETS
    if fault:
        raise fault
    context.shared.large_moves += corrector.has_moved
    if has_changed:  # The same numbers would no longer put the optic in the same place.
        corrector.note_new_response()
    for probe, rows in zip(probes, blocks, strict=True):
        store_rows(bench, mode, sequence, probe.name, rows)
    return Response(matrix, directions, len(blocks[0]))


def measure_hold_rows(context: Context, corrector: Corrector, sequence: str, hold: Probe) -> bool:
    """While its set-up is there anyway. What is not plainly sound is left for later."""
    bench, mode = context.bench, context.mode
    if stored_rows(bench, mode, sequence, hold.name) is not None:
        return True
    if corrector.run_ups.any() or corrector.counts_steps.any():
        return False
    corrector.move_to(corrector.place(), "take up backlash")
    count = row_count(bench.settings, sequence, hold.name)
    rows, sigma = _measure_rows(corrector, hold, directions_of(bench, sequence), count, 1)
    context.shared.large_moves += 1
    is_clear = (
        np.linalg.norm(rows / np.maximum(sigma, _LEAST_SIGMA), axis=0) > _MIN_SIGNAL_TO_SHAKING
    )
    if is_sound := bool(is_clear.all()) and not hold.is_shaking:
        store_rows(bench, mode, sequence, hold.name, rows)
    return is_sound


def take_up_backlash(corrector: Corrector, probes: list[Probe]) -> None:
    """Where no approach is configured, this may shift the image by as much as the backlash."""
    is_unknown = corrector.has_unknown_backlash
    if is_unknown and probes[0].observation is None:
        probes[0].measure("calibration")  # Afterwards, an earlier knock could not be told from it.
    corrector.move_to(corrector.place(), "take up backlash")
    for probe in probes if is_unknown else ():
        probe.expect_a_jump()


def _average_shaking_down(probe: Probe) -> bool:
    has_grown = False
    while probe.is_shaking and probe.average_more():
        has_grown = True
    return has_grown


def steps_along(directions: Matrix, corrector: Corrector) -> Vector:
    """For each direction, the longest move that takes no axis past its calibration_step."""
    shares = np.abs(directions) / np.array(corrector.settings.steps)[:, None]
    return np.asarray(1 / shares.max(axis=0))


def _measure_rows(
    corrector: Corrector, probe: Probe, directions: Matrix, count: int, sets: int
) -> tuple[Matrix, Matrix]:
    """One probe's rows of the response, and the uncertainty of each element."""
    start = origin = corrector.place()
    # A way back takes time, and if the steps are uneven it would spill into the next column.
    stays = (np.count_nonzero(directions, axis=1) <= 1).all()
    # But steps that add up would take a star off its mask, where its readings are not exact.
    stays &= not (probe.recipe.acquire or probe.recipe.unit == LAMBDA_OVER_D)
    baseline = probe.measure("calibration", sets=sets)
    counts_steps = corrector.counts_steps.any()
    probe.baseline = None if corrector.run_ups.any() or counts_steps else baseline
    columns, noise = [], []
    for direction, step in zip(directions.T, steps_along(directions, corrector), strict=True):
        if direction @ (corrector.middle - start) < 0:  # Step toward the side with more room.
            step = -step
        for length in step * np.array(_OTHER_STEPS):  # Until the reading there is exact too.
            corrector.move_to(there := origin + (step := length) * direction, "calibration")
            reading = probe.measure("calibration", is_observed=False, sets=sets)
            if baseline.is_rough or not reading.is_rough:
                break
        # If the mask's wheel has moved, say, the baseline is void.
        if has_new_zero := probe.has_new_zero:
            corrector.move_to(origin, "calibration")
            baseline = probe.measure("calibration", sets=sets)
        columns.append((values(reading) - values(baseline))[:count] / step)
        noise.append(np.hypot(*map(probe.random_sigmas, (reading, baseline)))[:count] / abs(step))
        if stays and not has_new_zero:
            origin, baseline = there, reading
        elif counts_steps and not has_new_zero and len(columns) < directions.shape[1]:
            corrector.move_to(origin, "calibration")
            baseline = probe.measure("calibration", sets=sets)
    corrector.move_to(start, "end of calibration")
    return np.column_stack(columns), np.column_stack(noise)


def _differs(rows: Matrix, stored: Matrix, sigma: Matrix) -> bool:
    """Each row is taken in its own sigmas, since a rotation has another unit than an offset."""
    scale = np.maximum(sigma.mean(axis=1, keepdims=True), _LEAST_SIGMA)
    allowed = RESPONSE_ERROR * np.linalg.norm(stored / scale, axis=0)
    allowed += 2 * CLEAR_SIGMAS * (sigma / scale).mean(axis=0)
    return bool((np.linalg.norm((rows - stored) / scale, axis=0) > allowed).any())


def _fault(
    effects: Matrix, noise: Matrix, directions: Matrix, corrector: Corrector, probes: list[Probe]
) -> GpialignError | None:
    """Why the response cannot be inverted, given each step's effect and its uncertainty."""
    in_sigmas = effects / np.maximum(noise.mean(axis=1, keepdims=True), _LEAST_SIGMA)
    _, strengths, combinations = np.linalg.svd(in_sigmas)
    shaken = next((probe for probe in probes if probe.is_shaking), None)
    if shaken and strengths[-1] < _MIN_SIGNAL_TO_SHAKING:
        return shaken.shaking_error(f"the response of {corrector.name} cannot be measured")
    if strengths[-1] < _MIN_SIGNAL_TO_NOISE:
        shares = directions @ (combinations[-1] * steps_along(directions, corrector))
        suspect = corrector.axes[int(np.argmax(np.abs(shares) / corrector.settings.steps))]
        return GpialignError(
            f"{corrector.name} has a direction that barely moves the image, mostly that of "
            f"{suspect.name}: it is stuck, its mask is out of the beam, "
            "or calibration_step is too small",
            code="no_response",
        )
    return None
