"""How often a drift fit accuses an honest set point, and how often it misses a false one.

Set points are the simulator's true drift, with measurement noise, at random moments of random
nights. Each has one alignment's drift in tolerances as its two axes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Figure, report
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
    "position 1 tol. off": ("axes", 1, 1),
    "position 3 tol. off": ("axes", 3, 1),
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


def _figures(count: int, seeds: range) -> Iterator[Figure]:
    """Shares are of the sets of points whose honest version gives a model."""
    title = f"drift fit, {count} points:"
    sets = {seed: honest_points(seed, count) for seed in seeds}
    honest = {seed: model for seed, points in sets.items() if (model := _fit(points))}
    yield Figure(f"{title} honest sets that give a model", len(honest), f"of {len(seeds)}")
    accusing = [_named(model, "honest") > 0 for model in honest.values()]
    yield Figure(f"{title} fits that accuse an honest point", 100 * np.mean(accusing), "%")
    for fault, (_, _, planted) in FAULTS.items():
        models = [_fit(_falsified(sets[seed], fault, seed)) for seed in honest]
        missed = [model for model in models if model and _named(model, "false") < planted]
        trusted = [model for model in missed if model.cross_validated_error <= _TRACKABLE_ERROR]
        for outcome, cases in (
            ("no model", models.count(None)),
            ("missed", len(missed)),
            ("and trackable", len(trusted)),
        ):
            yield Figure(f"{title} {fault}: {outcome}", 100 * cases / len(models), "%")


if __name__ == "__main__":
    report(run)
