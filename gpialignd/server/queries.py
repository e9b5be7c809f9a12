"""Commands that read the archive. They run on threads of their own, away from the server's."""

import base64
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from gpialignd.alignment.control.open_loop import check_set_point
from gpialignd.alignment.results import FrameStep
from gpialignd.archive.runs import Run
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.wire import pack_image
from gpialignd.server.later import Later
from gpialignd.server.replay import replay
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.job_queue import JobQueue
from gpialignd.supervisor.plan import Result


class Queries:
    """Each public method that takes a command is named after it."""

    def __init__(self, daemon: DaemonContext, queue: JobQueue) -> None:
        self._bench = daemon.bench
        self._archive = daemon.archive
        self._queue = queue
        self._reader = ThreadPoolExecutor(1, "archive reader")
        self._replayer = ThreadPoolExecutor(1, "replay")
        self._closing = threading.Event()

    def wait(self, command: commands.Wait) -> Later:
        if job := self._queue.find(command.run_id):
            return Later(job.ended, command.timeout_s, lambda: job.run)
        return self._later(lambda: self._archive.runs.get(command.run_id))

    def get_run(self, command: commands.GetRun) -> Later:
        def read() -> Result:
            runs, run = self._archive.runs, self._run(command.run_id)
            result = run.model_dump() | {"steps": runs.steps(run.run_id, command.after_step)}
            if command.with_configuration:
                result["configuration"] = self._archive.configuration_of(run.run_id)
            return result

        return self._later(read)

    def get_frames(self, command: commands.GetFrames) -> Later:
        def read() -> Result:
            run = self._run(command.run_id)
            frames = self._archive.frames.load(run.run_id, command.step)
            step = next(iter(self._archive.runs.steps(run.run_id, command.step - 1)), None)
            overlays = step.overlays or {} if isinstance(step, FrameStep) else {}
            views = {
                view: pack_image(image) | {"overlay": overlays.get(view, [])}
                for view, image in frames.views().items()
            }
            sensor, time = (step.sensor, step.time) if isinstance(step, FrameStep) else (None, None)
            return {"sensor": sensor, "time": time, "views": views}

        return self._later(read)

    def get_frame_file(self, command: commands.GetFrameFile) -> Later:
        def read() -> Result:
            content = self._archive.frames.file(self._run(command.run_id).run_id, command.step)
            return {"base64": base64.b64encode(content).decode()}

        return self._later(read)

    def history(self, command: commands.History) -> Later:
        def read() -> Result:
            fields = command.model_dump(exclude={"limit", "before", "day"}, exclude_none=True)
            fields |= {"submitted_at": command.day} if command.day else {}
            page = self._archive.runs.page(command.limit + 1, command.before, **fields)
            in_memory = self._queue.runs()
            runs = [in_memory.get(run.run_id, run.json) for run in page[: command.limit]]
            return {"runs": runs, "next": page[-2].run_id if len(page) > len(runs) else None}

        return self._later(read)

    def set_points(self, command: commands.ListSetPoints) -> Later:
        mode, stored = self._queue.mode_of(command, self._bench), self._archive.set_points

        def read() -> Result:
            current = {name: stored.current(mode, name) for name in self._bench.settings.correctors}
            stale = {}
            for point in filter(None, current.values()):
                try:
                    check_set_point(point, self._bench.now())
                except Refused as refusal:
                    stale[point.corrector] = str(refusal)
            points = stored.history(mode, command.limit)
            return {"mode": mode, "current": current, "stale": stale, "set_points": points}

        return self._later(read)

    def replay(self, command: commands.Replay) -> Later:
        return Later(self._replayer.submit(replay, self._archive, command.run_id, self._closing))

    def once_found(self, run_id: str, result: Result) -> Later:
        """This result, unless the archive has no such run."""

        def read() -> Result:
            self._run(run_id)
            return result

        return self._later(read)

    def close(self) -> None:
        self._closing.set()
        for pool in (self._reader, self._replayer):
            pool.shutdown(wait=False, cancel_futures=True)

    def _later(self, read: Callable[[], Result]) -> Later:
        return Later(self._reader.submit(read))

    def _run(self, run_id: str) -> Run:
        job = self._queue.find(run_id)
        return job.run if job else self._archive.runs.get(run_id)
