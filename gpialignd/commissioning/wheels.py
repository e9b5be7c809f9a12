"""How well each wheel returns to its seat, as each sequence sees it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.measurer import Measurer
from gpialignd.alignment.control.observer import Observer
from gpialignd.alignment.recipes.base import Matrix
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.alignment.validity.quantities import Quantity, values
from gpialignd.alignment.validity.seating import wheels_of
from gpialignd.commissioning.rounding import significant
from gpialignd.commissioning.sweeps import wanted_for_commissioning

_STILL_READINGS, _RETURNS = 4, 8
_CONFIDENCE = 0.95
_CHANCE = 0.01
_WANTED_NOISE, _HARMLESS = 1 / 25, 1 / 8
"""These two are of the tolerance."""
_KEYS = ("repeatability", "rotation_repeatability_deg")


class _Seating(NamedTuple):
    """An rms along one axis."""

    seen: float
    sigma: float
    least: float
    most: float
    """What is counted: its upper limit, or zero if it neither shows nor could matter."""


def commission_wheels(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    """All are turned together first, since most benches have no loose wheel at all."""
    settings = context.bench.settings
    if not (wheels := wheels_of(settings, sequence)):
        return
    measurer = Observer(context, path, sequence).measurer(sequence)
    measurer.renews_unmasked, quantities = False, measurer.quantities
    sigmas = [
        _WANTED_NOISE * it.tolerance
        for it in quantities
        for _ in range(it.part.start, it.part.stop)
    ]
    measurer.measure(
        "commissioning", wanted_for_commissioning(measurer, np.array(sigmas)), is_observed=False
    )
    still = _readings(context, path, measurer, (), _STILL_READINGS)
    together = _readings(context, path, measurer, wheels, _RETURNS)
    is_loose = any(_seating(together, still, each).most for each in quantities)
    for wheel in wheels:
        alone = is_loose and len(wheels) > 1
        seats = _readings(context, path, measurer, [wheel], _RETURNS) if alone else together
        for key, quantity in zip(_KEYS, quantities, strict=False):
            seating = _seating(seats, still, quantity)
            yield Finding(
                key=("alignment", "sequences", sequence, key, wheel),
                value=significant(seating.most),
                sigma=significant(seating.sigma),
                unit=quantity.unit,
                note=_note(wheel, seating, quantity),
                agrees=(seating.least, max(seating.most, 1e3 * quantity.tolerance)),
                chart=_chart(seats, still, quantity),
            )


def _readings(
    context: Context, path: LightPath, measurer: Measurer, wheels: Sequence[str], count: int
) -> Matrix:
    """Before each reading the wheels turn away, in the dark. The measurement brings them back."""
    context.listener.checkpoint()
    readings: list[np.ndarray] = []
    while len(readings) < count + bool(wheels):
        if readings and wheels:
            context.listener.progress(
                f"{measurer.name}: turning {', '.join(wheels)} ({len(readings)} of {count})"
            )
            away = {wheel: _another_position(context, wheel) for wheel in wheels}
            path.set_up(away | context.bench.settings.dark, context.abort)
        readings.append(values(measurer.measure("commissioning", is_observed=False)))
    return np.array(readings)


def _another_position(context: Context, wheel: str) -> str:
    """One that the file uses, if there is one."""
    settings, selector = context.bench.settings, context.bench.instrument.selectors[wheel]
    measured = settings.every_measurement().values()
    setups = [it for each in measured for it in (each.setup, each.unmasked)]
    setups += [mode.setup for mode in settings.modes.values()]
    positions = [*(setup[wheel] for setup in setups if wheel in setup), *selector.positions]
    return next((at for at in positions if at != selector.position), positions[0])


def _variance(readings: Matrix, quantity: Quantity) -> tuple[float, int]:
    """Along one axis, with its degrees of freedom."""
    part = readings[:, quantity.part]
    return float(np.var(part, axis=0, ddof=1).mean()), part.size - part.shape[1]


def _seating(seats: Matrix, still: Matrix, quantity: Quantity) -> _Seating:
    (variance, freedom), (noise, noise_freedom) = (_variance(it, quantity) for it in (seats, still))
    least, most = (
        math.sqrt(max(variance * freedom / special.chdtri(freedom, chance) - share * noise, 0))
        for chance, share in ((_CHANCE, 4), (_CONFIDENCE, 0.5))
    )
    shows = variance > noise * special.fdtri(freedom, noise_freedom, 1 - _CHANCE)
    counts = most > _HARMLESS * quantity.tolerance / (4 if shows else 1)
    seen = math.sqrt(max(variance - noise, 0))
    sigma = math.sqrt(max(variance, noise) / (2 * freedom))
    return _Seating(seen, sigma, least * counts, most * counts)


def _note(wheel: str, seating: _Seating, quantity: Quantity) -> str:
    size = f"{seating.seen:.2g} {quantity.unit.removesuffix(' rms')} rms"
    seen = f"In {_RETURNS} returns, the seat of {wheel} scattered by {size}"
    if not seating.most:
        return f"{seen}, which is too little to count."
    return f"{seen}. The value is the {_CONFIDENCE:.0%} upper limit of that."


def _chart(seats: Matrix, still: Matrix, quantity: Quantity) -> Chart:
    is_plane, series = quantity.part.stop - quantity.part.start == 2, {}
    for name, readings in (("after each return", seats), ("with no move", still)):
        part = readings[:, quantity.part] - readings[:, quantity.part].mean(axis=0)
        series[name] = [tuple(it) if is_plane else (n, it[0]) for n, it in enumerate(part.tolist())]
    labels = (
        (f"x ({quantity.unit})", f"y ({quantity.unit})") if is_plane else ("reading", quantity.unit)
    )
    return Chart(x_label=labels[0], y_label=labels[1], series=series, is_joined=False)
