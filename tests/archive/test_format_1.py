"""What was stored in format 1 opens whole: the archive, its frames and its configuration."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from gpialignd.cli.local_daemon import LocalDaemon
from tests.support import do

STORED = Path(__file__).with_name("format-1")


def test_a_daemon_starts_on_it_and_can_use_all_of_it(tmp_path):
    shutil.copytree(STORED / "frames", tmp_path / "state" / "frames")
    with closing(sqlite3.connect(tmp_path / "state" / "archive.sqlite")) as database:
        database.executescript((STORED / "archive.sql").read_text())
        query = "SELECT record FROM documents WHERE shelf = 'configurations'"
        (config,) = database.execute(query).fetchone()
    with LocalDaemon(tmp_path, json.loads(config)) as daemon, daemon.client() as client:
        (run,) = client.request("history")["runs"]
        assert (run["requester"], run["state"]) == ("sequencer", "succeeded")
        assert client.request("replay", {"run_id": run["run_id"]})["steps"][0]["difference"] < 0.01
        assert len(client.request("set_points")["set_points"]) == 13
        assert client.request("snapshot")["alignments"][0]["run_id"] == run["run_id"]
        assert do(client, "apply_set_points")["state"] == "succeeded"
        assert client.request("track", {"on": True})["sequences"] == ["telescope-pupil"]
        assert client.request("fit_drift")["models"][0]["model"]["points"] == 13
