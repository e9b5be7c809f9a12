"""How long ``all`` would take on the simulated GPI, if its devices were as slow as real ones."""

import statistics
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.harness import Figure, report
from benchmarks.rig import Rig
from gpialignd.alignment.acquisition import light_path
from gpialignd.devices import axis

_EXPOSURES_S = {"ifs": 15.0, "pupil_viewer": 0.25, "howfs": 0.25, "ao_wfs": 0.02}
_SELECTORS_S = {"source": 2.0, "shutter": 0.5}
_WHEEL_S, _AXIS_S = 10.0, 1.0
_TARGETS_S = {"from cold": 550, "after a 2 % knock": 280, "with nothing moved": 140}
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


def run(quick: bool) -> Iterator[Figure]:
    clocks: dict[str, list[Counter[str]]] = {case: [] for case in _TARGETS_S}
    residuals: dict[str, list[float]] = {}
    corrections = []
    for seed in range(_FIRST_SEED, _FIRST_SEED + (2 if quick else 12)):
        # A buffered frame is never waited for, so it costs no time.
        with Rig(seed=seed, misalignment_percent=3, frame_buffer_depth=0) as rig:
            for case in _TARGETS_S:
                if "knock" in case:
                    rig.control(misalign={"seed": seed + 500, "percent": 2})
                with clock(rig) as spent:
                    rig.align("all")
                clocks[case].append(spent)
                for name in rig.results:
                    residuals.setdefault(name, []).append(rig.true_residual(name))
            rig.control(misalign={"seed": seed + 900, "percent": 3})
            rig.align("all")
            corrections += [result.corrections for result in rig.results.values()]
            units = {name: result.unit for name, result in rig.results.items()}
    for case, spent in clocks.items():
        totals = [each.total() for each in spent]
        yield Figure(f"all, {case}: median", statistics.median(totals), "s", _TARGETS_S[case])
        yield Figure(f"all, {case}: slowest", max(totals), "s")
        for kind, seconds in sum(spent, Counter[str]()).most_common():
            yield Figure(f"  {kind}: mean", seconds / len(spent), "s")
    for name, values in residuals.items():
        yield Figure(
            f"all: {name}, true residual, 95th pct", np.percentile(values, 95), units[name]
        )
    median = statistics.median(corrections)
    yield Figure("all, from 3 % out with known responses: median corrections", median, "", 2)


if __name__ == "__main__":
    report(run)
