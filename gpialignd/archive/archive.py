"""Everything that the daemon remembers, in one folder."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.alignment.validity.findings import Commissioned
from gpialignd.alignment.validity.response import StoredResponse
from gpialignd.archive.bench_file import BenchFile, BenchRecord
from gpialignd.archive.database import Database
from gpialignd.archive.documents import Documents
from gpialignd.archive.drift_fits import DriftFit
from gpialignd.archive.frames import FrameStore
from gpialignd.archive.opening import errors_named
from gpialignd.archive.requests import Requests
from gpialignd.archive.runs import Runs, UnknownRun
from gpialignd.archive.set_points import SetPoints
from gpialignd.archive.tables import to_json
from gpialignd.errors import BadInput

DATABASE_NAME = "archive.sqlite"


class Archive:
    def __init__(
        self,
        folder: Path,
        configuration: Mapping[str, Any],
        *,
        simulated: bool,
        max_frames_mb: float,
        max_runs: int,
    ) -> None:
        path, bench_path = folder / DATABASE_NAME, folder / "bench.json"
        self._loss = None
        if bench_path.exists() and not path.exists():
            self._loss = f"{path.name} was missing, so a new one was begun; restore any backup"
        self.database = database = Database(path)
        with ExitStack() as on_failure, errors_named(path):
            on_failure.callback(database.close)
            _check_origin(Documents(database, "about", bool), folder, simulated)
            self._dumps = Documents(database, "configurations", dict[str, Any])
            self.configurations = Configurations("", self._dumps.all)
            self.use(configuration)
            self.runs = Runs(database, self.configurations)
            self.requests = Requests(database)
            self.set_points = SetPoints(database)
            self.responses = Documents(database, "responses", StoredResponse)
            self.drift_fits = Documents(database, "drift_models", DriftFit)
            self.commissioned = Documents(database, "commissioned", Commissioned)
            self.bench_file = BenchFile(bench_path, Documents(database, "bench", BenchRecord))
            self.frames = FrameStore(folder / "frames", max_frames_mb * 1e6)
            on_failure.pop_all()
        self._max_runs = max_runs
        database.after_writing = self._prune

    @property
    def troubles(self) -> list[str]:
        troubles = self._loss, self.database.trouble, self.bench_file.trouble, self.frames.trouble
        return [trouble for trouble in troubles if trouble]

    def use(self, configuration: Mapping[str, Any]) -> None:
        """Make this the one in force, which runs and evidence will name."""
        text = to_json(configuration)
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        self._dumps[digest] = dump = json.loads(text)
        self.configurations.use(digest, dump)

    def configuration_of(self, run_id: str) -> dict[str, Any]:
        if (dump := self._dumps.get(self.runs.configuration_of(run_id))) is None:
            raise UnknownRun(run_id)
        return dump

    def _prune(self) -> None:
        for run_id in self.runs.prune(self._max_runs):
            self.frames.delete(run_id)


def _check_origin(about: Documents[bool], folder: Path, simulated: bool) -> None:
    """A simulator's set points and responses must never steer a real mirror."""
    if about.get("simulated") not in (None, simulated):
        was, now = ("real", "simulated") if simulated else ("simulated", "real")
        raise BadInput(f"{folder} belongs to a {was} bench; give this {now} one its own")
    about["simulated"] = simulated
