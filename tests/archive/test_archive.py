import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.results import ExposeStep
from gpialignd.archive import disk, migrations, opening
from gpialignd.archive.archive import Archive
from gpialignd.archive.runs import Run
from gpialignd.errors import BadInput, GpialignError
from tests.support import until

STEP = ExposeStep(step=1, time="2026-01-01T00:00:00.000Z", sensor="caméra", frames_averaged=1)


@pytest.fixture
def open_archive(tmp_path):
    """Opening it again closes it first."""
    opened = []

    def open_archive(simulated=True, max_frames_mb=10, max_runs=100):
        if opened:
            opened.pop().database.close()
        limits = {"max_frames_mb": max_frames_mb, "max_runs": max_runs}
        opened.append(Archive(tmp_path, {"version": 1}, simulated=simulated, **limits))
        return opened[-1]

    yield open_archive
    for archive in opened:
        archive.database.close()


def run_id(number):
    return f"20260101-000000-{number:06}"


def a_run(number, state="succeeded"):
    about = dict.fromkeys(("command", "sequence", "mode", "requester", "submitted_at"), "x")
    return Run(run_id=run_id(number), state=state, args={"a": "x" * 5000}, simulated=True, **about)


def save_run(archive, number, pixels=100):
    stored = archive.frames.save(run_id(number), STEP, Frames({"unpoked": np.ones((pixels,) * 2)}))
    archive.runs.save(a_run(number))
    archive.runs.save_step(run_id(number), STEP)
    archive.database.flush()
    return stored


def test_frames_come_back_as_they_went_in(open_archive):
    archive, cube = open_archive(), np.random.default_rng(0).random((2, 5, 7), np.float32)
    cube[0, 0, 0] = np.nan
    assert archive.frames.save(run_id(0), STEP, Frames({"unpoked": cube}, (1.5, 1.6)))
    loaded = archive.frames.load(run_id(0), 1)
    np.testing.assert_array_equal(loaded["unpoked"], cube, strict=True)
    assert loaded.wavelengths_um == (1.5, 1.6)


def test_the_oldest_frames_make_way_across_restarts_and_their_runs_stay(open_archive, tmp_path):
    for number in range(8):
        archive = open_archive(max_frames_mb=0.2)
        assert save_run(archive, number)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.fits")) <= 0.2e6
    assert archive.frames.load(run_id(7), 1)["unpoked"].shape == (100, 100)
    assert archive.runs.get(run_id(0)).state == "succeeded"
    with pytest.raises(GpialignError, match="not kept"):
        archive.frames.load(run_id(0), 1)
    assert not save_run(archive, 9, pixels=300)
    assert "max_frames_mb" in archive.troubles[0]


def test_only_the_newest_runs_are_kept(open_archive, tmp_path):
    archive = open_archive(max_runs=3)
    for number in range(6):
        save_run(archive := open_archive(max_runs=3) if number == 4 else archive, number)
    newest = [run_id(number) for number in (5, 4, 3)]
    until(lambda: [run.run_id for run in archive.runs.page(9, None)] == newest)
    assert archive.runs.steps(run_id(0)) == []
    until(lambda: len(list((tmp_path / "frames").iterdir())) == 3)


def test_writes_wait_out_a_full_disk_and_can_be_read_meanwhile(open_archive, tmp_path):
    archive = open_archive()
    archive.database.flush()
    archive.database._connection.execute("PRAGMA max_page_count = 1")
    save_run(archive, 0)
    assert not archive.runs.save(a_run(0, "failed")).result()
    assert "full" in archive.database.trouble
    assert (archive.runs.get(run_id(0)).state, archive.runs.steps(run_id(0))) == ("failed", [STEP])
    assert not (tmp_path / "reserve").exists()
    archive.database._connection.execute("PRAGMA max_page_count = 100000")
    until(lambda: archive.troubles == [])
    assert open_archive().runs.get(run_id(0)).state == "failed"
    assert (tmp_path / "reserve").stat().st_size == disk.RESERVE_BYTES
    assert not (tmp_path / "waiting.json").exists()


def test_a_write_that_meets_damage_blocks_no_other_and_is_kept_for_later(open_archive):
    archive = open_archive()
    archive.database.flush()
    archive.database._connection.execute("ALTER TABLE steps RENAME TO lost")
    save_run(archive, 0)
    assert archive.runs.save(a_run(1)).result()
    assert [run.run_id for run in archive.runs.page(9, None)] == [run_id(1), run_id(0)]
    assert "damaged" in archive.troubles[0]
    archive.database._connection.execute("ALTER TABLE lost RENAME TO steps")
    archive = open_archive()
    assert (archive.runs.steps(run_id(0)), archive.troubles) == ([STEP], [])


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
        more = (*migrations.MIGRATIONS, lambda database: database.execute("CREATE TABLE new (x)"))
        later_release.setattr(opening, "MIGRATIONS", more)
        migrated = open_archive()
        assert migrated.database.rows("SELECT * FROM new") == []
        assert migrated.runs.get(run_id(0)).state == "succeeded"
    with pytest.raises(BadInput, match="from a later release"):
        open_archive()


@pytest.mark.parametrize("damage", ["text", "empty", "cut short", "runs", "set_points", "record"])
def test_a_damaged_archive_is_named_in_one_line_and_left_as_it_is(open_archive, tmp_path, damage):
    save_run(archive := open_archive(), 0)
    archive.database.close()
    path = tmp_path / "archive.sqlite"
    with closing(sqlite3.connect(path)) as database, database:
        pages = dict(database.execute("SELECT name, rootpage FROM sqlite_master"))
        if damage == "record":
            database.execute("INSERT INTO documents VALUES ('responses', 'a', '{\"rows\": [')")
    content = bytearray(path.read_bytes())
    if damage in pages:
        content[4096 * (pages[damage] - 1) : 4096 * pages[damage]] = bytes(4096)
    spoilt = {"text": b"not a database" * 100, "empty": b"", "cut short": content[:9000]}
    path.write_bytes(content := spoilt.get(damage, content))
    with pytest.raises(BadInput, match=r"^[^\n]*archive\.sqlite cannot be opened[^\n]*--restore"):
        open_archive()
    assert path.read_bytes() == content


def test_a_reader_outside_the_daemon_does_not_hold_it_up(open_archive, tmp_path):
    archive = open_archive()
    with closing(sqlite3.connect(tmp_path / "archive.sqlite")) as outsider:
        outsider.execute("BEGIN")
        outsider.execute("SELECT * FROM runs").fetchall()
        save_run(archive, 0)
    assert archive.troubles == []
