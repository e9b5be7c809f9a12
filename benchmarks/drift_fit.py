"""How often a drift fit accuses an honest set point, and how often it misses a false one.

Set points are the simulator's true drift, with measurement noise, at random moments of random
nights. Each has one alignment's drift in tolerances as its two axes.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Figure, on_every_core, report
from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.layout import TOLERANCES
from gpialignd.alignment.drift.model import DriftModel, fit_drift
from gpialignd.errors import Refused

Point = dict[str, Any]

FIRST_SEED = 50_000
_NOISE_OF_TOLERANCE = 0.05
_POINTS_A_NIGHT = 12
_TRACKABLE_ERROR = 0.5
"""In tolerances. The daemon does not track with a model that errs by more."""
FAULTS = {
    "temperature 5 °C off": ("temperature_c", 5, 1),
    "temperature 20 °C off": ("temperature_c", 20, 1),
    "two temperatures 20 °C off": ("temperature_c", 20, 2),
    "zenith angle 40° off": ("zenith_angle_deg", 40, 1),
    "position 1 tolerance off": ("axes", 1, 1),
    "position 3 tolerances off": ("axes", 3, 1),
}
"""What is falsified, by how much, and in how many set points."""


def run(quick: bool) -> list[Figure]:
    seeds = range(FIRST_SEED, FIRST_SEED + (20 if quick else 300))
    return [figure for count in (9, 12, 30) for figure in _figures(count, seeds)]


def honest_points(seed: int, count: int) -> list[Point]:
    rng = np.random.default_rng([seed, count])
    bench, points = Bench(SimOptions(seed=seed)), []
    name = list(TOLERANCES)[seed % len(TOLERANCES)]
    for night, first in enumerate(range(0, count, _POINTS_A_NIGHT)):
        dusk_c = rng.uniform(8, 12)
        bench.control({"elapsed_h": 24 * night})
        bench.control({"temperature_c": dusk_c})
        for hour in np.sort(rng.uniform(0, 10, min(_POINTS_A_NIGHT, count - first))).tolist():
            weather = {"temperature_c": dusk_c - hour, "zenith_angle_deg": rng.uniform(0, 60)}
            offset = bench.control(weather | {"elapsed_h": 24 * night + hour})["misalignment"][name]
            x, y = rng.normal(np.divide(offset, TOLERANCES[name]), _NOISE_OF_TOLERANCE)
            points.append(weather | {"axes": {"x": x, "y": y}, "run_id": f"honest {len(points)}"})
    return points


def _falsified(points: list[Point], fault: str, seed: int) -> list[Point]:
    key, size, count = FAULTS[fault]
    rng, points = np.random.default_rng(seed), list(points)
    sign, angle_rad = rng.choice([-1, 1]), rng.uniform(0, 2 * np.pi)
    for index in rng.choice(len(points), count, replace=False):
        true = points[index][key]
        if key == "axes":
            x, y = size * np.cos(angle_rad), size * np.sin(angle_rad)
            false = {"x": true["x"] + x, "y": true["y"] + y}
        elif key == "zenith_angle_deg":
            false = true - size if true > size else true + size
        else:
            false = true + sign * size
        points[index] = points[index] | {key: false, "run_id": f"false {index}"}
    return points


def _fit(points: list[Point]) -> DriftModel | None:
    try:
        return fit_drift(points, ["x", "y"], np.eye(2))
    except Refused:
        return None


def _named(model: DriftModel, kind: str) -> int:
    return sum(point.run_id.startswith(kind) for point in model.outliers)


def _fits(count: int, seed: int) -> dict[str, DriftModel | None]:
    """Of the honest set and of each false one, or nothing if the honest set gives no model."""
    points = honest_points(seed, count)
    if not (honest := _fit(points)):
        return {}
    return {"honest": honest} | {fault: _fit(_falsified(points, fault, seed)) for fault in FAULTS}


def _figures(count: int, seeds: range) -> Iterator[Figure]:
    """Shares are of the sets of points whose honest version gives a model."""
    figure = partial(Figure, column=f"{count} points")
    sets = [fits for fits in on_every_core(partial(_fits, count), seeds) if fits]
    yield figure(f"honest sets that give a model, of {len(seeds)}", len(sets), "")
    accusing = [_named(fits["honest"], "honest") > 0 for fits in sets]
    yield figure("fits that accuse an honest point", 100 * np.mean(accusing), "%")
    for fault, (_, _, planted) in FAULTS.items():
        models = [fits[fault] for fits in sets]
        missed = [model for model in models if model and _named(model, "false") < planted]
        trusted = [model for model in missed if model.cross_validated_error <= _TRACKABLE_ERROR]
        for outcome, cases in (
            ("refused", models.count(None)),
            ("overlooked", len(missed)),
            ("overlooked and trackable", len(trusted)),
        ):
            yield figure(f"{fault}: {outcome}", 100 * cases / len(models), "%")


if __name__ == "__main__":
    report(run)
