"""Learn the drift on one simulated night, then track another open loop, judged at every moment.

The simulator keeps the worst misalignment over every change of its state, so the instant after
the weather changes counts, and so does each leg of each move.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config
from gpialignd.client import Client

_DUSK_C, _DAWN_C = 10.0, 0.0
_SWING_C, _SWING_PERIOD_H = 0.3, 3.0
_NIGHT_H, _DAY_H = 10.0, 24.0
_TRAINING_ZENITHS_DEG = (0, 30, 60, 40, 15, 0, 25, 50, 60, 35, 10, 45)
_TARGETS_DEG = ((0, 25), (55, 30), (10, 35), (50, 22), (35, 60))
"""The zenith angles at which each star is taken up and left. They share the night equally."""
_SLEW_DEG_PER_H = 0.75 * 3600
_POLL_S = 0.02
_PATIENCE_S = 30.0
_MARK_C = 1e-6


class Pace(NamedTuple):
    """The most that passes between two polls. More would look like a gauge's false reading."""

    step_h: float
    slew_step_deg: float


FINE = Pace(step_h=1 / 60, slew_step_deg=0.75)
"""In a slew, this is what a daemon that polls each second would see."""
COARSE = Pace(step_h=0.25, slew_step_deg=4.5)


class Verdict(NamedTuple):
    worst: float
    """The largest true residual, in tolerances."""
    share_inside: float
    """Of the night's time. A step counts only if no moment of it was out of tolerance."""


def run(quick: bool) -> list[Figure]:
    pace, untracked, tracked, errors = COARSE if quick else FINE, [], [], []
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
            untracked.append(judge_a_night(client, False, pace))
            tracked.append(judge_a_night(client, True, pace))
    least = min(verdict.worst for night in untracked for verdict in night.values())
    figures = [
        Figure("largest cross-validated error, in tolerances", max(errors), ""),
        Figure("smallest untracked worst moment, in tolerances", least, "", at_least=3),
    ]
    for name in tracked[0]:
        for how, nights in (("tracked", tracked), ("untracked", untracked)):
            worst, shares = zip(*(night[name] for night in nights), strict=True)
            figures += [
                Figure(f"`{name}`", max(worst), "", column=f"{how}: worst moment"),
                Figure(f"`{name}`", 100 * np.mean(shares), "%", column=f"{how}: inside tolerance"),
            ]
    return figures


def learn_drift(client: Client) -> dict[str, Any]:
    """Align a dozen times as the first night cools and the telescope slews, then fit."""
    hours = np.linspace(0, _NIGHT_H, len(_TRAINING_ZENITHS_DEG)).tolist()
    for hour, zenith_deg in zip(hours, _TRAINING_ZENITHS_DEG, strict=True):
        _simulate(client, **_weather(0, hour, zenith_deg))
        _align(client)
    return client.request("fit_drift")


def worst_of_a_night(client: Client, tracking: bool) -> dict[str, float]:
    """A quick night. Returns each largest true residual, in tolerances."""
    return {name: each.worst for name, each in judge_a_night(client, tracking, COARSE).items()}


def judge_a_night(client: Client, tracking: bool, pace: Pace) -> dict[str, Verdict]:
    """Align at dusk on the second night, and never again."""
    # Every such night follows the same dawn and the same day's warming.
    _simulate(client, elapsed_h=_NIGHT_H)
    _simulate(client, temperature_c=_DAWN_C)
    _simulate(client, **_weather(1, 0, _TARGETS_DEG[0][0]))
    _align(client)
    client.request("track", {"on": tracking})
    described = client.request("describe")["sequences"]
    names = described["all"]["runs"]
    _simulate(client, worst="forget")
    hours, residuals = [0.0], []
    for hour, zenith_deg in pointings(pace):
        weather = _weather(1, hour, zenith_deg)
        _simulate(client, **weather)
        if tracking:
            _allow_a_poll(client, weather)
        worst = _simulate(client, worst="forget")["worst_misalignment"]
        hours.append(hour)
        residuals.append([worst[name] / described[name]["tolerance"] for name in names])
    return {
        name: Verdict(float(each.max()), float(np.average(each <= 1, weights=np.diff(hours))))
        for name, each in zip(names, np.transpose(residuals), strict=True)
    }


def pointings(pace: Pace) -> Iterator[tuple[float, float]]:
    """The hour after dusk and the zenith angle, at each step of the night."""
    now = np.array([0.0, _TARGETS_DEG[0][0]])
    for number, (first_deg, last_deg) in enumerate(_TARGETS_DEG, start=1):
        slew_deg = abs(first_deg - now[1])
        arrival = np.array([now[0] + slew_deg / _SLEW_DEG_PER_H, first_deg])
        end = np.array([_NIGHT_H * number / len(_TARGETS_DEG), last_deg])
        for start, stop, steps in (
            (now, arrival, slew_deg / pace.slew_step_deg),
            (arrival, end, (end[0] - arrival[0]) / pace.step_h),
        ):
            yield from map(tuple, np.linspace(start, stop, math.ceil(steps) + 1)[1:].tolist())
        now = end


def air_c(hour: float) -> float:
    swing_c = _SWING_C * math.sin(math.tau * hour / _SWING_PERIOD_H)
    return _DUSK_C + (_DAWN_C - _DUSK_C) * hour / _NIGHT_H + swing_c


def _weather(night: int, hour: float, zenith_deg: float) -> dict[str, float]:
    return {
        "temperature_c": air_c(hour),
        "zenith_angle_deg": zenith_deg,
        "elapsed_h": _DAY_H * night + hour,
    }


def _allow_a_poll(client: Client, weather: dict[str, float]) -> None:
    """Keeps simulated time in step with the daemon's polls, however busy the machine is.

    A mark on the temperature shows when the daemon has come back to the gauge. Whether it has
    finished moving is not asked.
    """
    _until_read(client, weather["temperature_c"])
    marked = weather | {"temperature_c": weather["temperature_c"] + _MARK_C}
    _simulate(client, **marked)
    _until_read(client, marked["temperature_c"])


def _until_read(client: Client, temperature_c: float) -> None:
    end_s = time.monotonic() + _PATIENCE_S
    while client.request("snapshot")["devices"]["temperature"]["value"] != temperature_c:
        if time.monotonic() > end_s:
            raise TimeoutError(f"the daemon stopped reading its gauges: {client.status()}")
        time.sleep(_POLL_S / 4)


def _simulate(client: Client, **request: Any) -> dict[str, Any]:
    return client.request("simulate", {"request": request})


def _align(client: Client) -> None:
    ended = client.wait(client.run("all"))
    if ended["state"] != "succeeded":
        raise RuntimeError(ended["error"])


if __name__ == "__main__":
    report(run)
