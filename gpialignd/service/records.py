"""Commands that read the archive. They run on threads of their own, away from the server's."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gpialignd.alignment.recipe import Layout
from gpialignd.alignment.recipes import RECIPES
from gpialignd.config.schema import Config
from gpialignd.errors import GpialignError, Refused
from gpialignd.protocol import commands
from gpialignd.protocol.wire import pack_image
from gpialignd.service.plan import Later, Result, mode_of
from gpialignd.service.runner import Runner
from gpialignd.service.station import Station


class Records:
    """Each public method that takes a command is named after it."""

    def __init__(self, station: Station, runner: Runner) -> None:
        self._station = station
        self._archive = station.archive
        self._runner = runner
        self._reader = ThreadPoolExecutor(1, "archive reader")
        self._replayer = ThreadPoolExecutor(1, "replay")
        self._closing = threading.Event()

    def wait(self, command: commands.Wait) -> Later:
        if job := self._runner.find(command.run_id):
            return Later(job.ended, command.timeout_s, lambda: job.record)
        return self._later(lambda: self._archive.runs.get(command.run_id))

    def get_run(self, command: commands.GetRun) -> Later:
        def read() -> Result:
            runs, job = self._archive.runs, self._runner.find(command.run_id)
            run = job.record if job else runs.get(command.run_id)
            run = run | {"steps": runs.steps(command.run_id, command.after_step)}
            if command.with_configuration:
                run["configuration"] = runs.configuration(command.run_id)
            return run

        return self._later(read)

    def get_frames(self, command: commands.GetFrames) -> Later:
        def read() -> Result:
            self._archive.runs.get(command.run_id)
            frames = self._archive.frames.load(command.run_id, command.step)
            step = next(iter(self._archive.runs.steps(command.run_id, command.step - 1)), {})
            views = {
                view: pack_image(image) | {"overlay": step.get("overlays", {}).get(view, [])}
                for view, image in frames.views().items()
            }
            return {"sensor": step.get("sensor"), "time": step.get("time"), "views": views}

        return self._later(read)

    def history(self, command: commands.History) -> Later:
        def read() -> Result:
            page = self._archive.runs.page(command.limit + 1, command.before)
            runs = [self._newest(run) for run in page[: command.limit]]
            return {"runs": runs, "next": runs[-1]["run_id"] if len(page) > len(runs) else None}

        return self._later(read)

    def set_points(self, command: commands.ListSetPoints) -> Later:
        mode, stored = mode_of(command, self._station), self._archive.set_points

        def read() -> Result:
            current = {
                name: stored.current(mode, name) for name in self._station.settings.correctors
            }
            return {
                "mode": mode,
                "current": current,
                "set_points": stored.history(mode, command.limit),
            }

        return self._later(read)

    def drift_models(self, command: commands.ListDriftModels) -> Result:
        mode = mode_of(command, self._station)
        return {"mode": mode, "models": self._runner.tracker.models(mode)}

    def replay(self, command: commands.Replay) -> Later:
        return Later(self._replayer.submit(self._replay, command.run_id))

    def close(self) -> None:
        self._closing.set()
        for pool in (self._reader, self._replayer):
            pool.shutdown(wait=False, cancel_futures=True)

    def _later(self, read: Callable[[], Result]) -> Later:
        return Later(self._reader.submit(read))

    def _newest(self, run: Result) -> Result:
        job = self._runner.find(run["run_id"])
        return job.record if job else run

    def _replay(self, run_id: str) -> Result:
        """With the run's own configuration, and this release's finders."""
        runs = self._archive.runs
        config = Config.model_validate(runs.configuration(run_id))
        mode = config.alignment.modes[runs.get(run_id)["mode"]]
        replayed = []
        for step in runs.steps(run_id):
            if self._closing.is_set():
                raise Refused("the daemon is stopping")
            if step["kind"] == "measure":
                layout = Layout(config.alignment.measurement(step["measurement"]), config.dm, mode)
                replayed.append(self._replay_step(run_id, step, layout))
        if all(each["replayed"].get("error", {}).get("code") == "no_frames" for each in replayed):
            raise GpialignError(f"run {run_id} has no frames to measure", code="no_frames")
        return {"run_id": run_id, "steps": replayed}

    def _replay_step(self, run_id: str, step: Result, layout: Layout) -> Result:
        again: dict[str, Any]
        try:
            frames = self._archive.frames.load(run_id, step["step"])
            again = RECIPES[step["measurement"]].analyse(frames, layout).as_dict()
        except GpialignError as error:
            again = {"error": error.as_dict()}
        recorded = {
            key: step[key] for key in ("offset", "residual", "sigma", "error") if key in step
        }
        both = "offset" in step and "offset" in again
        return {key: step[key] for key in ("step", "measurement", "purpose", "unit")} | {
            "recorded": recorded,
            "replayed": again,
            "difference": math.dist(step["offset"], again["offset"]) if both else None,
        }
