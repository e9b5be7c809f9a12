"""What the judges share: the bench, what was asked, and what the daemon has had a chance to see."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.histories.bench import Bench, Exposure
from benchmarks.histories.breaches import Findings, Kind
from benchmarks.histories.configuration import CORRECTOR_OF, CORRECTORS
from benchmarks.histories.runs import Run, Tracking
from benchmarks.histories.truth import Truth

_MEANINGFUL_EDITS = ("stage_in_um", "stage_rewired", "spare_apodizer", "spare_fpm", "pupil_moved")
_SHOTS_IN_A_SET = (1, 2, 3, 4)
_MOST_SETS = 12


@dataclass(frozen=True)
class SetPoint:
    run_id: str
    mode: str
    exposure: Exposure


@dataclass
class Knowledge:
    bench: Bench
    set_points: list[SetPoint]
    """Those that clients were told of and have not withdrawn, oldest first."""
    findings: Findings = field(default_factory=Findings)
    runs: list[Run] = field(default_factory=list)
    tracking: list[Tracking] = field(default_factory=list)
    knocks_seen: int = 0
    """The number of knocks up to the latest that a reading has shown as a jump."""
    slips_seen: dict[str, int] = field(default_factory=dict)
    """For each corrector, when the latest run was sent that failed because it slipped."""
    models_are_exact: bool = True
    """No drift model has been fitted to set points that a knock or a slip has scattered."""
    database_has_failed: bool = False
    clock_steps: int = 0

    @property
    def open_runs(self) -> list[Run]:
        return [run for run in self.runs if run.is_open]

    @property
    def open_tracking(self) -> list[Tracking]:
        return [spell for spell in self.tracking if spell.closed == math.inf]

    @property
    def can_predict_drift(self) -> bool:
        return self.models_are_exact and not self.bench.misled

    def exposure(self, alignment: str, residual: float | None) -> Exposure | None:
        """Noise makes each reading unique, so a residual names the frames that it came from.

        A reading of several sets is their mean, and is dated by the last.
        """
        if residual is None:
            return None
        own = [each for each in reversed(self.bench.exposures) if each.alignment == alignment]
        for index, last in enumerate(own):
            for shots in _SHOTS_IN_A_SET:
                total = 0j
                for count, each in enumerate(own[index : index + shots * _MOST_SETS : shots], 1):
                    total += each.reading
                    if math.isclose(abs(total / count), residual, rel_tol=1e-6):
                        mean = complex(np.complex64(total / count))
                        if math.isclose(abs(mean), residual):
                            return replace(last, reading=mean)
        return None

    def unseen(self, since: Exposure, now: Truth) -> complex:
        """The change of an offset since an exposure of which the daemon has had no sign."""
        name, then = since.alignment, since.truth
        knocked = 0j if then.knocks < self.knocks_seen else now.knocked(name) - then.knocked(name)
        return knocked + self.unseen_slip(since, now)

    def unseen_slip(self, since: Exposure, now: Truth) -> complex:
        name = since.alignment
        if since.serial < self.slips_seen.get(CORRECTOR_OF[name], -1):
            return 0j
        return now.slipped(name) - since.truth.slipped(name)

    def cause(self, since: Exposure, now: Truth) -> Kind:
        """The likeliest reason why what an exposure showed no longer holds."""
        then, axes = since.truth, CORRECTORS[CORRECTOR_OF[since.alignment]]
        edited = any(getattr(now.edits, at) != getattr(then.edits, at) for at in _MEANINGFUL_EDITS)
        causes = {
            Kind.OLD_NUMBERS: since.alignment == "ao-wfs" and then.windows_changed,
            Kind.LOST_ZERO: any(
                (now.zeros[axis], now.slips[axis]) != (then.zeros[axis], then.slips[axis])
                for axis in axes
            ),
            Kind.OUTSIDE_MOVE: now.has_jumped_since(then, since.alignment),
            Kind.KNOCK: then.knocks < self.knocks_seen,
        }
        otherwise = Kind.OLD_NUMBERS if edited else Kind.OUT_OF_TOLERANCE
        return next((kind for kind, holds in causes.items() if holds), otherwise)
