"""The tutorial is followed as it is written, and says what its page shows."""

import math
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from matplotlib.image import imread

from gpialignd.cli.local_daemon import LocalDaemon
from gpialignd.cli.main import main as gpialign
from tests.support import simulate

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
OMITTED = "…"


def in_outline(line):
    """With every number and run id alike, and the columns' padding gone."""
    line = re.sub(r"\d{8}-\d{6}-\w{6}|\d{4}-\S+Z|[-+]?\d+(\.\d+)?(e-?\d+)?", "0", line)
    return " ".join(line.split())


def follow(folder, monkeypatch, capsys):
    """Yields each command, what the page shows and what it prints. Then checks the truth."""
    text = PAGE.read_text()
    for name, content in re.findall(
        r"Save this as `(\S+)`:\n\n```\w+\n(.*?)^```", text, re.M | re.S
    ):
        (folder / name).write_text(content)
    monkeypatch.chdir(folder)
    sessions = "".join(re.findall(r"^```console\n(.*?)^```", text, re.M | re.S))
    with ExitStack() as stack:
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", sessions, re.M):
            program, *words = shlex.split(command)
            if program == "gpialignd":  # On ports of its own.
                assert words == ["--config", "bench.yaml", "--state-dir", "state"]
                daemon = stack.enter_context(LocalDaemon(folder, folder / "bench.yaml"))
                monkeypatch.setenv("GPIALIGN_ENDPOINT", daemon.endpoint)
            elif program == "python":
                subprocess.run([sys.executable, *words], check=True)
            else:
                try:
                    assert gpialign(words) == 0, capsys.readouterr()
                except SystemExit as stop:
                    assert not stop.code
            yield command, shown, capsys.readouterr().out
        with daemon.client() as client:
            truth = simulate(client)
    assert math.hypot(*truth["misalignment"]["stop"]) < 0.1
    assert abs(truth["rotation_deg"]["stop"]) < 0.1


def test_a_newcomer_who_follows_it_gets_an_aligned_bench(tmp_path, monkeypatch, capsys):
    for command, shown, printed in follow(tmp_path, monkeypatch, capsys):
        lines = map(in_outline, printed.splitlines())
        for line in shown.splitlines():
            assert line == OMITTED or in_outline(line) in lines, f"{command}: {line}\n{printed}"
    assert imread("first.png").std() > 0 and "In tolerance" in Path("stop.html").read_text()
