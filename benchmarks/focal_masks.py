"""``focal-mask`` and ``focus`` on lab benches with aberrations, amplitude errors and jitter."""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig, typed_lab_config
from gpialign_hardware.sim.optics.focal_masks import FOCAL_MASKS
from gpialignd.config.loading import load_config
from gpialignd.config.schema import Config
from gpialignd.errors import GpialignError

FOCUS = "focus"
FLAWS = ("aberration", "amplitude_errors", "jitter")
_FIRST_SEED = 85_000
_BENCHES, _QUICK_BENCHES = 50, 2
_TARGETS = {FOCUS: (0.01, "waves"), **dict.fromkeys(FOCAL_MASKS, (0.03, "λ/D"))}


class Outcome(NamedTuple):
    residual: float
    frames: int
    has_succeeded: bool = False
    is_false: bool = False
    errors_in_sigmas: tuple[float, ...] = ()


@cache
def lab_config() -> Config:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "lab.yaml").write_text(json.dumps(typed_lab_config()))
        return load_config(path)


def sim_options(case: str, seed: int) -> dict[str, Any]:
    """Half the pupils are obscured, half the DMs slanted, and a third of the lights a 10 % band."""
    rng = np.random.default_rng([seed, *b"focal"])
    is_obscured, is_slanted, is_smeared = rng.random(3) < (0.5, 0.5, 1 / 3)
    stops = ("annulus", "bump", "six_struts") if is_obscured else ("circle", "six_struts")
    return {
        "bench": "lab",
        "seed": seed,
        "flaws": (*FLAWS, *["slant"] * int(is_slanted), *["smear"] * int(is_smeared)),
        "focal_mask": None if case == FOCUS else case,
        "obscured": bool(is_obscured),
        "stop": str(rng.choice(stops)),
        "misalignment_percent": 0.25,
    }


def place_star(rig: Rig, offset_lod: complex = 0j, defocus_waves: float = 0.0) -> None:
    state, now = rig._simulator.bench._state, rig.control()["misalignment"]
    for name, wanted in (("focal-mask", offset_lod), (FOCUS, complex(defocus_waves))):
        moved = complex(*state.offsets[name]) + wanted - complex(*now[name])
        state.offsets[name] = moved.real, moved.imag


def true_offset(rig: Rig) -> list[float]:
    """Along the science camera's axes, as a reading is."""
    pixels = rig._simulator.bench.true_pixels("science")
    return list(np.subtract(pixels["star"], pixels["focal_mask"]) / pixels["lod_px"])


def align(case: str, seed: int) -> Outcome:
    """The star starts up to 8 λ/D out, or up to 0.5 waves from focus, with no response known."""
    name, rng = FOCUS if case == FOCUS else "focal-mask", np.random.default_rng(seed)
    with Rig(lab_config(), **(options := sim_options(case, seed))) as rig:
        start = rng.uniform(0, 8) * np.exp(2j * np.pi * rng.random())
        place_star(rig, start, rng.uniform(-0.5, 0.5) if case == FOCUS else 0)
        about = f"  {case}, from {rig.true_residual(name):.2f}, {options}"
        try:
            rig.align(name, "coronagraph")
        except GpialignError as error:
            print(f"{about}: {error.code}: {error}", flush=True)
            return Outcome(math.nan, 0)
        result, residual = rig.results[name], rig.true_residual(name)
        if is_false := residual > result.tolerance:
            print(f"{about}: FALSE SUCCESS, {residual:.3f} out", flush=True)
        truth = rig.control()["misalignment"][FOCUS][:1] if case == FOCUS else true_offset(rig)
        errors = np.abs(np.subtract(result.offset, truth)) / result.sigma
        return Outcome(residual, rig.control()["moves"] // 2, True, is_false, tuple(errors))


def run(quick: bool, arguments: Sequence[str] = ()) -> Iterator[Figure]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    parser.add_argument("--count", type=int, default=_QUICK_BENCHES if quick else _BENCHES)
    parser.add_argument("--cases", nargs="+", choices=_TARGETS, default=list(_TARGETS))
    args = parser.parse_args(arguments)
    for case in args.cases:
        seeds = range(args.first_seed, args.first_seed + args.count)
        outcomes = on_every_core(partial(align, case), seeds)
        passed, (target, unit) = [it for it in outcomes if it.has_succeeded], _TARGETS[case]
        figure = partial(Figure, f"`{case}`")
        yield figure(len(passed), "", column=f"succeed, of {args.count}")
        yield figure(sum(it.is_false for it in passed), "", at_most=0, column="false successes")
        if passed:
            residual = np.percentile([it.residual for it in passed], 95)
            yield figure(residual, unit, at_most=target, column="true residual, 95th percentile")
            within = 100 * np.mean([each <= 2 for it in passed for each in it.errors_in_sigmas])
            yield figure(within, "%", at_least=90, column="truth within two sigma")
            yield figure(np.median([it.frames for it in passed]), "", column="poked frames, median")


if __name__ == "__main__":
    report(lambda quick: run(quick, sys.argv[1:]))
