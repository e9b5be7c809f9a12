"""The histories run in their own processes, because their stand-ins patch the daemon for good."""

import re
import subprocess
import sys
from pathlib import Path

PUT_TO_THE_TEST = (
    "rows judged while aligned",
    "rows judged while tracked",
    "states judged while parked",
    "alignments that succeeded",
    "applied set points judged",
    "tracking steps judged",
    "commands judged after an abort",
    "mechanisms judged while out of place",
    "hangs that woke late",
    "kills in mid-run",
    "kills between two writes",
    "restarts within a lease",
    "outcomes read back",
)


def python(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


def test_seeded_histories_of_mishaps_breach_nothing():
    done = python("-m", "benchmarks.histories", "--count", "48", "--seed", "1", "--workers", "2")
    assert done.returncode == 0, done.stdout + done.stderr
    tallies = dict(re.findall(r"^histories: (\D+?) +(\d\S*)", done.stdout, re.MULTILINE))
    assert [name for name in PUT_TO_THE_TEST if not float(tallies.get(name, 0))] == []
