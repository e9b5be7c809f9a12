"""The states from which histories begin."""

from dataclasses import replace

from benchmarks.histories.breaches import Stuck
from benchmarks.histories.configuration import MAX_RATE_PER_S
from benchmarks.histories.history import History, Start

_NIGHT = ((0, 0), (14, 50), (2, 60), (12, 5), (4, 20), (9, 60), (1, 35), (13, 30), (7, 10), (3, 30))
"""Temperatures and zenith angles, spread widely enough for a fit."""


def prepare_starts() -> dict[str, Start]:
    """A new installation, and one that is aligned in both modes and has drift models for H."""
    history = History(Start(), short_deadlines=False)
    bench = history.bench
    try:
        history.take(["send", "run", {"sequence": "all", "mode": "K"}])
        for celsius, degrees in _NIGHT:
            weather = {"temperature_c": float(celsius), "zenith_angle_deg": float(degrees)}
            with bench.lock:
                bench.truth = replace(bench.truth, weather=weather)
            history.take(["let_gauges_settle", 20 / MAX_RATE_PER_S["temperature_c"]])
            history.take(["send", "run", {"sequence": "all", "mode": "H"}])
        history.take(["send", "fit_drift", {"mode": "H"}])
        if breaches := history.known.findings.breaches:
            raise Stuck(f"a night with no mishap has breaches: {breaches}")
        models = history.daemon.read("drift_models", mode="H")["models"]
        failures = [run.record["error"] for run in history.known.runs if not run.succeeded]
        if len(models) < 3 or failures:
            raise Stuck(f"a night with no mishap gave {len(models)} models, and {failures}")
        history.daemon.request_stop()
        history.daemon.has_ended(within_s=60)
        files = history.daemon.directory.files()
    finally:
        history.discard()
    aligned = Start(bench.truth, bench.exposures, history.known.set_points, files)
    return {"new": Start(), "aligned": aligned}
