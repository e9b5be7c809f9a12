"""The errors of ``gpialign measure`` on frames that the simulator did not make.

The frames are kept beside the project, or wherever ``REFERENCE_FRAMES`` says. Their limits are
held by ``tests/test_reference_frames.py``.
"""

import io
import json
import math
import os
import sys
from collections import defaultdict
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, report
from gpialignd.cli.main import main as gpialign

_BESIDE_THE_PROJECT = Path(__file__).parents[2] / "shared" / "frames"


def run(quick: bool) -> list[Figure]:
    folder = Path(os.environ.get("REFERENCE_FRAMES", _BESIDE_THE_PROJECT)).absolute()
    listings = sorted(folder.rglob("cases.json"))
    if not listings:
        print(f"reference frames: not measured, since there are none in {folder}")
        return []
    groups = defaultdict(list)
    for listing in listings:
        for case in json.loads(listing.read_text()):
            trials = groups[f"{listing.parent.name}: {case['group']}"]
            if not (quick and trials):
                trials.append((case, _measure(listing.parent, case["args"])))
    return [figure for name in sorted(groups) for figure in _figures(name, groups[name])]


def _measure(folder: Path, args: list[str]) -> dict[str, Any]:
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        gpialign(["measure", *args, "--json"])
    return json.loads(printed.getvalue())


def _figures(name: str, trials: list[tuple[dict[str, Any], dict[str, Any]]]) -> list[Figure]:
    wrong, errors_px, sigmas = 0, [], []
    for case, answer in trials:
        code = answer["error"]["code"] if "error" in answer else None
        if code != ("not_found" if case.get("refuse") else None):
            wrong += 1
        elif code is None:
            errors_px.append(math.dist(answer["center"], case["center"]))
            sigmas.append(errors_px[-1] / answer["sigma_px"])
    figures = [Figure(name, len(trials), "", column="frames")]
    if errors_px:
        figures += [
            Figure(name, _rms(errors_px), "px", column="rms error"),
            Figure(name, _rms(sigmas), "×", column="over `sigma_px`"),
        ]
    figures.append(Figure(name, wrong, "", at_most=0, column="wrongly found or refused"))
    return figures


def _rms(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))


if __name__ == "__main__":
    report(run, is_standard=not sys.argv[1:] and "REFERENCE_FRAMES" not in os.environ)
