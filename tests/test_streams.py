"""Both commands, on standard streams that are full, closed, unread or short of characters."""

import os
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from gpialignd.cli.main import main
from gpialignd.streams import command

PROGRAMS = {"gpialign": "gpialignd.cli", "gpialignd": "gpialignd.service"}


@pytest.fixture
def shell(shared_daemon):
    def run(line, stdout=subprocess.PIPE, **variables):
        name, rest = line.split(" ", 1)
        env = os.environ | {"GPIALIGN_ENDPOINT": shared_daemon.endpoint, "PYTHONUNBUFFERED": ""}
        return subprocess.run(
            f"exec {shlex.quote(sys.executable)} -m {PROGRAMS[name]} {rest}",
            shell=True,
            env=env | variables,
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="latin-1",
            timeout=60,
        )

    return run


@pytest.mark.parametrize(
    "line",
    [
        "gpialign status >/dev/full",
        "gpialign status --json >&-",
        "gpialign history --csv >/dev/full",
        "gpialign history --csv <&- >&-",
        "gpialign --help >/dev/full",
        "gpialignd --check >/dev/full",
    ],
)
def test_output_that_cannot_be_written_is_one_line_and_status_1(shell, line):
    done = shell(line)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith(f"{line.split()[0]}: cannot write the output: ")


def test_a_reader_that_has_gone_gets_no_message(shell):
    reading, writing = os.pipe()
    os.close(reading)
    done = shell("gpialign --help", stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, "")


@pytest.mark.parametrize(
    ("redirection", "lines"), [("2>/dev/full", 0), ("2>&-", 0), ("--json >/dev/full", 1)]
)
def test_an_error_keeps_its_status_wherever_it_cannot_be_told(shell, redirection, lines):
    done = shell(f"gpialign history --limit 0 {redirection}")
    assert (done.returncode, done.stdout, done.stderr.count("--limit must")) == (2, "", lines)


@pytest.mark.parametrize("encoding", ["ascii", "latin-1"])
def test_symbols_that_a_terminal_lacks_are_spelt_out_and_columns_stay_straight(shell, encoding):
    printed = shell("gpialign status", PYTHONIOENCODING=encoding).stdout
    heading, *rows = printed.split("\n\n")[-1].splitlines()
    rows = [row for row in rows if not row.startswith("  rotation")]
    assert "lambda/D" in rows[-1]
    assert {row[heading.index("measured") - 2 :][:2] for row in rows} == {"  "}


def test_other_characters_that_a_terminal_lacks_are_escaped(shell, tmp_path):
    done = shell(f"gpialign keygen a --dir {tmp_path}/星", PYTHONIOENCODING="ascii")
    assert (done.returncode, "\\u661f/a.key" in done.stdout) == (0, True)


def test_a_driver_that_prints_is_not_failed_by_a_full_output(monkeypatch):
    printed = []

    @command("program")
    def program():
        driver = threading.Thread(target=lambda: printed.append(print("homing")))
        driver.start()
        driver.join()
        return 0

    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert (program(), printed) == (0, [None])


def test_trouble_with_a_file_that_nobody_named_is_one_line(tmp_path, monkeypatch, capsys):
    assert command("program")(lambda: (tmp_path / "gone").read_text())() == 1
    assert capsys.readouterr().err == f"program: {tmp_path}/gone: No such file or directory\n"
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    assert main(["demo", "--json"]) == 1
    assert capsys.readouterr().out.startswith('{"error": {"code": "failed"')
