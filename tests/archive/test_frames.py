import errno
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.results import ExposeStep
from gpialignd.archive.frames import FrameStore
from gpialignd.errors import GpialignError

STEP = ExposeStep(step=1, time="2026-01-01T00:00:00.000Z", sensor="camera", frames_averaged=1)
FRAMES = Frames({"unpoked": np.ones((10, 10))})
ROOM_FOR_TWO = 2 * 3 * 2880
RUNS = [f"20260101-00000{number}-4faab1" for number in range(6)]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "frames"


def put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(10 * ROOM_FOR_TWO))
    return path


def fill(folder, runs):
    store = FrameStore(folder, ROOM_FOR_TWO)
    assert all(store.save(run, STEP, FRAMES) for run in runs)
    return store


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def deny(monkeypatch, owner, function, where):
    """File modes would not stop a test that runs as root."""
    real = getattr(owner, function)

    def denied(path, *args, **kwargs):
        if Path(path).is_relative_to(where):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, *args, **kwargs)

    monkeypatch.setattr(owner, function, denied)


@pytest.mark.parametrize(
    "name",
    [
        "notes.txt",
        "2025-commissioning/0001.fits",
        f"{RUNS[0]}.copy/0001.fits",
        f"{RUNS[0]}/notes.txt",
        f"{RUNS[0]}/00001.fits",
        f"{RUNS[0]}/0001.fits.gz",
        f"{RUNS[0]}/0002.fits/0001.fits",
        "20250101-000000-4faab1",
    ],
)
def test_other_peoples_files_are_neither_deleted_nor_counted(folder, name):
    theirs = put(folder / name)
    fill(folder, RUNS[:1])
    store = fill(folder, RUNS[1:2])
    assert store.load(RUNS[0], 1)
    fill(folder, RUNS[2:]).delete(Path(name).parts[0])
    assert theirs.exists()
    assert not (folder / RUNS[0] / "0001.fits").exists()


def test_links_are_not_followed_or_deleted(folder, tmp_path):
    theirs = put(tmp_path / "kept" / "0001.fits")
    (folder / RUNS[0]).mkdir(parents=True)
    links = {
        folder / RUNS[0] / "0001.fits": theirs,
        folder / RUNS[0] / "0002.fits": tmp_path / "gone",
        folder / RUNS[1]: theirs.parent,
        folder / RUNS[2]: tmp_path / "gone",
    }
    for link, target in links.items():
        link.symlink_to(target)
    store = fill(folder, RUNS[3:])
    for run in RUNS:
        store.delete(run)
    assert theirs.exists()
    assert all(link.is_symlink() for link in links)
    assert store.trouble is None


def test_a_run_goes_with_its_half_written_files_and_its_folder(folder):
    put(folder / RUNS[0] / "0002.part")
    put(folder / RUNS[0] / "10000.fits")
    fill(folder, RUNS[1:2])
    assert names(folder) == RUNS[1:2]


@pytest.mark.parametrize("name", ["lost+found", RUNS[0]])
def test_an_unreadable_folder_is_passed_over(folder, monkeypatch, name):
    put(folder / name / "0001.fits")
    deny(monkeypatch, os, "scandir", folder / name)
    assert fill(folder, RUNS[1:]).trouble is None


@pytest.mark.parametrize("spoil", [Path.touch, lambda path: path.symlink_to("unmounted")])
def test_without_its_folder_it_says_so_and_takes_stock_once_that_is_back(folder, tmp_path, spoil):
    fill(tmp_path / "disk", RUNS[:2])
    spoil(folder)
    store = FrameStore(folder, ROOM_FOR_TWO)
    assert not store.save(RUNS[2], STEP, FRAMES)
    assert store.trouble.startswith(f"frames are not being archived: {folder}: N")
    folder.unlink()
    folder.symlink_to("disk")
    assert store.save(RUNS[2], STEP, FRAMES)
    assert (names(folder), store.trouble) == (RUNS[1:3], None)


def test_saving_goes_on_after_somebody_clears_the_folder_out(folder):
    store = fill(folder, RUNS[:2])
    shutil.rmtree(folder)
    assert store.save(RUNS[2], STEP, FRAMES)
    assert store.trouble is None


@pytest.mark.parametrize("frames_disk_is_full", [True, False])
def test_free_space_is_asked_of_the_disk_that_holds_the_frames(
    folder, monkeypatch, frames_disk_is_full
):
    usage = shutil.disk_usage(".")

    def disk_usage(path):
        return usage._replace(free=0 if (path == folder) == frames_disk_is_full else 1e12)

    monkeypatch.setattr(shutil, "disk_usage", disk_usage)
    assert FrameStore(folder, ROOM_FOR_TWO).save(RUNS[0], STEP, FRAMES) != frames_disk_is_full


def test_frames_that_cannot_be_deleted_are_named_counted_and_tried_again(folder, monkeypatch):
    store = fill(folder, RUNS[:2])
    with monkeypatch.context() as patch:
        deny(patch, Path, "unlink", folder / RUNS[0])
        store.delete(RUNS[0])
        assert f"cannot be deleted: {folder / RUNS[0]}/0001.fits: Permission" in store.trouble
        assert store.save(RUNS[2], STEP, FRAMES)
        assert names(folder) == [RUNS[0], RUNS[2]]
        deny(patch, Path, "unlink", folder)
        assert not store.save(RUNS[3], STEP, FRAMES)
    assert store.save(RUNS[3], STEP, FRAMES)
    assert (names(folder), store.trouble) == ([RUNS[3]], None)


def test_a_failed_save_leaves_nothing_behind(folder, monkeypatch):
    deny(monkeypatch, Path, "rename", folder)
    assert not FrameStore(folder, ROOM_FOR_TWO).save(RUNS[0], STEP, FRAMES)
    assert names(folder) == []


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path, _: os.mkfifo(path), "damaged|cannot be read"),
        (lambda path, _: path.mkdir(), "cannot be read: Is a directory"),
        (lambda path, whole: path.write_bytes(whole[:2880]), "damaged"),
        (lambda path, whole: path.write_bytes(whole.replace(b"NAXIS1", b"NAXES1")), "damaged"),
    ],
    ids=["pipe", "folder", "cut short", "garbled"],
)
def test_a_spoilt_step_file_is_refused_with_the_cause(folder, spoil, words):
    store, path = fill(folder, RUNS[:1]), folder / RUNS[0] / "0001.fits"
    whole = path.read_bytes()
    path.unlink()
    spoil(path, whole)
    with pytest.raises(GpialignError, match=words):
        store.load(RUNS[0], 1)


def test_a_deletion_from_another_thread_waits_for_the_save_in_hand(folder, monkeypatch):
    store, rename = fill(folder, RUNS[:1]), Path.rename
    deleter = threading.Thread(target=store.delete, args=RUNS[:1])

    def rename_slowly(source, target):
        deleter.start()
        deleter.join(0.2)
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", rename_slowly)
    assert store.save(RUNS[0], STEP.changed(step=2), FRAMES)
    deleter.join()
    assert names(folder) == []
