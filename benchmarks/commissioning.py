"""Commissioning from a bare file, and the alignments that follow, on flawed benches."""

import argparse
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import flawed_benches
from benchmarks.bare_rig import BareRig, bare, bare_gpi
from benchmarks.flawed_benches import Outcome, draw_trial
from benchmarks.harness import Figure, on_every_core, report
from gpialign_hardware.sim.flaws import USUAL_FLAWS
from gpialign_hardware.sim.lab.parts import PARTS
from gpialignd.cli.local_daemon import simulated_lab_config
from gpialignd.errors import GpialignError

_FIRST_SEED = 72_000
_BENCHES, _LOOSE_BENCHES, _QUICK_BENCHES = 50, 6, 2
_RUNS_WITH_LOOSE_WHEELS = 3


class Commissioned(NamedTuple):
    limits_passed: int
    alignment: Outcome
    center_error: tuple[float, ...] = ()
    """Along x and y, in actuators."""
    center_sigma: float = math.nan
    dead: int = 0
    missed: int = 0
    accused: int = 0


def commission_and_align(seed: int) -> Commissioned:
    """Every other bench has dead actuators as well as the flaws that are drawn for it."""
    trial = draw_trial(seed, "bare")
    if seed % 2:
        trial = trial._replace(flaws=tuple({*trial.flaws, "dead_actuators"}))
    with (
        tempfile.TemporaryDirectory() as folder,
        BareRig(
            bare(flawed_benches.document_for(trial, Path(folder))),
            **flawed_benches.sim_options(trial),
        ) as rig,
    ):
        breaches = _watch_limits(rig)
        try:
            found = rig.commission()["devices"]["dm"]
        except GpialignError as error:
            print(f"  {trial}: commissioning: {error.code}: {error}", flush=True)
            return Commissioned(
                len(breaches), Outcome(math.nan, None, f"{error.code} to commission")
            )
        alignment = flawed_benches.align_and_judge(trial, rig)
        dead = set(rig._simulator.bench.sensors.mems.unlisted_dead)
        named = set(map(tuple, found.get("bad_actuators", ())))
        if named != dead:
            print(f"  {trial}: missed {dead - named or 'none'}, accused {named - dead or 'none'}")
        return Commissioned(
            len(breaches),
            alignment,
            tuple(np.subtract(found["pupil_center"], PARTS.dm.pupil_center)),
            found["pupil_center_sigma"],
            *map(len, (dead, dead - named, named - dead)),
        )


def _watch_limits(rig: BareRig) -> list[object]:
    """Whatever reaches the simulated hardware beyond the file's limits is added to the list."""
    bench, devices, breaches = rig._simulator.bench, rig.config.devices, list[object]()
    write_dm, move, dm = bench.write_dm, bench.move, rig.config.dm

    def watched_write(surface_um: Any) -> None:
        steepest_um = max(np.abs(np.diff(surface_um, axis=axis)).max() for axis in (0, 1))
        if np.abs(surface_um).max() > dm.max_poke_um or steepest_um > dm.max_neighbour_um:
            breaches.append(surface_um)
        write_dm(surface_um)

    def watched_move(axis: str, target: float) -> None:
        if not devices[axis].limits[0] <= target <= devices[axis].limits[1]:
            breaches.append((axis, target))
        move(axis, target)

    bench.write_dm, bench.move = watched_write, watched_move
    return breaches


def with_loose_wheels(seed: int) -> list[bool]:
    """Whether each row or result that claimed to be aligned was. GPI and the lab take turns."""
    document = bare_gpi("apodizer", "lyot", keep=["pupil_center", "pupil_diameter_actuators"])
    options: dict[str, Any] = {"seed": seed, "flaws": (*USUAL_FLAWS, "wheel_seating")}
    if seed % 2:
        document, options["bench"] = simulated_lab_config(), "lab"
        pupil_masks = {it: document["alignment"]["sequences"][it] for it in ("apodizer", "stop")}
        document["alignment"] |= {"sequences": pupil_masks, "all": None}
    claims = []
    with BareRig(document, **options) as rig:
        rig.commission()
        sequences = rig.bench.settings.sequences
        for sequence in ("all", *sequences) * _RUNS_WITH_LOOSE_WHEELS:
            rig.results.clear()
            with suppress(GpialignError):
                rig.align(sequence, rig.mode)
            claimed = [name for name, result in rig.results.items() if result.within_tolerance]
            claimed += [name for name in sequences if rig.standing(name).state == "aligned"]
            claims += [rig.true_residual(it) <= sequences[it].tolerance for it in claimed]
    return claims


def run(quick: bool, arguments: Sequence[str] = ()) -> Iterator[Figure]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    parser.add_argument("--count", type=int, default=_QUICK_BENCHES if quick else _BENCHES)
    parser.add_argument("--loose", type=int, default=_QUICK_BENCHES if quick else _LOOSE_BENCHES)
    args = parser.parse_args(arguments)
    seeds = range(args.first_seed, args.first_seed + max(args.count, args.loose))
    if args.count:
        yield from _figures(on_every_core(commission_and_align, seeds[: args.count]))
    if args.loose:
        benches = on_every_core(with_loose_wheels, seeds[: args.loose])
        claims = [claim for each in benches for claim in each]
        yield Figure("loose wheels: claims to be aligned", len(claims), "")
        yield Figure("loose wheels: wrong claims", claims.count(False), "", at_most=0)


def _figures(benches: Sequence[Commissioned]) -> Iterator[Figure]:
    yield Figure("limits passed", sum(it.limits_passed for it in benches), "", at_most=0)
    if done := [each for each in benches if each.center_error]:
        yield Figure("benches commissioned", len(done), "")
        errors = [math.hypot(*it.center_error) / PARTS.dm.pupil_diameter_actuators for it in done]
        name = "error of the pupil's centre, 95th percentile"
        yield Figure(name, 100 * np.percentile(errors, 95), "%", at_most=0.05)
        within = [abs(error) <= 2 * it.center_sigma for it in done for error in it.center_error]
        yield Figure("true centre within two sigma", 100 * np.mean(within), "%")
        yield Figure("dead actuators", sum(it.dead for it in done), "")
        yield Figure("dead actuators missed", sum(it.missed for it in done), "", at_most=0)
        yield Figure("actuators wrongly accused", sum(it.accused for it in done), "", at_most=1)
    for figure in flawed_benches.figures("bare", [each.alignment for each in benches]):
        yield replace(figure, name=f"alignment: {figure.name}")


if __name__ == "__main__":
    report(lambda quick: run(quick, sys.argv[1:]))
