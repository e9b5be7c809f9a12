"""A daemon whose files are locked, lost, unwritable or restored from a backup."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from gpialignd.archive import bench_file
from gpialignd.errors import BadInput, Refused
from gpialignd.service.main import main as gpialignd
from tests.support import until


def run_ids(daemon):
    return [run["run_id"] for run in daemon.ask("history")["runs"]]


def command(daemon, *words):
    return gpialignd(["--state-dir", str(daemon.state_dir), *map(str, words)])


def test_an_outcome_outlives_a_kill_while_the_database_is_locked(quick):
    held = quick.hold("pupil_viewer", "expose")
    run_id = quick.send("run", sequence="apodizer")
    with quick.database_locked():
        held.wake()
        told = quick.client.wait(run_id)
        assert quick.refusal("move_axis", axis="apodizer_x", by=0.1).code == "archive_full"
        assert quick.ask("set_points")["set_points"][0]["run_id"] == run_id
        parked = quick.do("park")
        quick.kill()
    quick.start()
    assert (told["state"], quick.client.wait(run_id)) == ("succeeded", told)
    assert run_ids(quick) == [parked["run_id"], run_id]
    assert quick.ask("set_points")["current"]["apodizer_stage"]["run_id"] == run_id
    assert (quick.status()["state"], quick.state_of("apodizer")) == ("parked", "aligned")


def test_a_refused_request_is_not_remembered_as_done(quick):
    nudge = "move_axis", {"axis": "apodizer_x", "by": 0.1}
    with quick.database_locked(), pytest.raises(Exception, match="nothing moves"):
        quick.client.request(*nudge, request_id="again")
    assert "repeated" not in quick.client.request(*nudge, request_id="again")
    assert len(run_ids(quick)) == 1


def test_a_start_waits_for_the_database_only_if_outcomes_wait_for_it(quick):
    with quick.database_locked():
        quick.restart().do("flatten")
        quick.stop()
        with pytest.raises(Refused, match="outcomes wait"):
            quick.start()
    assert len(run_ids(quick.start())) == 1


def test_a_backup_made_while_running_is_restored_and_its_set_points_apply(quick, tmp_path, capsys):
    first = quick.align("apodizer")["run_id"]
    assert command(quick, "--backup", tmp_path / "copy") == 0
    assert command(quick, "--backup", tmp_path / "copy") == 2
    quick.do("move_axis", axis="apodizer_x", by=0.1)
    quick.kill()
    (quick.state_dir / "archive.sqlite").write_bytes(b"spoilt")
    assert command(quick, "--restore", tmp_path / "copy") == 0
    (aside,) = quick.state_dir.glob("replaced-*")
    assert (aside / "archive.sqlite").read_bytes() == b"spoilt"
    assert str(aside) in capsys.readouterr().err
    assert (run_ids(quick.start()), quick.state_of("apodizer")) == ([first], "stale")
    assert quick.do("apply_set_points")["state"] == "succeeded"
    assert quick.state_of("apodizer") == "aligned"


@pytest.mark.parametrize("content", [None, b"", b"not an archive" * 100])
def test_a_bad_backup_replaces_nothing(quick, tmp_path, capsys, content):
    run_id = quick.do("flatten")["run_id"]
    quick.stop()
    if content is not None:
        (tmp_path / "copy").write_bytes(content)
    assert command(quick, "--restore", tmp_path / "copy") == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert run_ids(quick.start()) == [run_id]


@pytest.mark.parametrize("log", ["empty", "held by a reader"])
def test_a_backup_copied_over_the_archive_after_a_kill_is_never_overridden(quick, tmp_path, log):
    first = quick.do("flatten")["run_id"]
    command(quick, "--backup", tmp_path / "copy")
    quick.do("flatten")
    until(lambda: not (quick.state_dir / "archive.sqlite-wal").stat().st_size)
    with closing(sqlite3.connect(quick.state_dir / "archive.sqlite")) as reader:
        if log != "empty":
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM runs").fetchall()
            quick.do("flatten")
        quick.kill()
    shutil.copy(tmp_path / "copy", quick.state_dir / "archive.sqlite")
    if log != "empty":
        with pytest.raises(BadInput, match="belongs to another copy"):
            quick.start()
        assert (quick.state_dir / "archive.sqlite").read_bytes() == (tmp_path / "copy").read_bytes()
        assert command(quick, "--restore", tmp_path / "copy") == 0
    assert run_ids(quick.start()) == [first]


def test_a_log_that_a_kill_left_is_read_with_its_own_archive(quick):
    with closing(sqlite3.connect(quick.state_dir / "archive.sqlite")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM runs").fetchall()
        made = [quick.do("flatten")["run_id"] for _ in range(3)]
        quick.kill()
    assert (quick.state_dir / "archive.sqlite-wal").stat().st_size
    assert run_ids(quick.start()) == made[::-1]


def test_a_missing_archive_is_begun_anew_with_a_warning(quick):
    quick.stop()
    (quick.state_dir / "archive.sqlite").unlink()
    assert "was missing" in quick.start().warnings()


def test_without_the_file_of_the_bench_its_results_are_doubted_and_the_rest_is_kept(quick):
    quick.align("apodizer")
    quick.do("park")
    quick.stop()
    (quick.state_dir / "bench.json").write_text("{")
    with pytest.raises(BadInput, match=r"bench\.json.*move it aside"):
        quick.start()
    (quick.state_dir / "bench.json").unlink()
    assert (quick.start().status()["state"], quick.state_of("apodizer")) == ("parked", "stale")
    quick.do("init")
    assert quick.do("apply_set_points")["state"] == "succeeded"


def test_a_file_that_could_not_be_kept_up_to_date_is_not_believed(quick, monkeypatch):
    def fail(path, content):
        raise OSError(28, "No space left on device")

    quick.align("apodizer")
    held = quick.hold("pupil_viewer", "expose")
    run_id = quick.send("run", sequence="apodizer", measure_only=True)
    held.reached()
    with monkeypatch.context() as full_disk, quick.database_locked():
        full_disk.setattr(bench_file, "replace_file", fail)
        quick.simulate(misalign={"seed": 5, "percent": 2})
        held.wake()
        quick.client.wait(run_id)
        assert "bench.json cannot be written" in str(quick.refusal("run", sequence="apodizer"))
        quick.kill()
    quick.start().do("put_back")
    assert quick.state_of("apodizer") == "stale"


def test_a_garbled_record_is_named_as_damage(quick):
    def garble(state):
        quick.stop()
        with closing(sqlite3.connect(quick.state_dir / "archive.sqlite")) as database, database:
            database.execute("UPDATE runs SET state = ?, record = '[]'", [state])

    quick.do("flatten")
    garble("succeeded")
    assert quick.start().refusal("history").code == "archive_damaged"
    assert "garbled" in quick.warnings()
    garble("running")
    with pytest.raises(BadInput, match="garbled"):
        quick.start()


def test_outcomes_do_not_follow_an_archive_that_is_moved_away(quick):
    quick.do("flatten")
    (path := quick.state_dir / "archive.sqlite").rename(moved := path.with_name("moved"))
    parked = quick.do("park")["run_id"]
    assert "moved or replaced" in quick.warnings()
    quick.stop()
    moved.rename(path)
    assert run_ids(quick.start())[0] == parked


@pytest.mark.parametrize("name", ["archive.sqlite", "bench.json", "waiting.json"])
def test_a_pipe_in_place_of_a_file_is_named(unstarted, name):
    unstarted.state_dir.mkdir(parents=True)
    os.mkfifo(unstarted.state_dir / name)
    with pytest.raises(BadInput, match=f"{name} cannot be opened.*not a file"):
        unstarted.start()
