"""``focal-mask`` on aberrated lab benches, where it must be right or refuse by name."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.focal_masks import lab_config, place_star, sim_options, true_offset
from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig
from gpialign_hardware.sim.optics.focal_masks import FOCAL_MASKS
from gpialignd.errors import GpialignError

_NAME = "focal-mask"
_FIRST_SEED = 84_000
_BENCHES, _QUICK_BENCHES = 15, 2
_LEAST_WAVES, _MOST_WAVES = 0.005, 0.15
_MOST_START_LOD = 3.0
_LEAST_STOP_PERCENT, _MOST_STOP_PERCENT = 1.0, 10.0


class Case(NamedTuple):
    kind: str
    share_before_mask: int
    share_after_mask: int
    has_decentred_stop: bool = False


_CASES = {
    "coma": Case("coma", 1, 0),
    "coma-after": Case("coma", 0, 1),
    "coma-cancelled": Case("coma", 1, -1),
    "trefoil": Case("trefoil", 1, 0),
    "defocus": Case("defocus", 1, 0, has_decentred_stop=True),
    "defocus-cancelled": Case("defocus", 1, -1, has_decentred_stop=True),
    "astigmatism": Case("astigmatism", 1, 0, has_decentred_stop=True),
}


class Outcome(NamedTuple):
    waves: float
    code: str | None
    """None for a success."""
    is_false: bool = False
    errors_in_sigmas: tuple[float, ...] = ()


def decentre_stop(rig: Rig, by_percent: complex) -> None:
    offsets = rig._simulator.bench._state.offsets
    moved = complex(*offsets["stop"]) + by_percent
    offsets["stop"] = moved.real, moved.imag


def align(case: str, seed: int) -> Outcome:
    """The masks take turns. The aberration has any direction, and each octave is as likely."""
    rng, mask = np.random.default_rng(seed), list(FOCAL_MASKS)[seed % len(FOCAL_MASKS)]
    waves = _LEAST_WAVES * (_MOST_WAVES / _LEAST_WAVES) ** rng.random()
    way, start = np.exp(2j * np.pi * rng.random(2))
    kind, *shares, has_decentred_stop = _CASES[case]
    if kind == "defocus":
        way = np.sign(way.real)
    options = sim_options(mask, seed) | {
        where: {kind: (share * waves * way.real, share * waves * way.imag)}
        for where, share in zip(("waves_before_mask", "waves_after_mask"), shares, strict=True)
    }
    about = f"  {case} of {waves:.3f} waves, {mask}, seed {seed}"
    with Rig(lab_config(), **options) as rig:
        place_star(rig, rng.uniform(0, _MOST_START_LOD) * start)
        if has_decentred_stop:
            percent = rng.uniform(_LEAST_STOP_PERCENT, _MOST_STOP_PERCENT)
            decentre_stop(rig, percent * np.exp(2j * np.pi * rng.random()))
            about += f", the stop {percent:.1f} % out"
        try:
            rig.align(_NAME, "coronagraph")
        except GpialignError as error:
            print(f"{about}: {error.code}: {error}", flush=True)
            return Outcome(waves, error.code)
        result, residual = rig.results[_NAME], rig.true_residual(_NAME)
        print(f"{about}: {residual:.3f} λ/D out, with a sigma of {result.sigma:.3f}", flush=True)
        assert result.offset is not None
        errors = np.abs(np.subtract(result.offset, true_offset(rig))) / result.sigma
        return Outcome(waves, None, residual > result.tolerance, tuple(errors))


def run(quick: bool, arguments: Sequence[str] = ()) -> Iterator[Figure]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    parser.add_argument("--count", type=int, default=_QUICK_BENCHES if quick else _BENCHES)
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    args = parser.parse_args(arguments)
    for case in args.cases:
        seeds = range(args.first_seed, args.first_seed + args.count)
        outcomes, figure = on_every_core(partial(align, case), seeds), partial(Figure, f"`{case}`")
        passed = [it for it in outcomes if it.code is None]
        named = [it for it in outcomes if it.code == "aberrated"]
        others = args.count - len(passed) - len(named)
        yield figure(len(passed), "", column=f"succeed, of {args.count}")
        yield figure(len(named), "", column="refused by name")
        yield figure(others, "", at_most=0, column="other failures")
        yield figure(sum(it.is_false for it in passed), "", at_most=0, column="false successes")
        if passed:
            within = 100 * np.mean([each <= 2 for it in passed for each in it.errors_in_sigmas])
            yield figure(within, "%", at_least=90, column="truth within two sigma")
        if named:
            yield figure(min(it.waves for it in named), "waves", column="least refused")


if __name__ == "__main__":
    report(lambda quick: run(quick, sys.argv[1:]))
