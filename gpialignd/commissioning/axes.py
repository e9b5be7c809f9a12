"""Each axis's calibration step and backlash, from moves that start small and grow.

Effects are counted in *aims*: one aim is how far a calibration step should move a reading.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.findings import Chart, Finding
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.quantities import row_count, values
from gpialignd.alignment.recipe import Vector
from gpialignd.alignment.settings import SequenceSettings
from gpialignd.commissioning.rounding import significant
from gpialignd.errors import GpialignError

_AIM_PERCENT, _AIM_DEG, _AIM_TOLERANCES = 1.0, 1.0, 5.0
_FIRST_MOVE_TOLERANCES = 4.0
_GROWTH = (1.5, 3.0)
_ENGAGED, _LEG = 0.3, 0.5
"""In aims: an effect that shows that the backlash is taken up, and the move that follows it."""
_WANTED_NOISE = 0.02
_CLEAR_SIGMAS = 8.0
_APPROACH_OVER_BACKLASH = 1.25
_MOST_RESTARTS = 2


@dataclass(frozen=True)
class _Sweep:
    """One axis, moved one way until the image followed, and then further."""

    slope: Vector
    """Aims for a unit of the axis."""
    lost: float
    """The travel before the image began to move."""
    sigma: float
    """Of one reading, as travel."""
    leg: float

    @property
    def step(self) -> float:
        return float(1 / np.linalg.norm(self.slope))


@dataclass
class _Trial:
    """One axis as one probe sees it."""

    corrector: Corrector
    index: int
    probe: Probe
    aims: Vector
    path: list[tuple[float, Vector]] = field(default_factory=list)
    """Each position, with its reading."""
    sigma: float = 0.0

    def read(self) -> None:
        reading = self.probe.measure("commissioning", is_observed=False)
        count = self.aims.size
        self.sigma = float(np.max(self.probe.random_sigmas(reading)[:count] / self.aims))
        self.path.append((self.corrector.place()[self.index], values(reading)[:count] / self.aims))

    def sweep(self, way: float, first: float, most: float) -> _Sweep | None:
        """None if the image has not clearly moved within ``most``."""
        for _ in range(_MOST_RESTARTS + 1):
            (origin, before), distance = self.path[-1], min(first, most)
            while self._go(origin + way * distance):
                effect = float(np.linalg.norm(self.path[-1][1] - before))
                is_clear = effect > _CLEAR_SIGMAS * self.sigma
                if is_clear and (effect > _ENGAGED or distance == most):
                    leg = distance * min(1, _LEG / effect)
                    if not self._go(origin + way * (distance + leg)):
                        break
                    (_, engaged), (_, last) = self.path[-2:]
                    slope = (last - engaged) / (way * leg)
                    if (
                        size := float(np.linalg.norm(slope))
                    ) * leg < self.sigma * _CLEAR_SIGMAS / 2:
                        return None
                    lost = distance - way * float((engaged - before) @ slope) / size**2
                    return _Sweep(slope, lost, self.sigma / size, leg)
                if distance == most:
                    return None
                growth = np.clip(_LEG / max(effect, 1e-9), *_GROWTH)
                distance = min(float(growth) * distance, most)
        raise GpialignError(
            f"the readings of {self.probe.name} keep losing their zero", code="shaking"
        )

    def _go(self, position: float) -> bool:
        """Whether the reading there can be compared with those before."""
        target = self.corrector.place()
        target[self.index] = position
        self.corrector.move_to(target, "commissioning", is_direct=True)
        self.read()
        return not self.probe.has_new_zero


def commission_corrector(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    """Every axis ends at the readback where it began."""
    settings = context.bench.settings.sequences[sequence]
    corrector = Corrector(context, settings.corrector, sequence)
    probes = [Probe(context, path, name, sequence) for name in (sequence, settings.hold) if name]
    aims = {it: _aims(it, row_count(context.bench.settings, sequence, it.name)) for it in probes}
    start, count = corrector.place(), len(corrector.axes)
    sweeps: list[list[tuple[_Trial, _Sweep, _Sweep | None]]] = [[] for _ in range(count)]
    with corrector.returned_on_failure():
        for probe in probes:  # One at a time, since each change of set-up is slow.
            _steady(probe, aims[probe])
            for index in range(count):
                context.listener.checkpoint()
                trial = _Trial(corrector, index, probe, aims[probe])
                if found := _there_and_back(trial, [each[1].step for each in sweeps[index]]):
                    sweeps[index].append((trial, *found))
                corrector.move_to(start, "end of commissioning")
                probe.expect_a_jump()
    for axis, seen in zip(corrector.axes, sweeps, strict=True):
        if not seen:
            raise GpialignError(
                f"{axis.name} does not move the image of {sequence}, within its limits and its "
                f"max_manual_move of {axis.max_manual_move:g}: it is stuck, it is not this "
                "corrector's, or its mask is out of the beam",
                code="no_response",
            )
    yield _calibration_step(corrector, [min(seen, key=lambda it: it[1].step) for seen in sweeps])
    for seen in sweeps:
        yield _approach(*min(seen, key=lambda it: it[2].sigma if it[2] else math.inf))


def _aims(probe: Probe, count: int) -> Vector:
    settings, dimensions = probe.settings, probe.recipe.dimensions
    aim = _AIM_PERCENT if probe.recipe.unit == "%" else _AIM_TOLERANCES * settings.tolerance
    aim_deg = _AIM_DEG
    if isinstance(settings, SequenceSettings):
        aim, aim_deg = min(aim, settings.max_step), min(aim_deg, settings.max_rotation_step_deg)
    return np.array([*[aim] * dimensions, aim_deg][:count])


def _steady(probe: Probe, aims: Vector) -> None:
    """The first reading is observed, so that a knock before commissioning is still noticed."""
    reading = probe.measure("commissioning")
    while (
        probe.random_sigmas(reading)[: aims.size] > _WANTED_NOISE * aims
    ).any() and probe.average_more():
        reading = probe.measure("commissioning")


def _there_and_back(trial: _Trial, known_steps: list[float]) -> tuple[_Sweep, _Sweep | None] | None:
    """An axis whose step another probe has found is not taken further than that."""
    axis = trial.corrector.axes[trial.index]
    trial.read()
    (low, high), (start, _) = axis.limits, trial.path[0]
    way = 1.0 if high - start >= start - low else -1.0
    most = min(axis.max_manual_move, max(high - start, start - low) / 2.01, *known_steps)
    first = most / 4 if known_steps else _FIRST_MOVE_TOLERANCES * axis.settings.readback_tolerance
    if (out := trial.sweep(way, first, most)) is None:
        return None
    end = trial.path[-1][0]
    most = min(axis.max_manual_move, (end - low if way > 0 else high - end) / 2.01)
    return out, trial.sweep(-way, _LEG * out.step, most)


def _calibration_step(
    corrector: Corrector, seen: list[tuple[_Trial, _Sweep, _Sweep | None]]
) -> Finding:
    steps, series = [], {}
    for axis, (trial, out, _) in zip(corrector.axes, seen, strict=True):
        low, high = axis.limits
        steps.append(significant(min(out.step, axis.max_manual_move, (high - low) / 4)))
        series[axis.name] = [(x / steps[-1], y) for x, y in _travelled(trial, out)]
    errors = [math.sqrt(2) * out.sigma / out.leg for _, out, _ in seen]
    units = " and ".join(dict.fromkeys(axis.settings.unit for axis in corrector.axes))
    return Finding(
        key=("alignment", "correctors", corrector.name, "calibration_step"),
        value=list(steps),
        sigma=significant(float(np.max(np.multiply(errors, steps)))),
        unit=units,
        note="Each moves the image by about 1 % of the pupil, or 1°, or else five tolerances.",
        chart=Chart(x_label="axis (steps)", y_label="image (of the wanted effect)", series=series),
    )


def _approach(trial: _Trial, out: _Sweep, back: _Sweep | None) -> Finding:
    axis = trial.corrector.axes[trial.index]
    key, unit = ("devices", axis.name, "approach"), axis.settings.unit
    series = {axis.name: [(x, y * out.step) for x, y in _travelled(trial, out)]}
    chart = Chart(x_label=f"readback ({unit})", y_label=f"optic ({unit})", series=series)
    if back is None:
        raise GpialignError(
            f"{axis.name} moves the image one way, and does not bring it back: it slips, or its "
            f"backlash is more than its max_manual_move of {axis.max_manual_move:g}",
            code="no_response",
        )
    backlash, sigma = max(back.lost, 0.0), math.sqrt(6) * back.sigma
    low, high = axis.settings.limits
    return Finding(
        key=key,
        value=significant(min(_APPROACH_OVER_BACKLASH * backlash + 2 * sigma, (high - low) / 4)),
        sigma=significant(sigma),
        unit=unit,
        note=f"Its backlash is {backlash:.2g} ± {sigma:.2g} {unit}. A step back goes "
        f"{out.step / back.step:.2f} times as far as a step out.",
        agrees=(backlash - 4 * sigma - axis.settings.slack, high - low),
        chart=chart,
    )


def _travelled(trial: _Trial, out: _Sweep) -> Iterator[tuple[float, float]]:
    """From the start: the axis's move, and the image's along the way that the axis takes it."""
    start, first = trial.path[0]
    for position, reading in trial.path:
        yield float(position - start), float((reading - first) @ out.slope * out.step)
