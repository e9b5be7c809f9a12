"""The simulator's true residual after each sequence, over many benches and misalignments."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, report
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


def run(quick: bool) -> list[Figure]:
    trials = 5 if quick else 50
    clean = [figure for name in TARGETS for figure in _figures(name, trials, flaws=())]
    return clean + [figure for name in _ON_PUPIL_CAMERAS for figure in _figures(name, trials, None)]


def _figures(sequence: str, trials: int, flaws: tuple[str, ...] | None) -> Iterator[Figure]:
    """Each trial is a new bench, up to 3 % out everywhere, with no response known."""
    recipe, label = RECIPES[sequence], f"{sequence}, {'usual' if flaws is None else 'clean'} light"
    residuals, corrections, failures, false_successes = [], [], 0, 0
    for trial in range(trials):
        mode = _MODES[trial % len(_MODES)]
        with Rig(seed=_FIRST_SEED + trial, misalignment_percent=3, flaws=flaws) as rig:
            try:
                rig.align(sequence, mode)
            except GpialignError as error:
                print(f"  {sequence}, bench {_FIRST_SEED + trial}, mode {mode}: {error}")
                failures += 1
            # A failure counts with the residual that it left.
            residuals.append(rig.true_residual(recipe.aligns, mode))
            result = rig.results[sequence]
            corrections.append(result.corrections)
            false_successes += result.within_tolerance and residuals[-1] > result.tolerance
    percentile = float(np.percentile(residuals, 95))
    yield Figure(f"{label}: true residual, 95th pct", percentile, recipe.unit, TARGETS[sequence])
    # The loop stops at max_corrections, so a bound on this figure could not fail.
    yield Figure(f"{label}: most corrections", max(corrections), "")
    yield Figure(f"{label}: failures in {trials}", failures, "", at_most=0)
    yield Figure(f"{label}: false successes", false_successes, "", at_most=0)


if __name__ == "__main__":
    report(run)
