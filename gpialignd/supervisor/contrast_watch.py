"""Recording the contrast, and noticing when it is poor although every alignment reads well."""

from collections.abc import Callable

from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.contrast import measure_contrast
from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS
from gpialignd.alignment.validity.contrast_records import (
    Contrast,
    MeanContrast,
    ModeContrasts,
    When,
)
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.errors import Aborted, DeviceFault, GpialignError
from gpialignd.supervisor.job import Job

_CLEARLY_WORSE = 2.0


def record_contrast(
    context: Context, when: When, is_aligned: Callable[[], bool], forgets_best: bool = False
) -> None:
    """Beside an alignment, a contrast that cannot be measured is noted and fails nothing."""
    job, bench = context.listener, context.bench
    assert isinstance(job, Job)
    was_aligned = context.mode == bench.memory.mode and is_aligned()
    try:
        contrast = measure_contrast(context, when)
    except GpialignError as error:
        if (
            when == "now"
            or isinstance(error, Aborted | DeviceFault)
            or error.code == "setup_changed"
        ):
            raise
        contrast = Contrast(when=when, error=explain(error))
    job.update(contrast=(*(job.run.contrast or ()), contrast))
    if contrast.sequence and contrast.mean is not None and contrast.mean_sigma is not None:
        last = MeanContrast(mean=contrast.mean, sigma=contrast.mean_sigma, run_id=context.run_id)
        known = None if forgets_best else _still_comparable(bench, context.mode)
        best = known.best if known and known.sequence == contrast.sequence else last
        remembered = ModeContrasts(
            sequence=contrast.sequence,
            configuration=bench.memory.configurations.current,
            best=min(best, last, key=_at_worst),
            last_aligned=last if was_aligned and is_aligned() else None,
        )
        bench.memory.update(contrasts=bench.memory.known.contrasts | {context.mode: remembered})


def contrast_warnings(bench: Bench) -> list[str]:
    """For a bench on which everything reads aligned now."""
    known = _still_comparable(bench, bench.memory.mode)
    if not (known and (last := known.last_aligned)):
        return []
    if last.mean - COVERAGE_SIGMAS * last.sigma <= _CLEARLY_WORSE * _at_worst(known.best):
        return []
    return [
        f"everything reads aligned, but the last contrast was {last.mean:.1e}, against "
        f"{known.best.mean:.1e} in run {known.best.run_id}: measure it again, and then look for "
        "what no sequence measures, such as the DM's flat or a dirty mask"
    ]


def _at_worst(contrast: MeanContrast) -> float:
    """So that no lucky reading in the noise becomes the best."""
    return max(contrast.mean, 0) + COVERAGE_SIGMAS * contrast.sigma


def _still_comparable(bench: Bench, mode: str) -> ModeContrasts | None:
    known, configurations = bench.memory.known.contrasts.get(mode), bench.memory.configurations
    if known is None or known.sequence not in bench.settings.sequences:
        return None
    changed = configurations.changed_key(known.configuration, Scope.CONTRAST, known.sequence, mode)
    return None if changed else known
