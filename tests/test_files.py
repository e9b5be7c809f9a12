"""Files that people name turn out to be pipes, devices, folders, or on a full disk."""

import os
import resource
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from astropy.io import fits

from gpialignd import files
from gpialignd.cli.main import main as gpialign
from gpialignd.config.loading import load_config
from gpialignd.config.state_dir import default_state_dir, locked, may_be_locked
from gpialignd.errors import BadInput
from gpialignd.protocol.keys import read_key_pair, read_public_key
from tests.support import do
from tests.vision.sensor_scenes import cross_frames

CONFIG = "version: 1\nextends: simulated-gpi\n"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(files, "_PIPE_PATIENCE_S", 0.05)


@pytest.fixture
def pipe():
    os.mkfifo("pipe")
    return Path("pipe")


@contextmanager
def room_for(size):
    """A longer write fails part of the way, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def names():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("read", [load_config, read_public_key])
@pytest.mark.parametrize(
    ("name", "words"), [("pipe", "gave up"), (".", "Is a directory"), ("/dev/zero", "larger than")]
)
def test_an_input_that_would_never_end_is_refused(impatient, pipe, read, name, words):
    with pytest.raises(BadInput, match=f"^{name}: {words}"):
        read(Path(name))


def test_a_pipe_whose_writer_stalls_is_given_up(impatient, pipe):
    with pipe.open("r+b", buffering=0) as writer, pytest.raises(BadInput, match="gave up"):
        writer.write(CONFIG.encode())
        load_config(pipe)


def test_a_pipe_is_read_whole_though_its_writer_comes_late(pipe):
    writer = threading.Timer(0.1, pipe.write_text, ["#\n" * 100_000 + CONFIG])
    writer.start()
    assert load_config(pipe).version == 1
    writer.join()


def test_a_damaged_key_is_named():
    for key in ("#" * 40, "abc", "~" * 40):
        Path("a.key").write_text(f'curve\n    public-key = "{key}"\n')
        with pytest.raises(BadInput, match=r"a\.key is not a usable key file"):
            read_public_key(Path("a.key"))


@pytest.mark.parametrize(
    "words",
    [
        "history --csv old.png",
        "report RUN -o old.png",
        "measure cross poked.fits --flat flat.fits --plot old.png",
    ],
)
def test_a_full_disk_leaves_the_old_file_as_it_was(shared_daemon, client, capsys, words):
    if "measure" in words:
        for name, frame in zip(("poked.fits", "flat.fits"), cross_frames(0)[0], strict=False):
            fits.writeto(name, frame)
    words = words.replace("RUN", do(client, "flatten")["run_id"]).split()
    words = ["--endpoint", shared_daemon.endpoint, *words]
    assert gpialign(words) == 0
    before = names(), Path("old.png").read_bytes()
    with room_for(50):
        status = gpialign(words)
    assert (status, (names(), Path("old.png").read_bytes())) == (2, before)
    assert capsys.readouterr().err == "gpialign: cannot write old.png: File too large [bad_input]\n"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (".", "it is a folder"),
        ("absent/out", "no folder absent"),
        ("dangling", "absent is missing"),
        ("loop", "levels of symbolic links"),
        ("pipe", "nobody is reading"),
        ("/dev/full", "No space left"),
    ],
)
def test_an_output_that_cannot_be_written_is_refused_with_the_cause(impatient, pipe, name, words):
    Path("dangling").symlink_to("absent/out")
    Path("loop").symlink_to("loop")
    with pytest.raises(BadInput, match=f"^cannot write {name}: .*{words}"):
        files.write_whole(Path(name), b"new")


def test_a_read_only_file_is_not_replaced(monkeypatch):
    Path("old").write_text("old")
    monkeypatch.setattr(os, "access", lambda path, _: path.name != "old")  # Root may write it.
    with pytest.raises(BadInput, match="read-only"):
        files.write_whole(Path("old"), b"new")


def test_a_replaced_file_keeps_its_mode_and_the_links_to_it():
    Path("old").touch(0o600)
    Path("latest").symlink_to("old")
    files.write_whole(Path("latest"), b"new")
    assert (Path("old").read_text(), Path("old").stat().st_mode & 0o777) == ("new", 0o600)


def test_pipes_and_open_files_are_written_to_and_not_replaced(pipe):
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        files.write_whole(pipe, bytes(200_000))
        assert len(received.result()) == 200_000
    with Path("redirected").open("w+") as file:
        files.write_whole(Path(f"/dev/fd/{file.fileno()}"), b"new")
        assert file.read() == "new"


def test_the_demo_refuses_an_unwritable_picture_before_it_starts(capsys):
    assert gpialign(["demo", "--plot", "."]) == 2
    assert capsys.readouterr().out == ""


def test_a_failed_keygen_leaves_no_half_pair_in_the_way(capsys):
    with room_for(50):
        status = gpialign(["keygen", "a"])
    assert (status, names()) == (2, [])
    assert gpialign(["keygen", "a"]) == 0
    assert read_key_pair(Path("a.key_secret"))[0] == read_public_key(Path("a.key"))


def test_keygen_writes_no_secret_through_a_link():
    Path("a.key_secret").symlink_to("elsewhere")
    assert (gpialign(["keygen", "a"]), names()) == (2, ["a.key_secret"])


def test_a_deleted_current_folder_is_named_as_the_cause(tmp_path, capsys):
    tmp_path.rmdir()
    assert gpialign(["keygen", "a"]) == 2
    assert "the current folder no longer exists" in capsys.readouterr().err


def test_a_pipe_in_place_of_the_lock_holds_nothing_up():
    os.mkfifo("lock")
    assert not may_be_locked(Path())
    with pytest.raises(BadInput, match="cannot hold the state: lock"), locked(Path()):
        pass


def test_a_user_with_no_home_is_asked_for_a_state_dir(monkeypatch):
    for name in ("HOME", "XDG_STATE_HOME", "STATE_DIRECTORY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    with pytest.raises(BadInput, match="--state-dir"):
        default_state_dir(simulated=True)
