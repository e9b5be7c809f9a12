"""How long ``all`` would take on the simulated GPI, if its devices were as slow as real ones."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig
from gpialignd.alignment.acquisition import light_path
from gpialignd.devices import axis

_EXPOSURES_S = {"ifs": 15.0, "pupil_viewer": 0.25, "howfs": 0.25, "ao_wfs": 0.02}
_SELECTORS_S = {"source": 2.0, "shutter": 0.5}
_WHEEL_S, _AXIS_S = 10.0, 1.0
_KNOCK = "after a 2 % knock"
_TARGETS_S = {"from cold": 550, _KNOCK: 280, "with nothing moved": 140}
_SLOWEST_OVER_MEDIAN = {_KNOCK: 1.5}
_FIRST_SEED = 3000


@contextmanager
def clock(rig: Rig) -> Iterator[Counter[str]]:
    """Seconds by kind of device. Moves overlap only if the daemon waits for them together."""
    bench, spent, moving = rig._simulator.bench, Counter[str](), list[tuple[float, str]]()
    begin, move, depart, finish = bench.sensors.begin, bench.move, bench.depart, axis.finish

    def exposed(sensor: str, *rest: Any) -> Any:
        spent[sensor] += _EXPOSURES_S[sensor]  # type: ignore[assignment]
        return begin(sensor, *rest)

    def moved(*arguments: Any) -> None:
        moving.append((_AXIS_S, "axes"))
        move(*arguments)

    def departed(selector: str, position: str) -> None:
        kind = selector if selector in _SELECTORS_S else "wheels"
        moving.append((_SELECTORS_S.get(selector, _WHEEL_S), kind))
        depart(selector, position)

    def finished(*arguments: Any) -> Any:
        results = finish(*arguments)
        if moving:
            seconds, kind = max(moving)
            spent[kind] += seconds  # type: ignore[assignment]
            moving.clear()
        return results

    with (
        patch.object(bench.sensors, "begin", exposed),
        patch.object(bench, "move", moved),
        patch.object(bench, "depart", departed),
        patch.object(axis, "finish", finished),
        patch.object(light_path, "finish", finished),
    ):
        yield spent


class Timed(NamedTuple):
    """What one bench showed."""

    clocks: dict[str, Counter[str]]
    """By case."""
    residuals: list[tuple[str, str, float]]
    """The alignment, its unit and its true residual, after each case."""
    corrections: list[int]


def run(quick: bool) -> Iterator[Figure]:
    return figures(on_every_core(_time, range(_FIRST_SEED, _FIRST_SEED + (2 if quick else 12))))


def _time(seed: int) -> Timed:
    clocks, residuals = {}, []
    # A buffered frame is never waited for, so it costs no time.
    with Rig(seed=seed, misalignment_percent=3, frame_buffer_depth=0) as rig:
        for case in _TARGETS_S:
            if case == _KNOCK:
                rig.control(misalign={"seed": seed + 500, "percent": 2})
            with clock(rig) as clocks[case]:
                rig.align("all")
            for name, result in rig.results.items():
                residuals.append((name, result.unit, rig.true_residual(name)))
        rig.control(misalign={"seed": seed + 900, "percent": 3})
        rig.align("all")
        return Timed(clocks, residuals, [result.corrections for result in rig.results.values()])


def figures(benches: Sequence[Timed]) -> Iterator[Figure]:
    for case, target_s in _TARGETS_S.items():
        spent = [bench.clocks[case] for bench in benches]
        totals_s = [each.total() for each in spent]
        median_s, most = statistics.median(totals_s), _SLOWEST_OVER_MEDIAN.get(case)
        yield Figure("median", median_s, "s", target_s, column=case)
        yield Figure("slowest", max(totals_s), "s", column=case)
        yield Figure("slowest over the median", max(totals_s) / median_s, "", most, column=case)
        for kind, seconds in sum(spent, Counter[str]()).most_common():
            yield Figure(f"mean time on {kind}", seconds / len(spent), "s", column=case)
    residuals: dict[tuple[str, str], list[float]] = {}
    for name, unit, residual in (each for bench in benches for each in bench.residuals):
        residuals.setdefault((name, unit), []).append(residual)
    for (name, unit), values in residuals.items():
        yield Figure(f"`{name}`: true residual, 95th percentile", np.percentile(values, 95), unit)
    median = statistics.median(each for bench in benches for each in bench.corrections)
    yield Figure("median corrections from 3 % out, with known responses", median, "", at_most=2)


if __name__ == "__main__":
    report(run)
