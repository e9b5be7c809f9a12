"""Format 2 of the archive opens whole, with version 1 of the two files beside it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

STORED = Path(__file__).with_name("format-2")


def test_a_daemon_starts_on_it_and_knows_all_that_it_knew(unstarted):
    shutil.copytree(STORED, unstarted.state_dir)
    with closing(sqlite3.connect(unstarted.state_dir / "archive.sqlite")) as database:
        database.executescript((STORED / "archive.sql").read_text())
    daemon = unstarted.start(alignment={"all": ["telescope-pupil"]})
    waited, aligned = daemon.ask("history")["runs"]
    assert (waited["error"]["code"], aligned["state"]) == ("device_fault", "succeeded")
    assert len(daemon.ask("get_run", run_id=waited["run_id"])["steps"]) == waited["step_count"] > 0
    assert len(daemon.ask("set_points")["set_points"]) == 10
    assert len(daemon.ask("drift_models")["models"]) == 1
    # This simulated bench is a new one, so its axes are not where the last daemon left them.
    row = daemon.row("telescope-pupil")
    assert (row["run_id"], "jumped unbidden" in row["why"]) == (aligned["run_id"], True)
    assert daemon.daemon._archive.bench_file.record.lease.owner == "tester"
