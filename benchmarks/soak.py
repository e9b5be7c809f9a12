"""A seeded campaign of sequences, most of them disturbed at a random moment, some while tracking.

The daemon's state is on a small tmpfs in a private mount namespace, so a full disk is a real one.
"""

import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.harness import Figure, report
from benchmarks.night import learn_drift
from benchmarks.soak_rows import RowJudge
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config
from gpialignd.client import Client
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError

PRIVATE_MOUNTS = ("unshare", "--map-root-user", "--mount")
_SEQUENCES = {
    "telescope-pupil": 6,
    "ao-wfs": 2,
    "apodizer": 5,
    "apodizer-howfs": 3,
    "lyot": 3,
    "star": 2,
    "all": 0.5,
}
"""With their weights: the quick ones come more often."""
_FAULTS = {
    "hang": ("dm", "camera", "axis", "selector"),
    "disconnect": ("dm", "camera", "axis", "selector"),
    **dict.fromkeys(("stale", "frozen", "dark"), ("camera",)),
    "stuck": ("axis", "selector"),
    **dict.fromkeys(("slipping", "reversed"), ("axis",)),
}
_KILLS = ("kill", "full disk, then kill")
_NEEDS_CALIBRATION = ("diverged", "hold_lost", "out_of_tolerance", "stuck_axis")
_CONFIG = load_config()
_POLL_S = 0.1
_WEATHER = (("temperature_c", 0.4, 10), ("zenith_angle_deg", 3, 60))
"""Each quantity, its step, and the top of its range."""
_WEATHER_STEPS = 8


class Campaign:
    def __init__(self, daemon: LocalDaemon, client: Client, seed: int) -> None:
        self.breaches: Counter[str] = Counter()
        self.tally: Counter[tuple[str, str]] = Counter()
        self.outcomes: dict[str, str] = {}
        self.peak_mb = 0.0
        self._daemon, self._client, self._rng = daemon, client, random.Random(seed)
        self._usual_s: dict[str, float] = {}
        self.rows = RowJudge(client)
        self._modelled = [fit["sequence"] for fit in learn_drift(client)["models"]]
        self._set_up = self._simulate()["selectors"]
        self._trend = [1, -1]
        self._filler = daemon.state_dir / "filler"
        self._stall_a_subscriber()

    def trial(self, disturbance: str) -> None:
        rng, client = self._rng, self._client
        (sequence,) = rng.choices(list(_SEQUENCES), list(_SEQUENCES.values()))
        mode, moment, choice = rng.choice(("H", "H", "Y", "K2")), rng.random(), rng.random()
        if disturbance == "track":
            sequence, mode = rng.choice(self._modelled), "H"
        # After a run in another mode, tracking would rightly take the mirrors back to those of H.
        if rng.random() < 2 / 3 and mode == "H":
            self._start_tracking()
        self.rows.knock(rng.randrange(10**6))
        started_s, run_id = time.monotonic(), client.run(sequence, mode=mode)
        client.wait(run_id, moment * self._usual_s.get(sequence, 0.3))
        self._disturb(disturbance, sequence, choice)
        run = client.wait(run_id, 300)
        if run["state"] == "succeeded":
            took_s = time.monotonic() - started_s
            self._usual_s[sequence] = min(took_s, 1.5 * self._usual_s.get(sequence, took_s))
        self._judge(run, disturbance)
        self.rows.judge(run, can_be_tracked=disturbance not in ("slipping", "reversed"))
        if disturbance == "track" and self._start_tracking():
            for _ in range(_WEATHER_STEPS):
                self._change_the_weather()
                self.rows.judge(run, can_be_tracked=True)
        self._recover(run, disturbance)

    def memory_mb(self, field: str) -> float:
        """Of the daemon and its front together."""
        pid = self._daemon.process.pid
        pids = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
        statuses = [Path(f"/proc/{each}/status").read_text() for each in pids]
        return sum(int(status.split(f"{field}:")[1].split()[0]) for status in statuses) / 1024

    def count_lost_runs(self) -> None:
        """After one last kill, the archive must agree with all that the client was told."""
        self._kill_and_restart()
        for run_id, state in self.outcomes.items():
            self.breaches["lost"] += self._client.wait(run_id, 0)["state"] != state

    def _disturb(self, disturbance: str, sequence: str, choice: float) -> None:
        if disturbance in _FAULTS:
            parts = _parts_in_use(sequence, _FAULTS[disturbance])
            self._simulate(fault={"part": parts[int(choice * len(parts))], "kind": disturbance})
        if disturbance == "abort":
            self._client.abort()
        if disturbance == "pause":
            self._pause_and_resume()
        if "full disk" in disturbance:
            with suppress(OSError), self._filler.open("wb", buffering=0) as filler:
                while filler.write(bytes(1 << 20)):
                    pass
        if disturbance in _KILLS:
            self._kill_and_restart()
            truth = self._simulate()
            time.sleep(0.2)
            self.breaches["resumed"] += self._simulate()["moves"] != truth["moves"]
            self.breaches["poked"] += truth["dm_peak_um"] > 0

    def _start_tracking(self) -> bool:
        try:
            self._client.request("track", {"on": True, "mode": "H"})
        except GpialignError:  # After a slip, say, there may be no set point to follow from.
            return False
        return True

    def _change_the_weather(self) -> None:
        """One small step, to and fro across the fitted range, and time for two polls."""
        truth, weather = self._simulate(), {}
        for index, (name, step, most) in enumerate(_WEATHER):
            if not 0 <= truth[name] + self._trend[index] * step <= most:
                self._trend[index] *= -1
            weather[name] = truth[name] + self._trend[index] * step
        self._simulate(**weather)
        time.sleep(2.5 * _POLL_S)

    def _pause_and_resume(self) -> None:
        with suppress(GpialignError):  # The run may end before it can pause.
            self._client.request("pause")
            while (state := self._client.status()["state"]) == "running":
                time.sleep(0.01)
            if state == "paused":
                self.tally["pause", "held"] += 1
                moves = self._simulate()["moves"]
                self._change_the_weather()
                truth = self._simulate()
                self.breaches["paused"] += truth["moves"] != moves or truth["dm_peak_um"] > 0
                self._client.request("resume")

    def _judge(self, run: dict[str, Any], disturbance: str) -> None:
        self.outcomes[run["run_id"]] = run["state"]
        self.tally[disturbance, run["state"]] += 1
        self.breaches["unended"] += run["finished_at"] is None
        self.breaches["internal"] += (run["error"] or {}).get("code") == "internal"
        if disturbance in _KILLS:
            self.breaches["resumed"] += run["state"] not in ("interrupted", "succeeded")
        truth = self._simulate(mode=run["mode"])
        for result in run["alignments"] if run["state"] == "succeeded" else ():
            residual = math.hypot(*truth["misalignment"][RECIPES[result["name"]].aligns])
            if residual > result["tolerance"]:
                self.breaches["false"] += 1
                print(f"  false success after {disturbance}: {result}; truly {truth}", flush=True)
        if not any(fault["part"] == "mems" for fault in truth["faults"]):
            self.breaches["poked"] += truth["dm_peak_um"] > 0
        self.breaches["hard limit"] = truth["limit_violations"]
        for axis, position in truth["axes"].items():
            low, high = _CONFIG.devices[axis].limits
            self.breaches["limit"] += not low <= position <= high
        if disturbance in ("none", "pause", "track") and run["error"]:
            self.breaches["undisturbed"] += 1
            print(f"  {disturbance}, {run['sequence']}: {run['error']['message']}", flush=True)

    def _recover(self, run: dict[str, Any], disturbance: str) -> None:
        """What an operator would do. The DM must go flat without their help."""
        self._filler.unlink(missing_ok=True)
        self._simulate(clear_faults=True)
        end_s = time.monotonic() + 10
        while self._client.status()["dm"]["poked"] and time.monotonic() < end_s:
            time.sleep(0.02)
        self.breaches["poked"] += self._simulate()["dm_peak_um"] > 0
        self._client.request("track", {"on": False})
        self._do("reset")
        self._do("put_back")
        self.breaches["stranded"] += self._simulate()["selectors"] != self._set_up
        self._do("park")
        self._do("init")
        for axis, position in self._simulate()["axes"].items():
            if abs(position) > (0.4 if axis.startswith("apodizer") else 5):
                self._do("move_axis", axis=axis, to=0)
        steps = self._client.request("get_run", {"run_id": run["run_id"]})["steps"]
        # A response that was measured on a faulty axis is wrong once the axis is mended.
        is_spoilt = disturbance in ("slipping", "reversed") and any(
            step["purpose"] == "calibration" for step in steps
        )
        if is_spoilt:
            print(
                f"  {run['sequence']} in {run['mode']} calibrated while {disturbance}", flush=True
            )
        if is_spoilt or (run["error"] or {}).get("code") in _NEEDS_CALIBRATION:
            self.rows.knock(0, percent=1)
            self._do("calibrate", sequence=run["sequence"], mode=run["mode"])

    def _kill_and_restart(self) -> None:
        self.peak_mb = max(self.peak_mb, self.memory_mb("VmHWM"))
        self._daemon.kill()
        self._daemon.start()
        self.subscriber.close()
        self._stall_a_subscriber()

    def _stall_a_subscriber(self) -> None:
        """It reads one message and no more. Until it first reads, it has asked for none."""
        self.subscriber = self._client.subscribe()
        if self.subscriber.receive(timeout_s=30) is None:
            raise TimeoutError("the daemon sends no telemetry")

    def _do(self, command: str, **args: Any) -> None:
        self._client.wait(self._client.request(command, args)["run_id"])

    def _simulate(self, **request: Any) -> dict[str, Any]:
        return self._client.request("simulate", {"request": request})


def run(quick: bool) -> list[Figure]:
    """Kills come in the first two fifths, so that the rest show one process's memory."""
    survivable = ["none", "none", "pause", "track", "abort", "full disk", *_FAULTS]
    everything = [*survivable, *_KILLS, *([] if quick else _KILLS)]
    seed = int(os.environ.get("SOAK_SEED", 0))
    early, late = (len(everything), 0) if quick else (200, 300)
    plan = [everything[n % len(everything)] for n in range(early)]
    plan += [survivable[n % len(survivable)] for n in range(late)]
    with tempfile.TemporaryDirectory() as name:
        daemon = LocalDaemon(Path(name), _config(Path(name), seed, quick))
        daemon.state_dir.mkdir()
        subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=200m", "soak", daemon.state_dir], check=True
        )
        try:
            with daemon, daemon.client("soak") as client:
                campaign, resident_mb = Campaign(daemon, client, seed), []
                for disturbance in plan:
                    campaign.trial(disturbance)
                    resident_mb.append(campaign.memory_mb("VmRSS"))
                campaign.count_lost_runs()
                campaign.subscriber.close()
        finally:
            subprocess.run(["umount", daemon.state_dir], check=True)
    for (disturbance, state), count in sorted(campaign.tally.items()):
        print(f"  {disturbance:22} {state:12} {count}")
    return _figures(campaign, resident_mb[early + late // 4 :])


def _figures(campaign: Campaign, warm_mb: list[float]) -> list[Figure]:
    names = {
        "false": "false successes",
        "undisturbed": "failures with no fault",
        "limit": "configured limits passed",
        "hard limit": "moves refused by the simulator",
        "paused": "moves or pokes while paused",
        "stranded": "set-ups that put_back did not restore",
        "poked": "DM left poked",
        "lost": "finished runs lost or changed",
        "resumed": "killed runs that went on",
        "unended": "runs that never ended",
        "internal": "internal errors",
    }
    succeeded = sum(state == "succeeded" for state in campaign.outcomes.values())
    figures = [
        Figure("sequences", len(campaign.outcomes), ""),
        Figure("of which succeeded", succeeded, ""),
        Figure("rows judged while aligned", campaign.rows.judged["aligned"], "", at_least=1),
        Figure("rows judged while tracked", campaign.rows.judged["tracked"], "", at_least=1),
        Figure("rows wrongly aligned or tracked", campaign.rows.wrong, "", at_most=0),
        *(Figure(f"{name}", campaign.breaches[key], "", 0) for key, name in names.items()),
        Figure("peak memory", campaign.peak_mb, "MB", at_most=400),
    ]
    if warm_mb:
        growth = 100 * (median(warm_mb[-25:]) / median(warm_mb[:25]) - 1)
        figures.append(Figure("memory growth after warm-up", growth, "%", at_most=10))
    return figures


def _config(folder: Path, seed: int, quick: bool) -> dict[str, Any]:
    devices: dict[str, dict[str, float]] = {name: {"timeout_s": 1.5} for name in _CONFIG.devices}
    for name, device in _CONFIG.devices.items():
        if device.kind == "axis":
            devices[name]["max_manual_move"] = 30
    sections = {
        "devices": devices,
        "service": {"poll_interval_s": _POLL_S},
        "archive": {"max_frames_mb": 120},
        "alignment": {"all": ["telescope-pupil"]} if quick else {},
    }
    return simulated_config(sections, seed=seed, time_scale=0.05, memory_file=str(folder / "bench"))


def _parts_in_use(sequence: str, kinds: tuple[str, ...]) -> list[str]:
    """With about as many entries for each kind."""
    settings = _CONFIG.alignment.sequences["lyot" if sequence == "all" else sequence]
    parts = {
        "dm": ["mems"] * 3,
        "camera": [settings.sensor] * 3,
        "axis": list(_CONFIG.alignment.correctors[settings.corrector].axes),
        "selector": list(settings.setup),
    }
    return [part for kind in kinds for part in parts[kind]]


if __name__ == "__main__":
    if "--private" not in sys.argv:
        again = [sys.executable, "-m", "benchmarks.soak", "--private", *sys.argv[1:]]
        os.execvp(PRIVATE_MOUNTS[0], [*PRIVATE_MOUNTS, *again])
    report(run, is_standard=sys.argv[1:] == ["--private"] and "SOAK_SEED" not in os.environ)
