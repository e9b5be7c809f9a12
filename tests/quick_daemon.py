"""A daemon on a thread of the test's own process, with the simulator's mechanisms.

Its optics are stand-ins: a frame's first row holds the true misalignments. A run takes
milliseconds, and a test can act on the bench in the middle of any driver call.
"""

import json
import math
import shutil
import sqlite3
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpialign_hardware.sim import drivers as sim
from gpialignd.alignment.recipes.base import Reading
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.client import Client
from gpialignd.config.loading import load_config
from gpialignd.config.schema import Config
from gpialignd.devices.interfaces import Frame
from gpialignd.service.daemon import Daemon
from tests import support

NIGHT = (0, 0), (10, 50), (2, 40), (8, 10), (4, 20), (6, 60), (1, 25), (9, 30), (8, 35)
_ALIGNMENTS = ("telescope-pupil", "ao-wfs", "apodizer", "lyot", "star", "ifs-pointing")
_SIGMA = 0.0005
_FOR_TESTS = {
    "service": {
        "poll_interval_s": 0.03,
        "command_endpoint": "tcp://127.0.0.1:*",
        "telemetry_endpoint": "tcp://127.0.0.1:*",
    },
    "backends": {"sim": {"time_scale": 0}},
    "alignment": {"all": ["telescope-pupil", "apodizer"]},
}


def merged(base, changes):
    return base | {
        key: merged(base[key], it)
        if isinstance(it, dict) and isinstance(base.get(key), dict)
        else it
        for key, it in changes.items()
    }


@cache
def _base():
    config = merged(load_config().model_dump(mode="json"), _FOR_TESTS)
    for sequence in config["alignment"]["sequences"].values():
        sequence["frames"] = sequence["max_frames"] = 1
        sequence["unmasked"] = {}
    for device in config["devices"].values():
        device["timeout_s"] = 60
    return config


def _analyse(alignment, frames, layout):
    image = frames["flood" if alignment == "ifs-pointing" else "unpoked"]
    return Reading(tuple(image[0, 2 * _ALIGNMENTS.index(alignment) :][:2].tolist()), _SIGMA, {})


class QuickDaemon:
    def __init__(self, folder, monkeypatch):
        self.config = _base()
        self.calls = []
        """The part, method and arguments of every driver command, as it began."""
        self._folder = folder
        self._hooks = []
        self._releases = []
        self._noise = np.random.default_rng(0)
        self._last_frames = {}
        self._lives = 0
        self._running = []
        for name, recipe in RECIPES.items():
            monkeypatch.setitem(
                RECIPES, name, replace(recipe, analyse=partial(_analyse, recipe.aligns))
            )
        monkeypatch.setattr(sim.SimCamera, "expose", lambda camera, _: self._expose(camera))
        for driver, methods in {
            sim.SimCamera: ["expose"],
            sim.SimAxis: ["position", "move"],
            sim.SimSelector: ["selected", "select"],
            sim.SimDeformableMirror: ["write", "read"],
            sim.SimGauge: ["read"],
        }.items():
            for method in methods:
                monkeypatch.setattr(driver, method, self._hooked(method, getattr(driver, method)))

    @property
    def state_dir(self):
        return self._folder / str(self._lives) / "state"

    def start(self, **changes):
        """These changes to the configuration last through later restarts."""
        self.config = merged(self.config, changes)
        memory = {"backends": {"sim": {"memory_file": str(self.state_dir.with_name("bench"))}}}
        config = Config.model_validate(merged(self.config, memory))
        self.state_dir.mkdir(parents=True, exist_ok=True)
        (announced := self.state_dir / "endpoints.json").unlink(missing_ok=True)
        with ExitStack() as on_failure:
            self.daemon = daemon = Daemon(config, self.state_dir, on_failure)
            resources = on_failure.pop_all()

        def serve():
            with resources:
                daemon.serve()

        (thread := threading.Thread(target=serve, daemon=True)).start()
        support.until(announced.exists)
        self.endpoint = json.loads(announced.read_text())["command_endpoint"]
        self.client = Client(self.endpoint, name="tester", timeout_s=20)
        self._running.append((daemon, thread, self.client))
        return self

    def start_from(self, folder, **changes):
        """Carry on from the folder of a daemon that has stopped, less its frames."""
        ignore = shutil.ignore_patterns("frames", "reserve")
        shutil.copytree(folder, self._folder, dirs_exist_ok=True, ignore=ignore)
        return self.start(**changes)

    def stop(self):
        daemon, thread, client = self._running.pop()
        daemon.request_stop()
        thread.join(70)
        client.close()

    def restart(self, **changes):
        self.stop()
        return self.start(**changes)

    def kill(self):
        """Carry on from a copy of all that is on the disk now. Call it while nothing is moving."""
        self.daemon._archive.database.flush()
        self._lives += 1
        copy = partial(shutil.copytree, ignore=shutil.ignore_patterns("reserve", "*-shm", "*.part"))
        copy(self._folder / str(self._lives - 1), self.state_dir.parent)
        return self

    def close(self):
        self._hooks.clear()
        for release in self._releases:
            release.set()
        while self._running:
            self.stop()

    def before(self, part, method, action, skip=0):
        """Do something in the device's thread, as one of its next calls begins."""
        self._hooks.append([part, method, action, skip])

    def hold(self, part, method, skip=0):
        """Make one call wait, whatever interrupts it, until the result's ``wake`` is called."""
        held = _Held()
        self._releases.append(held.released)
        self.before(part, method, held.wait, skip)
        return held

    def during(self, part, method, skip=0, **request):
        """Change the simulated world as a call begins."""
        self.before(part, method, lambda bench: bench.control(request), skip)

    @contextmanager
    def database_locked(self):
        self.daemon._archive.database.flush()
        path = self.state_dir / "archive.sqlite"
        with closing(sqlite3.connect(path, timeout=10, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            yield

    def ask(self, command, /, **args):
        return self.client.request(command, args)

    def send(self, command, **args):
        return self.ask(command, **args)["run_id"]

    def do(self, command, **args):
        return support.do(self.client, command, **args)

    def refusal(self, command, **args):
        return support.refusal(self.client, command, **args)

    def align(self, sequence="all", **args):
        run = self.do("run", sequence=sequence, **args)
        assert run["state"] == "succeeded", run["error"]
        return run

    def simulate(self, **request):
        return support.simulate(self.client, **request)

    def truth(self, alignment):
        return math.hypot(*self.simulate()["misalignment"][alignment])

    def status(self):
        return self.client.status()

    def warnings(self):
        return " | ".join(self.ask("health")["reasons"])

    def polled(self):
        """Wait until one whole idle poll has begun and ended."""
        for _ in range(2):
            began = threading.Event()
            self.before("zenith_angle", "read", lambda _, began=began: began.set())
            assert began.wait(30)
        self.ask("health")  # Any reply brings the front's copy of the status up to date.

    def row(self, alignment):
        return next(it for it in self.ask("snapshot")["alignments"] if it["name"] == alignment)

    def state_of(self, alignment):
        self.polled()
        return self.row(alignment)["state"]

    def learn_drift(self):
        for celsius, degrees in NIGHT:
            self.simulate(temperature_c=celsius, zenith_angle_deg=degrees)
            self.align()
        return self.ask("fit_drift")

    def _hooked(self, method, original):
        def call(driver, *args):
            if method in ("move", "select", "write"):
                self.calls.append((driver._part, method, *args))
            for hook in [it for it in self._hooks if it[:2] == [driver._part, method]]:
                hook[3] -= 1
                if hook[3] < 0:
                    self._hooks = [it for it in self._hooks if it is not hook]
                    hook[2](driver._bench)
            return original(driver, *args)

        return call

    def _expose(self, camera):
        camera._admit()
        bench, part, started_s = camera._bench, camera._part, time.monotonic()
        image = self._noise.normal(0, _SIGMA, (16, 16))
        if part in bench.scene(part).lit:
            truth = bench.control({})["misalignment"]
            image[8:] += 1
            image[0, :12] += [value for name in _ALIGNMENTS for value in truth[name]]
        image = image[:, :-1] if bench.faults.has(part, "cropped") else image
        frame = Frame(np.stack([image, image]) if part == "ao_wfs" else image, started_s)
        if bench.faults.has(part, "frozen"):
            return replace(self._last_frames.setdefault(part, frame), started_s=started_s)
        if bench.faults.has(part, "stale"):
            return self._last_frames.setdefault(part, frame)
        self._last_frames[part] = frame
        return frame


class _Held:
    def __init__(self):
        self.released, self._entered = threading.Event(), threading.Event()

    def wait(self, bench):
        self._entered.set()
        self.released.wait()

    def reached(self):
        assert self._entered.wait(30), "the call was never made"

    def wake(self):
        self.released.set()
