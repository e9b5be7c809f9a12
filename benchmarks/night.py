"""Learn the drift on one simulated night, then track another open loop."""

import math
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config
from gpialignd.client import Client

_DUSK_C, _DAWN_C, _MAX_ZENITH_DEG = 10.0, 0.0, 60.0
_NIGHT_H = 10.0
_TRAINING_ZENITHS_DEG = (0, 30, 60, 40, 15, 0, 25, 50, 60, 35, 10, 45)
_POLL_S = 0.05


def run(quick: bool) -> list[Figure]:
    untracked, tracked, errors = [], [], []
    for seed in range(1 if quick else 3):
        sections = {"service": {"poll_interval_s": _POLL_S}}
        config = simulated_config(sections, seed=2000 + seed, time_scale=0)
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalDaemon(Path(folder), config) as daemon,
            daemon.client() as client,
        ):
            fits = learn_drift(client)["models"]
            errors += [fit["model"]["cross_validated_error"] / fit["tolerance"] for fit in fits]
            untracked += worst_of_a_night(client, tracking=False).values()
            tracked += worst_of_a_night(client, tracking=True).values()
    return [
        Figure("night: largest cross-validated error", max(errors), "tol."),
        Figure(
            "night: untracked, the alignment that drifts least", min(untracked), "tol.", None, 3
        ),
        Figure("night: tracked, the worst moment of any alignment", max(tracked), "tol.", 1),
    ]


def learn_drift(client: Client) -> dict[str, Any]:
    """Align a dozen times as the first night cools and the telescope slews, then fit."""
    for index, zenith_deg in enumerate(_TRAINING_ZENITHS_DEG):
        _set_weather(client, 0, index / (len(_TRAINING_ZENITHS_DEG) - 1), zenith_deg)
        _align(client)
    return client.request("fit_drift")


def worst_of_a_night(client: Client, tracking: bool) -> dict[str, float]:
    """Align at dusk on the second night. Returns each largest true residual, in tolerances."""
    _set_weather(client, 1, 0, 0)
    _align(client)
    client.request("track", {"on": tracking})
    described = client.request("describe")["sequences"]
    worst = dict.fromkeys(described["all"]["runs"], 0.0)
    for fraction in np.linspace(0, 1, 21).tolist():
        _set_weather(client, 1, fraction, _MAX_ZENITH_DEG * abs(math.sin(1.5 * math.pi * fraction)))
        truth = _once_settled(client) if tracking else client.request("simulate")
        for name in worst:
            residual = math.hypot(*truth["misalignment"][name])
            worst[name] = max(worst[name], residual / described[name]["tolerance"])
    return worst


def _set_weather(client: Client, night: int, fraction: float, zenith_deg: float) -> None:
    weather = {
        "temperature_c": _DUSK_C + fraction * (_DAWN_C - _DUSK_C),
        "zenith_angle_deg": zenith_deg,
        "elapsed_h": 24 * night + fraction * _NIGHT_H,
    }
    client.request("simulate", {"request": weather})


def _align(client: Client) -> None:
    ended = client.wait(client.run("all"))
    if ended["state"] != "succeeded":
        raise RuntimeError(ended["error"])


def _once_settled(client: Client) -> dict[str, Any]:
    """The truth, once the daemon has read the new weather and has stopped moving."""
    truth = client.request("simulate")
    while client.request("snapshot")["devices"]["temperature"]["value"] != truth["temperature_c"]:
        time.sleep(_POLL_S / 5)
    moves = None
    while truth["moves"] != moves:
        moves = truth["moves"]
        time.sleep(3 * _POLL_S)
        truth = client.request("simulate")
    return truth


if __name__ == "__main__":
    report(run)
