"""Everything that the daemon remembers, in one folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpialignd.archive.database import Database
from gpialignd.archive.frames import FrameStore
from gpialignd.archive.requests import Requests
from gpialignd.archive.runs import Runs
from gpialignd.archive.set_points import SetPoints
from gpialignd.archive.shelf import Shelf
from gpialignd.errors import BadInput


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
        self.database = Database(folder / "archive.sqlite")
        self.about = Shelf(self.database, "about")
        self._check_origin(folder, simulated)
        self.runs = Runs(self.database, configuration)
        self.requests = Requests(self.database)
        self.set_points = SetPoints(self.database)
        self.responses = Shelf(self.database, "responses")
        self.drift_models = Shelf(self.database, "drift_models")
        self.latest_alignments = Shelf(self.database, "latest_alignments")
        self.frames = FrameStore(folder / "frames", max_frames_mb * 1e6)
        self._max_runs = max_runs

    @property
    def troubles(self) -> list[str]:
        return [trouble for trouble in (self.database.trouble, self.frames.trouble) if trouble]

    def tidy(self) -> None:
        self.database.recover()
        if not self.database.trouble:
            for run_id in self.runs.prune(self._max_runs):
                self.frames.delete(run_id)

    def _check_origin(self, folder: Path, simulated: bool) -> None:
        """A simulator's set points and responses must never steer a real mirror."""
        if self.about.get("simulated") not in (None, simulated):
            self.database.close()
            was, now = ("real", "simulated") if simulated else ("simulated", "real")
            raise BadInput(f"{folder} belongs to a {was} bench; give this {now} one its own")
        self.about.put("simulated", simulated)
