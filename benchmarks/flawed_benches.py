"""The loop on lab benches that each have a mask and two or three flaws, all drawn at random."""

import argparse
import json
import math
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig, typed_lab_config
from gpialign_hardware.sim.benches import BENCHES
from gpialign_hardware.sim.flaws import CONTRADICTIONS, FLAWS, SCIENCE_FLAWS
from gpialign_hardware.sim.lab.masks import MASKS, design
from gpialign_hardware.sim.lab.parts import PARTS
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError

KEYS = ("new", "released")
_COLUMNS = {"new": "with `design` and `unmasked`", "released": "with neither"}
LAB_FLAWS = [it for it in FLAWS if it not in (*BENCHES["lab"].impossible_flaws, *SCIENCE_FLAWS)]
_FIRST_SEED = 40_000
_BENCHES, _QUICK_BENCHES = 200, 5
_MISALIGNMENT_PERCENT = 3


class Trial(NamedTuple):
    seed: int
    mask: str
    flaws: tuple[str, ...]
    keys: str

    def __str__(self) -> str:
        return f"{self.keys} keys, seed {self.seed}, {self.mask}, {'+'.join(self.flaws) or 'clean'}"


class Outcome(NamedTuple):
    """The residuals are the simulator's, once the run has ended."""

    residual: float
    rotation_deg: float | None
    """None unless the sequence checks it."""
    refusal: str | None = None
    is_false_success: bool = False
    offset_sigmas: tuple[float, ...] = ()
    """How far the last reading was from the truth, along each of the camera's axes."""
    rotation_sigmas: float | None = None


def draw_trial(
    seed: int, keys: str, mask: str | None = None, flaws: Sequence[str] | None = None
) -> Trial:
    rng = np.random.default_rng([seed, *b"trial"])
    mask_drawn, count = str(rng.choice(list(MASKS))), rng.integers(2, 4)
    while flaws is None:
        drawn = sorted(rng.choice(LAB_FLAWS, count, replace=False).tolist())
        if not any(set(pair) <= set(drawn) for pair in CONTRADICTIONS):
            flaws = drawn
    return Trial(seed, mask or mask_drawn, tuple(flaws), keys)


def sim_options(trial: Trial) -> dict[str, Any]:
    drawn = {"seed": trial.seed, "stop": trial.mask, "flaws": trial.flaws}
    return {"bench": "lab", "misalignment_percent": _MISALIGNMENT_PERCENT, **drawn}


def run_trial(trial: Trial) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lab.yaml"
        path.write_text(json.dumps(document_for(trial, path.parent)))
        with Rig(load_config(path), **sim_options(trial)) as rig:
            return align_and_judge(trial, rig)


def align_and_judge(trial: Trial, rig: Rig) -> Outcome:
    ((name, sequence),) = rig.bench.settings.sequences.items()
    refusal = None
    try:
        rig.align(name, "coronagraph")
    except GpialignError as error:
        refusal = error.code
        print(f"  {trial}: {error.code}: {error}", flush=True)
    truth, pixels = rig.control(), rig._simulator.bench.true_pixels("viewer")
    residual, turn_deg = math.hypot(*truth["misalignment"]["stop"]), truth["rotation_deg"]["stop"]
    tolerance_deg = sequence.model_dump().get("rotation_tolerance_deg")
    outcome = Outcome(residual, abs(turn_deg) if tolerance_deg else None, refusal)
    if refusal:
        return outcome
    result = rig.results[name]
    is_false = residual > sequence.tolerance or abs(turn_deg) > (tolerance_deg or math.inf)
    if is_false:
        print(
            f"  {trial}: FALSE SUCCESS: claims {result.residual:.3f} ± {result.sigma:.3f} %, "
            f"and is {residual:.3f} % and {turn_deg:.3f} deg out",
            flush=True,
        )
    true_offset = 100 * np.subtract(pixels["stop"], pixels["dm"]) / pixels["pupil_px"]
    return outcome._replace(
        is_false_success=is_false,
        offset_sigmas=tuple(np.abs(result.offset[:2] - true_offset) / result.sigma),
        rotation_sigmas=(
            abs(result.rotation_deg - turn_deg) / result.rotation_sigma_deg
            if tolerance_deg
            else None
        ),
    )


def document_for(trial: Trial, folder: Path) -> dict[str, Any]:
    """The lab's configuration, with one sequence, as the owner of this mask would write it."""
    document, mask = typed_lab_config(), MASKS[trial.mask]
    alignment = document["alignment"]
    name, sequence = "stop", alignment["sequences"]["stop"]
    corrector = alignment["correctors"]["stop_stage"]
    if mask.is_round or trial.keys == "released":
        del sequence["rotation_tolerance_deg"]
        corrector = {
            "axes": corrector["axes"][:2],
            "calibration_step": corrector["calibration_step"][0],
        }
    if trial.keys == "released":
        for key in ("recipe", "design", "unmasked"):
            del sequence[key]
        name, sequence["exposure_s"] = (
            mask.recipe_without_design,
            PARTS.sensors["viewer"].exposure_s,
        )
    else:
        sequence["design"] = str(folder / "design.fits")
        fits.writeto(sequence["design"], design(trial.mask))
    if "backlash" in trial.flaws:
        for axis in PARTS.axes:
            del document["devices"][axis]["approach"]
    alignment.update(sequences={name: sequence}, correctors={"stop_stage": corrector}, all=[name])
    return document


def figures(keys: str, outcomes: Sequence[Outcome]) -> Iterator[Figure]:
    """With the released keys, a refusal is a fair answer, so only false successes have a bound."""

    column = _COLUMNS.get(keys, "")

    def figure(name: str, value: float, unit: str, **bounds: Any) -> Figure:
        return Figure(name, value, unit, column=column, **({} if keys == "released" else bounds))

    yield figure("benches", len(outcomes), "")
    false_successes = sum(each.is_false_success for each in outcomes)
    yield Figure("false successes", false_successes, "", at_most=0, column=column)
    passed = [each for each in outcomes if not each.refusal]
    yield figure("runs that succeed", 100 * len(passed) / len(outcomes), "%", at_least=95)
    turned = [each for each in passed if each.rotation_deg is not None]
    for name, values, unit, target in (
        ("residual", [each.residual for each in passed], "%", 0.06),
        ("rotation", [each.rotation_deg for each in turned], "deg", 0.05),
    ):
        if values:
            yield figure(
                f"true {name}, 95th percentile", np.percentile(values, 95), unit, at_most=target
            )
    for name, sigmas in (
        ("offset", [axis for each in passed for axis in each.offset_sigmas]),
        ("rotation", [each.rotation_sigmas for each in turned]),
    ):
        if sigmas:
            share = 100 * np.mean(np.less_equal(sigmas, 2))
            # A few readings cannot tell 95 % from 100 %.
            bounds = {"at_least": 90, "at_most": 99} if len(sigmas) >= 100 else {}
            yield figure(f"true {name} within two sigma", share, "%", **bounds)
    for code, count in Counter(each.refusal for each in outcomes if each.refusal).most_common():
        yield figure(f"refused as `{code}`", count, "")


def run(quick: bool, arguments: Sequence[str] = ()) -> Iterator[Figure]:
    args = _parser().parse_args(arguments)
    count = args.count or (_QUICK_BENCHES if quick else _BENCHES)
    for keys in args.keys:
        seeds = range(args.first_seed, args.first_seed + count)
        trials = [draw_trial(seed, keys, args.mask, args.flaws) for seed in seeds]
        yield from figures(keys, on_every_core(run_trial, trials))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"{_QUICK_BENCHES} benches")
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    parser.add_argument("--count", type=_positive, help=f"default: {_BENCHES}")
    parser.add_argument("--keys", nargs="+", choices=KEYS, default=KEYS)
    parser.add_argument("--mask", choices=MASKS, help="on every bench")
    parser.add_argument("--flaws", nargs="*", choices=LAB_FLAWS, help="on every bench; none: clean")
    return parser


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


if __name__ == "__main__":
    report(lambda quick: run(quick, sys.argv[1:]))
