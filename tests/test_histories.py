"""The histories run in their own processes, because their stand-ins patch the daemon for good."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.histories.configuration import TOLERANCE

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


@pytest.fixture(scope="module")
def late_failures():
    done = python("-m", "tests.late_failures")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_corrector_whose_last_check_fails_rightly_stays_where_it_was_aligned(late_failures):
    seen = late_failures["check"]
    assert seen["results"] == {"ao-wfs": "succeeded", "apodizer": "failed", "star": "succeeded"}
    assert seen["apodizer_offset"] < TOLERANCE
    assert seen["set_point"]["axes"] == pytest.approx(seen["stage"])
    assert set(seen["stage"]) <= set(seen["said_to_have_moved"])
    assert (seen["listed"], seen["breaches"]) == ([], [])


@pytest.mark.parametrize("corrector", ["stage", "pair"])
def test_a_stranded_corrector_is_a_breach_unless_it_is_listed(late_failures, corrector):
    assert late_failures[corrector]["listed"]
    assert late_failures[corrector]["breaches"] == []
    (breach,) = late_failures[f"{corrector}, unlisted"]["breaches"]
    assert breach.startswith("unreported after a run failed")
    assert breach.split()[5] in late_failures[corrector]["listed"]
