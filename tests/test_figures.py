"""Benchmarks write their own tables, and only a standard run on unchanged source does so."""

import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import headlines, page
from benchmarks.harness import Figure, on_every_core
from benchmarks.source import ROOT

STAND_IN = """
import os, signal
from pathlib import Path
from benchmarks.harness import Figure, report

def run(quick):
    with open("ran", "a") as log:
        print(Path(__file__).stem, file=log)
    {}

report(run)
"""
HOLDS = 'yield Figure("error", 1, "px", at_most=2)'
MISSES = 'yield Figure("error", 3, "px", at_most=2)'


class Project:
    """A small repository with the real harness, and benchmarks that are one line each."""

    def __init__(self, root, **benchmarks):
        self.root, self.page = root, root / "docs" / "performance.md"
        for folder in ("benchmarks", "docs", "gpialignd"):
            (root / folder).mkdir()
        for name in ("__init__", "__main__", "cores", "harness", "headlines", "page", "source"):
            shutil.copy(ROOT / "benchmarks" / f"{name}.py", root / "benchmarks")
        (root / "gpialignd" / "loop.py").write_text("gain = 1")
        (root / ".gitignore").write_text("__pycache__\nran\n")
        section = "Method.\n<!-- begin {0} -->\nold\n<!-- end {0} -->\n"
        self.page.write_text("".join(map(section.format, benchmarks)))
        for name, line in benchmarks.items():
            self.define(name, line)
        self.git("init")
        self.commit()

    def define(self, name, line):
        (self.root / "benchmarks" / f"{name}.py").write_text(STAND_IN.format(line))

    def git(self, *arguments):
        author = ("-c", "user.name=test", "-c", "user.email=test@localhost")
        return subprocess.check_output(["git", *author, *arguments], cwd=self.root, text=True)

    def commit(self):
        self.git("add", ".")
        self.git("commit", "--message", "Change")

    def python(self, *arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=self.root, capture_output=True, text=True)
        self.printed = done.stdout + done.stderr
        return done.returncode

    def figures(self, *names):
        """The exit status, and the benchmarks that ran."""
        (self.root / "ran").write_text("")
        return self.python("-m", "benchmarks", *names), (self.root / "ran").read_text().split()

    def table(self, name):
        return page.read(self.page)[name].text


def test_a_standard_run_writes_its_own_table_and_no_other_run_does(tmp_path):
    project = Project(tmp_path, a=HOLDS, b=HOLDS)
    before = project.page.read_text()
    for option in ("--quick", "--count=3"):
        assert project.python("-m", "benchmarks.a", option) == 0
        assert project.page.read_text() == before
    assert project.python("-m", "benchmarks.a") == 0
    head = project.git("rev-parse", "--short", "HEAD").strip()
    assert "| Error | 1 px | ≤ 2 |" in project.table("a")
    assert f"Measured on commit {head}, in" in project.table("a")
    assert (project.table("b"), project.page.read_text().count("Method.")) == ("old", 2)
    (tmp_path / "gpialignd" / "new.py").touch()
    project.python("-m", "benchmarks.a")
    assert f"commit {head} with uncommitted changes" in project.table("a")


def test_a_table_is_measured_again_only_when_its_source_has_changed(tmp_path):
    project = Project(tmp_path, a=HOLDS, b=f"from benchmarks import rig; {HOLDS}")
    (tmp_path / "benchmarks" / "rig.py").touch()
    assert project.figures("b") == (0, ["b"])
    assert project.figures() == (0, ["a"])
    (tmp_path / "docs" / "ideas.md").touch()
    project.commit()
    assert project.figures() == (0, [])
    (tmp_path / "benchmarks" / "rig.py").write_text("seed = 2")
    assert project.figures() == (0, ["b"])
    (tmp_path / "gpialignd" / "loop.py").write_text("gain = 2")
    assert project.figures() == (0, ["a", "b"])
    assert project.figures("a", "c") == (2, [])


def test_a_missed_target_is_written_and_fails_every_run_without_stopping_it(tmp_path):
    project = Project(tmp_path, a=MISSES, b=HOLDS)
    assert project.figures() == (1, ["a", "b"])
    assert "3 px **missed**" in project.table("a")
    assert project.figures() == (1, [])


@pytest.mark.parametrize(
    ("line", "status", "outcome"),
    [
        (f"{HOLDS}; raise OSError", 1, "failed"),
        (f"{HOLDS}; Path('gpialignd/loop.py').write_text('gain = 2')", 1, "failed"),
        ("return []", 0, "skipped"),
    ],
)
def test_a_run_that_proves_nothing_leaves_the_old_table(tmp_path, line, status, outcome):
    project = Project(tmp_path, a=line, b=HOLDS)
    assert project.figures() == (status, ["a", "b"])
    assert re.search(f"^a +{outcome}\nb +up to date", project.printed, re.MULTILINE)
    assert project.table("a") == "old"


def test_a_stopped_run_goes_on_from_where_it_was(tmp_path):
    interrupts = f"{HOLDS}; os.kill(os.getppid(), signal.SIGTERM); raise SystemExit"
    project = Project(tmp_path, a=HOLDS, b=interrupts, c=HOLDS)
    status, ran = project.figures()
    assert (bool(status), ran, project.table("b")) == (True, ["a", "b"], "old")
    project.define("b", HOLDS)
    assert project.figures() == (0, ["b", "c"])


def test_changed_files_include_those_not_yet_committed_or_added(tmp_path):
    project = Project(tmp_path)
    (tmp_path / "gpialignd" / "committed.py").touch()
    project.commit()
    (tmp_path / "gpialignd" / "loop.py").write_text("gain = 2")
    (tmp_path / "gpialignd" / "new.py").touch()
    project.python("-c", "from benchmarks.source import *; print(*changed_since('HEAD~'))")
    assert [Path(each).stem for each in project.printed.split()] == ["committed", "loop", "new"]


def test_a_write_that_fails_leaves_the_page_whole(tmp_path, monkeypatch):
    (path := tmp_path / "page.md").write_text("<!-- begin a -->\nold\n<!-- end a -->\n")

    def fill_the_disk(path, text, encoding):
        path.write_bytes(text[:5].encode())
        raise OSError

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError):
        page.write("a", page.Block("new"), path)
    assert (page.read(path)["a"].text, list(tmp_path.iterdir())) == ("old", [path])


def test_figures_make_a_grid_and_a_list_with_their_targets():
    figures = [
        Figure("star", 0.012345, "λ/D", at_most=0.05, column="error"),
        Figure("lyot", 12345.6, "", column="frames"),
        Figure("lyot", math.nan, "%", at_most=0.06, column="error"),
        Figure("inside", 99.97, "%", at_most=99, at_least=90),
        Figure("time", 1.5004, "s", at_most=1.5),
        Figure("lost", 0, "", at_most=0),
    ]
    block = page.Block(page.tabulate(figures))
    assert block.text.splitlines() == [
        "|  | frames | error |",
        "| --- | --- | --- |",
        "| Star |  | 0.0123 λ/D (≤ 0.05) |",
        "| Lyot | 12,346 | nan % (≤ 0.06) **missed** |",
        "",
        "|  | measured | target |",
        "| --- | --- | --- |",
        "| Inside | 99.97 % **missed** | 90 to 99 |",
        "| Time | 1.5004 s **missed** | ≤ 1.5 |",
        "| Lost | 0 | 0 |",
    ]
    assert (block.cell("star", "error"), block.cell("time")) == ("0.0123 λ/D", "1.5004 s")
    with pytest.raises(ValueError, match="one cell"):
        page.tabulate([Figure("time", 1, "s"), Figure("time", 2, "s")])


def test_work_on_every_core_comes_back_in_order():
    assert on_every_core(abs, range(0, -20, -1)) == list(range(20))


def test_every_benchmark_has_a_table_and_every_table_a_benchmark():
    folder = ROOT / "benchmarks"
    programs = [
        it for it in folder.rglob("*.py") if re.search(r"^ +report\(", it.read_text(), re.M)
    ]
    assert {it.relative_to(folder).parts[0].removesuffix(".py") for it in programs} == {
        *page.read()
    }


def test_the_readme_gives_the_figures_of_the_tables():
    assert page.read(headlines.README)["headlines"].text == headlines.text(), (
        "run python -m benchmarks.headlines"
    )
