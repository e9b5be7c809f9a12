"""Each axis's calibration step, and the approach that takes up its backlash."""

import math
from collections.abc import Iterator

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.measurer import Measurer
from gpialignd.alignment.control.observer import Observer
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.commissioning.rounding import significant
from gpialignd.commissioning.sweeps import AxisTrial, RoundTrip, wanted_for_commissioning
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
            measurer = Observer(context, path, name).measurer(sequence)
            measurer.renews_unmasked = False
            aims = _aims(measurer)
            # This reading is observed, so that a knock before commissioning is still noticed.
            measurer.measure(
                "commissioning", wanted_for_commissioning(measurer, _WANTED_NOISE * aims)
            )
            for index, axis in enumerate(corrector.axes):
                context.listener.checkpoint()
                known_step = trips[axis][0].out.step if trips[axis] else None
                if trip := AxisTrial(corrector, index, measurer, aims).round_trip(known_step):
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


def _aims(measurer: Measurer) -> Vector:
    """Return how far a calibration step should move each value."""
    recipe, (offset, *turned) = measurer.recipe, measurer.quantities
    aim = _AIM_PERCENT if recipe.traits.is_in_percent else _AIM_TOLERANCES * offset.tolerance
    aims = [min(aim, recipe.exact_within / 2, offset.max_step)] * recipe.dimensions
    return np.array(aims + [min(_AIM_DEG, it.max_step) for it in turned if it.is_corrected])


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
