"""How a corrector's axes move what a sensor sees. Always measured, never assumed."""

import hashlib
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.context import Context, Matrix, Vector
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.recipes import LAMBDA_OVER_D, RECIPES
from gpialignd.alignment.settings import SequenceSettings
from gpialignd.errors import GpialignError

_MIN_SIGNAL_TO_NOISE = 4.0
"""Of the weakest direction. Below this, inverting the response would mostly invert noise."""


@dataclass(frozen=True)
class Response:
    matrix: Matrix
    """Change of reading for a unit move along each direction: x and y, then the hold's."""
    directions: Matrix
    """One column of axis moves for each direction."""

    def move_for(self, change: Vector) -> Vector:
        """The axis moves that change the readings so. A hold that is left out stays as it is."""
        wanted = np.pad(change, (0, len(self.matrix) - len(change)))
        move: Vector = self.directions @ np.linalg.solve(self.matrix, wanted)
        return move

    @property
    def per_axis(self) -> Matrix:
        """Change of the sequence's own reading for a unit move of each axis."""
        per_axis: Matrix = self.matrix[:2] @ np.linalg.pinv(self.directions)
        return per_axis


def stored_response(context: Context, sequence: str) -> Response | None:
    settings = context.settings.sequences[sequence]
    names = [sequence, settings.hold] if settings.hold else [sequence]
    blocks = [context.responses.get(_key(context, settings, name)) for name in names]
    if None in blocks:
        return None
    return Response(
        np.vstack([np.array(block) for block in blocks]), _directions(context, settings)
    )


def measure_response(
    context: Context, corrector: Corrector, probes: list[Probe], reuse: bool
) -> Response:
    """``probes`` are the sequence's own, then any hold. ``reuse`` keeps what is stored already."""
    settings = context.settings.sequences[probes[0].name]
    directions = _directions(context, settings)
    blocks, noise = {}, []
    for probe in probes:
        key = _key(context, settings, probe.name)
        stored = context.responses.get(key) if reuse else None
        block, sigma = (
            (np.array(stored), probe.settings.tolerance / 10 / corrector.settings.calibration_step)
            if stored
            else _measure_block(corrector, probe, directions)
        )
        blocks[key] = block
        noise += [sigma, sigma]
    matrix = np.vstack(list(blocks.values()))
    _check_invertible(matrix / np.array(noise)[:, None], directions, corrector)
    for key, block in blocks.items():
        context.responses.put(key, block.tolist())
    return Response(matrix, directions)


def _measure_block(corrector: Corrector, probe: Probe, directions: Matrix) -> tuple[Matrix, float]:
    """One probe's rows of the response, and the uncertainty of each element."""
    start = corrector.position()
    middle = np.array([np.mean(axis.limits) for axis in corrector.axes])
    corrector.move_to(start, "take up backlash")
    baseline = probe.measure("calibration")
    columns, sigmas = [], []
    for direction in directions.T:
        step = corrector.settings.calibration_step
        if direction @ (middle - start) < 0:  # Step toward the side with more room.
            step = -step
        corrector.move_to(start + step * direction, "calibration")
        # The bench would drift from the baseline during a pause.
        reading = probe.measure("calibration", may_pause=False)
        columns.append(np.subtract(reading.offset, baseline.offset) / step)
        sigmas.append(np.hypot(reading.sigma, baseline.sigma) / abs(step))
    corrector.move_to(start, "end of calibration")
    return np.column_stack(columns), float(np.mean(sigmas))


def _check_invertible(in_sigmas: Matrix, directions: Matrix, corrector: Corrector) -> None:
    _, strengths, combinations = np.linalg.svd(in_sigmas)
    if strengths[-1] < _MIN_SIGNAL_TO_NOISE:
        suspect = corrector.axes[int(np.argmax(np.abs(directions @ combinations[-1])))]
        raise GpialignError(
            f"{corrector.name} has a direction that barely moves the image, mostly that of "
            f"{suspect.name}: it is stuck, or calibration_step is too small",
            code="no_response",
        )


def _directions(context: Context, settings: SequenceSettings) -> Matrix:
    if settings.directions is None:
        return np.eye(len(context.settings.correctors[settings.corrector].axes))
    rows = np.array(settings.directions)
    directions: Matrix = (rows / np.abs(rows).max(axis=1, keepdims=True)).T
    return directions


def _key(context: Context, settings: SequenceSettings, measurement: str) -> str:
    """Names a response, and changes with any setting that would make it a wrong one."""
    measured = context.settings.measurement(measurement)
    names = (measured.sensor, *context.settings.correctors[settings.corrector].axes)
    drivers = [context.instrument.devices[name].settings.driver for name in names]
    wiring = repr((names, drivers, settings.directions, measured.pupil_diameter_px))
    band = context.mode if RECIPES[measurement].unit == LAMBDA_OVER_D else "any mode"
    digest = hashlib.sha256(wiring.encode()).hexdigest()[:12]
    return f"{measurement}/{settings.corrector}/{band}/{digest}"
