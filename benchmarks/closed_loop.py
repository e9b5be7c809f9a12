"""The simulator's true residual after each sequence, over many benches and misalignments."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.errors import GpialignError

TARGETS = {
    "telescope-pupil": 0.010,
    "ao-wfs": 0.015,
    "apodizer": 0.07,
    "apodizer-howfs": 0.15,
    "lyot": 0.06,
    "star": 0.05,
}
_ON_PUPIL_CAMERAS = ("apodizer", "apodizer-howfs", "lyot")
_FIRST_SEED = 1000
_MODES = ("H", "Y", "J", "K1", "K2")


class _Outcome(NamedTuple):
    residual: float
    corrections: int
    has_failed: bool
    is_false_success: bool


def run(quick: bool) -> Iterator[Figure]:
    for sequence, target in TARGETS.items():
        row, unit, outcomes = f"`{sequence}`", RECIPES[sequence].unit, []
        for light, flaws in (("clean light", ()), ("usual light", None)):
            if flaws is None and sequence not in _ON_PUPIL_CAMERAS:
                continue
            some = on_every_core(partial(_trial, sequence, flaws), range(5 if quick else 50))
            residual = float(np.percentile([it.residual for it in some], 95))
            yield Figure(row, residual, unit, target, column=light)
            outcomes += some
        # The loop stops at max_corrections, so a bound on this figure could not fail.
        yield Figure(row, max(it.corrections for it in outcomes), "", column="most corrections")
        yield Figure(row, sum(it.has_failed for it in outcomes), "", at_most=0, column="failures")
        false_successes = sum(it.is_false_success for it in outcomes)
        yield Figure(row, false_successes, "", at_most=0, column="false successes")


def _trial(sequence: str, flaws: tuple[str, ...] | None, trial: int) -> _Outcome:
    """Each trial is a new bench, up to 3 % out everywhere, with no response known."""
    mode, has_failed = _MODES[trial % len(_MODES)], False
    with Rig(seed=_FIRST_SEED + trial, misalignment_percent=3, flaws=flaws) as rig:
        try:
            rig.align(sequence, mode)
        except GpialignError as error:
            print(f"  {sequence}, bench {_FIRST_SEED + trial}, mode {mode}: {error}", flush=True)
            has_failed = True
        # A failure counts with the residual that it left.
        residual, result = rig.true_residual(RECIPES[sequence].aligns, mode), rig.results[sequence]
        is_false = result.within_tolerance and residual > result.tolerance
        return _Outcome(residual, result.corrections, has_failed, is_false)


if __name__ == "__main__":
    report(run)
