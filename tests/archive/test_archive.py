import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from gpialignd.alignment.recipe import Frames
from gpialignd.archive import database
from gpialignd.archive.archive import Archive
from gpialignd.errors import BadInput, GpialignError

STEP = {"step": 1, "time": "2026-01-01T00:00:00.000Z", "sensor": "caméra", "frames_averaged": 1}


@pytest.fixture
def open_archive(tmp_path):
    opened = []

    def open_archive(simulated=True, max_frames_mb=10, max_runs=100):
        limits = {"max_frames_mb": max_frames_mb, "max_runs": max_runs}
        opened.append(Archive(tmp_path, {"version": 1}, simulated=simulated, **limits))
        return opened[-1]

    yield open_archive
    for archive in opened:
        archive.database.close()


def save_run(archive, number, pixels=100):
    run_id = f"20260101-000000-{number:06}"
    archive.runs.save({"run_id": run_id, "state": "succeeded", "filler": "x" * 5000})
    archive.runs.save_step(run_id, STEP)
    return archive.frames.save(run_id, STEP, Frames({"unpoked": np.ones((pixels, pixels))}))


def test_frames_come_back_as_they_went_in(open_archive):
    archive, cube = open_archive(), np.random.default_rng(0).random((2, 5, 7), np.float32)
    cube[0, 0, 0] = np.nan
    assert archive.frames.save("a", STEP, Frames({"unpoked": cube}, (1.5, 1.6)))
    loaded = archive.frames.load("a", 1)
    np.testing.assert_array_equal(loaded["unpoked"], cube, strict=True)
    assert loaded.wavelengths_um == (1.5, 1.6)


def test_the_oldest_frames_make_way_across_restarts_and_their_runs_stay(open_archive, tmp_path):
    for number in range(8):
        archive = open_archive(max_frames_mb=0.2)
        assert save_run(archive, number)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.fits")) <= 0.2e6
    assert archive.frames.load("20260101-000000-000007", 1)["unpoked"].shape == (100, 100)
    assert archive.runs.get("20260101-000000-000000")["state"] == "succeeded"
    with pytest.raises(GpialignError, match="not kept"):
        archive.frames.load("20260101-000000-000000", 1)
    assert not save_run(archive, 9, pixels=300)
    assert "max_frames_mb" in archive.troubles[0]


def test_only_the_newest_runs_are_kept(open_archive, tmp_path):
    archive = open_archive(max_runs=3)
    for number in range(5):
        save_run(archive, number)
    archive.tidy()
    assert [run["run_id"] for run in archive.runs.page(9, None)] == [
        "20260101-000000-000004",
        "20260101-000000-000003",
        "20260101-000000-000002",
    ]
    assert archive.runs.steps("20260101-000000-000000") == []
    assert len(list((tmp_path / "frames").iterdir())) == 3


def test_writes_wait_out_a_full_disk_in_order(open_archive, tmp_path):
    archive = open_archive()
    archive.database.rows("PRAGMA max_page_count = 1")
    save_run(archive, 0)
    archive.runs.save({"run_id": "20260101-000000-000000", "state": "failed"})
    assert "full" in archive.database.trouble
    assert not archive.requests.remember("key", {})
    assert not (tmp_path / "reserve").exists()
    archive.database.rows("PRAGMA max_page_count = 100000")
    archive.tidy()
    assert archive.troubles == []
    assert open_archive().runs.get("20260101-000000-000000")["state"] == "failed"
    assert (tmp_path / "reserve").stat().st_size == database.RESERVE_BYTES


def test_frames_give_way_on_a_nearly_full_disk(open_archive, monkeypatch):
    archive, usage = open_archive(), shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1_000_000))
    assert not save_run(archive, 0)
    assert archive.troubles == ["frames are not being archived: the disk is nearly full"]


def test_a_real_bench_cannot_use_a_simulated_ones_memory(open_archive):
    open_archive(simulated=True)
    with pytest.raises(BadInput, match="belongs to a simulated bench"):
        open_archive(simulated=False)


def test_an_older_format_is_migrated_and_a_later_one_is_left_alone(open_archive, monkeypatch):
    save_run(open_archive(), 0)
    with monkeypatch.context() as later_release:
        later_release.setattr(
            database, "MIGRATIONS", (*database.MIGRATIONS, "CREATE TABLE new (x);")
        )
        migrated = open_archive()
        assert migrated.database.rows("SELECT * FROM new") == []
        assert migrated.runs.get("20260101-000000-000000")["state"] == "succeeded"
    with pytest.raises(BadInput, match="from a later release"):
        open_archive()


def test_a_damaged_archive_is_named_and_not_overwritten(open_archive, tmp_path):
    (tmp_path / "archive.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(BadInput, match=r"archive\.sqlite cannot be opened"):
        open_archive()
    assert (tmp_path / "archive.sqlite").read_bytes() == b"not a database" * 100


def test_a_reader_outside_the_daemon_does_not_hold_it_up(open_archive, tmp_path):
    archive = open_archive()
    with closing(sqlite3.connect(tmp_path / "archive.sqlite")) as outsider:
        outsider.execute("BEGIN")
        outsider.execute("SELECT * FROM runs").fetchall()
        save_run(archive, 0)
    assert archive.troubles == []
