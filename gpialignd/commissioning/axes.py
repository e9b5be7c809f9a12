"""Each axis's calibration step, and the approach that takes up its backlash."""

import math
from collections.abc import Iterator

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.probe import WORTH_AVERAGING, Probe
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.settings import SequenceSettings
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.alignment.validity.quantities import row_count
from gpialignd.commissioning.rounding import significant
from gpialignd.commissioning.sweeps import AxisTrial, RoundTrip
from gpialignd.devices.axis import GuardedAxis
from gpialignd.errors import GpialignError

_AIM_PERCENT, _AIM_DEG, _AIM_TOLERANCES = 1.0, 1.0, 5.0
"""How far a calibration step should move a reading."""
_WANTED_NOISE = 0.03
"""Of the aim."""
_MOST_OF_TRAVEL = 0.25


def commission_corrector(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    settings = context.bench.settings
    own = settings.sequences[sequence]
    corrector = Corrector(context, own.corrector, sequence, runs_up=True)
    trips: dict[GuardedAxis, list[RoundTrip]] = {axis: [] for axis in corrector.axes}
    with corrector.returned_on_failure():
        for name in filter(None, (sequence, own.hold)):  # In turn, since set-ups change slowly.
            probe = Probe(context, path, name, sequence)
            probe.renews_unmasked = False
            aims = _aims(probe, row_count(settings, sequence, name))
            _average_enough(probe, aims)
            for index, axis in enumerate(corrector.axes):
                context.listener.checkpoint()
                known_step = trips[axis][0].out.step if trips[axis] else None
                if trip := AxisTrial(corrector, index, probe, aims).round_trip(known_step):
                    trips[axis].append(trip)
    for axis in (axis for axis, seen in trips.items() if not seen):
        raise GpialignError(
            f"the image does not follow {axis.name} both ways, within its limits and its "
            f"max_manual_move of {axis.max_manual_move:g}: it is stuck or slipping, "
            "it is not this corrector's, or its mask is out of the beam",
            code="no_response",
        )
    keenest = {axis: min(seen, key=lambda it: it.out.step) for axis, seen in trips.items()}
    yield _calibration_step(corrector.name, keenest)
    for axis, seen in trips.items():
        if axis.settings.encoder:
            yield _approach(axis, min(seen, key=lambda it: it.backlash_sigma))


def _aims(probe: Probe, count: int) -> Vector:
    settings, dimensions = probe.settings, probe.recipe.dimensions
    aim = _AIM_PERCENT if probe.recipe.unit == "%" else _AIM_TOLERANCES * settings.tolerance
    aim, aim_deg = min(aim, probe.recipe.exact_within / 2), _AIM_DEG
    if isinstance(settings, SequenceSettings):
        aim, aim_deg = min(aim, settings.max_step), min(aim_deg, settings.max_rotation_step_deg)
    return np.array([*[aim] * dimensions, aim_deg][:count])


def _average_enough(probe: Probe, aims: Vector) -> None:
    """The first reading is observed, so that a knock before commissioning is still noticed."""
    last, wanted = math.inf, _WANTED_NOISE * (3 if probe.recipe.acquire else 1)
    while True:
        sigmas = probe.random_sigmas(probe.measure("commissioning"))
        noise = float(np.max(sigmas[: aims.size] / aims))
        has_helped = noise < WORTH_AVERAGING * last or probe.is_shaking
        if not (noise > wanted and has_helped and probe.average_more()):
            return
        last = noise


def _calibration_step(corrector: str, trips: dict[GuardedAxis, RoundTrip]) -> Finding:
    steps, sigmas, series = [], [], {}
    for axis, trip in trips.items():
        out = trip.out
        steps.append(step := significant(min(out.step, axis.max_manual_move, _longest(axis))))
        sigmas.append(math.sqrt(2) * out.sigma / out.leg * step)
        series[axis.name] = [(x / step, y / out.step) for x, y in trip.travelled()]
    return Finding(
        key=("alignment", "correctors", corrector, "calibration_step"),
        value=list(steps),
        sigma=significant(max(sigmas)),
        unit=" and ".join(dict.fromkeys(axis.settings.unit for axis in trips)),
        note="Each moves the image by about 1 % of the pupil or 1°, or else up to five tolerances.",
        chart=Chart(x_label="axis (steps)", y_label="image (over that effect)", series=series),
    )


def _approach(axis: GuardedAxis, trip: RoundTrip) -> Finding:
    unit, sigma = axis.settings.unit, trip.backlash_sigma
    return Finding(
        key=("devices", axis.name, "approach"),
        value=significant(min(trip.approach, _longest(axis))),
        sigma=significant(sigma),
        unit=unit,
        note=f"Its backlash is {trip.backlash:.2g} ± {sigma:.2g} {unit}. A step back goes "
        f"{trip.out.step / trip.back.step:.2f} times as far as a step out.",
        agrees=(
            trip.backlash - 4 * sigma - axis.settings.slack,
            float(np.ptp(axis.settings.limits)),
        ),
        chart=Chart(
            x_label=f"readback ({unit})",
            y_label=f"optic ({unit})",
            series={axis.name: list(trip.travelled())},
        ),
    )


def _longest(axis: GuardedAxis) -> float:
    low, high = axis.limits
    return _MOST_OF_TRAVEL * (high - low)
