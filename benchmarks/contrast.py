"""The measured contrast against the simulator's own, and ``star`` under uneven speckles."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.focal_masks import lab_config, place_star, sim_options
from benchmarks.harness import Figure, on_every_core, report
from benchmarks.rig import Rig
from gpialign_hardware.sim.optics.focal_masks import FOCAL_MASKS
from gpialignd.alignment.control.contrast import contrast_sequence, measure_contrast
from gpialignd.alignment.validity.contrast_records import MEAN_FROM_LOD, MEAN_TO_LOD
from gpialignd.errors import GpialignError

_FIRST_SEED = 90_000
_MODES = ("H", "Y", "J", "K1", "K2")


def contrast_errors(rig: Rig, mode: str) -> tuple[float, list[float]]:
    """Measured over true, less one: of the mean, and of each ring that is clear of its noise."""
    settings = rig.bench.settings
    own = settings.sequences[contrast_sequence(settings, mode)]
    seen = measure_contrast(rig.context(mode), "now")
    rig._simulator.bench.select(**settings.modes[mode].setup | own.setup)
    true = rig._simulator.bench.true_contrast(own.sensor)
    rings = zip(seen.separations_lod, seen.contrasts, seen.sigmas, strict=True)
    errors = [value / true[round(lod)] - 1 for lod, value, sigma in rings if value > 5 * sigma]
    assert seen.mean is not None
    return seen.mean / np.mean(
        [true[it] for it in range(MEAN_FROM_LOD, MEAN_TO_LOD + 1)]
    ) - 1, errors


def _lab(seed: int) -> tuple[float, list[float]]:
    """Every other one is 0.3 λ/D off its mask."""
    options: dict[str, Any] = sim_options(list(FOCAL_MASKS)[seed % len(FOCAL_MASKS)], seed)
    with Rig(lab_config(), **options) as rig:
        place_star(rig, 0.3 * (seed % 2))
        return contrast_errors(rig, "coronagraph")


def _gpi(seed: int) -> tuple[float, list[float]]:
    with Rig(seed=seed, misalignment_percent=0.3) as rig:
        return contrast_errors(rig, _MODES[seed % len(_MODES)])


def _star(seed: int, flaw: str) -> float:
    with Rig(seed=seed, flaws=[flaw], misalignment_percent=3) as rig:
        try:
            rig.align("star")
        except GpialignError as error:
            print(f"  {flaw}, seed {seed}: {error.code}: {error}", flush=True)
            return np.nan
        return rig.true_residual("star")


def run(quick: bool) -> Iterator[Figure]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + (2 if quick else 20))
    for name, measure in (("lab", _lab), ("GPI", _gpi)):
        means, rings = zip(*on_every_core(measure, seeds), strict=True)
        yield Figure("the mean's worst error", 100 * np.abs(means).max(), "%", 20, column=name)
        worst = 100 * np.percentile(np.abs(np.concatenate(rings)), 95)
        yield Figure("a clear ring's error, 95th percentile", worst, "%", 20, column=name)
    for flaw in ("amplitude_speckles", "dark_hole"):
        residuals = np.array(on_every_core(partial(_star, flaw=flaw), seeds))
        name = f"`star` with `{flaw}`"
        yield Figure(f"{name}: failures", np.isnan(residuals).sum(), "", at_most=0)
        yield Figure(f"{name}: worst true residual", np.nanmax(residuals), "λ/D", 0.05)


if __name__ == "__main__":
    report(run)
