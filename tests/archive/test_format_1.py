"""What was stored in format 1 opens whole: the archive, its frames and its configuration."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.forked_daemon import ForkedDaemon
from tests.support import do

STORED = Path(__file__).with_name("format-1")


def unpack(state_dir, *edits):
    """Returns the configuration. Only the newest of its 13 set points still has its run."""
    shutil.copytree(STORED / "frames", state_dir / "frames")
    with closing(sqlite3.connect(state_dir / "archive.sqlite")) as database:
        database.executescript((STORED / "archive.sql").read_text())
        query = "SELECT record FROM documents WHERE shelf = 'configurations'"
        (config,) = database.execute(query).fetchone()
        database.executescript(";".join(edits))
    return json.loads(config)


def with_another_configuration(key, value):
    return (
        f"INSERT INTO documents SELECT shelf, 'another', json_set(record, '$.{key}', '{value}') "
        "FROM documents WHERE shelf = 'configurations'"
    )


def start_on_it(daemon, *edits, **changes):
    config = unpack(daemon.state_dir, *edits)
    return daemon.start(**{key: config[key] for key in ("devices", "alignment")}).restart(**changes)


def test_a_daemon_starts_on_it_and_can_use_all_of_it(tmp_path):
    config = unpack(tmp_path / "state")
    with ForkedDaemon(tmp_path, config) as daemon, daemon.client() as client:
        (run,) = client.request("history")["runs"]
        assert (run["requester"], run["state"]) == ("sequencer", "succeeded")
        assert client.request("replay", {"run_id": run["run_id"]})["steps"][0]["difference"] < 0.01
        assert len(client.request("set_points")["set_points"]) == 13
        assert client.request("snapshot")["alignments"][0]["run_id"] == run["run_id"]
        assert do(client, "apply_set_points")["state"] == "succeeded"
        assert client.request("track", {"on": True})["sequences"] == ["telescope-pupil"]
        assert client.request("fit_drift")["models"][0]["model"]["points"] == 13


def test_its_numbers_do_not_apply_in_other_units(unstarted):
    daemon = start_on_it(unstarted, devices={"input_fold_tip": {"unit": "deg"}})
    assert daemon.refusal("apply_set_points").code == "stale_set_point"
    assert daemon.refusal("track", on=True).code == "no_model"
    assert "input_fold_tip.unit" in daemon.row("telescope-pupil")["why"]


@pytest.mark.parametrize(("key", "holds"), [("timeout_s", True), ("unit", False)])
def test_a_set_point_without_its_run_holds_if_all_the_configurations_agree(unstarted, key, holds):
    daemon = start_on_it(unstarted, with_another_configuration(f"devices.input_fold_tip.{key}", 5))
    assert daemon.ask("set_points")["stale"] == {}
    daemon.ask("roll_back", corrector="input_fold")
    assert (daemon.ask("set_points")["stale"] == {}) == holds


def test_a_park_and_a_failure_are_kept(unstarted):
    daemon = start_on_it(
        unstarted,
        "INSERT INTO documents VALUES ('about', 'parked', 'true')",
        "UPDATE documents SET record = json_set(record, '$.state', 'failed', '$.error', "
        """json('{"code": "no_light", "message": "dark"}')) WHERE shelf = 'latest_alignments'""",
    )
    assert (daemon.status()["state"], daemon.row("telescope-pupil")["state"]) == (
        "parked",
        "failed",
    )
