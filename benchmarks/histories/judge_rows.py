"""Nothing shown as aligned or tracked is out of tolerance for a reason that could be seen."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from benchmarks.histories.bench import Exposure
from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import (
    CORRECTOR_OF,
    CORRECTORS,
    GAUGES,
    MODES,
    OWN_MASKS,
    STALE_AFTER,
    TOLERANCE,
    WHEELS,
)
from benchmarks.histories.daemon_thread import Record
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.runs import Run
from benchmarks.histories.truth import Truth

_PLAY = 0.2 * TOLERANCE
"""Backlash and tracking's dead band can add this to a result that was only just inside."""
_CLOCK_SLACK_S = 3600


class RowJudge:
    def __init__(self, known: Knowledge) -> None:
        self._known = known
        self._shown_aligned: dict[str, Exposure] = {}

    def judge(self, snapshot: Record, truth: Truth) -> None:
        findings = self._known.findings
        for kind, what in self.breaches(snapshot, truth):
            findings.breach(kind, what)
        self._shown_aligned = {}
        for row in snapshot["alignments"]:
            findings.tally["rows judged while tracked"] += bool(row.get("tracked"))
            if row["state"] == "aligned":
                findings.tally["rows judged while aligned"] += 1
                if exposure := self._known.exposure(row["name"], row["residual"]):
                    self._shown_aligned[row["name"]] = exposure

    def breaches(self, snapshot: Record, truth: Truth) -> Iterator[tuple[Kind, str]]:
        for row in snapshot["alignments"]:
            if row["state"] == "aligned" or row.get("tracked"):
                shown = f"{row['name']} is {'tracked' if row.get('tracked') else 'aligned'}"
                for kind, why in self._faults_of(row, snapshot["time"], truth):
                    yield kind, f"{shown}, but {why}"

    def note_ended(self, run: Run) -> None:
        """Work out whether this run has shown the daemon a knock or a slip."""
        known = self._known
        shown, self._shown_aligned = self._shown_aligned, {}
        if run.others_during(known.runs):
            return
        for result in run.record["alignments"]:
            earlier = shown.get(result["name"])
            first = known.exposure(result["name"], result["initial"])
            if (
                earlier
                and first
                and result["state"] == "succeeded"
                and _only_knocked(earlier, first)
            ):
                known.knocks_seen = max(known.knocks_seen, first.truth.knocks)
                known.findings.tally["knocks that a run saw"] += 1
        error = run.record["error"] or {}
        if error.get("code") in ("stuck_axis", "no_response"):
            for corrector, axes in CORRECTORS.items():
                slipped = any(known.bench.truth.slips[at] != run.found.slips[at] for at in axes)
                if slipped and corrector in error["message"]:
                    known.slips_seen[corrector] = run.sent
                    known.findings.tally["slips that a run saw"] += 1

    def forget_shown(self) -> None:
        """The daemon need not compare a reading with a result that it no longer trusts."""
        self._shown_aligned = {}

    def _faults_of(self, row: Record, now: str, truth: Truth) -> Iterator[tuple[Kind, str]]:
        known, name = self._known, row["name"]
        exposure = known.exposure(name, row["residual"])
        if exposure is None:
            yield Kind.FALSE_STATE, f"no frame showed its residual of {row['residual']}"
            return
        if wrong := _other_masks(exposure, truth):
            yield Kind.WRONG_MASKS, wrong
            return
        age = datetime.fromisoformat(now) - datetime.fromisoformat(row["measured_at"])
        oldest_s = 3600 * STALE_AFTER["hours"] + _CLOCK_SLACK_S
        if row["state"] == "aligned" and not -_CLOCK_SLACK_S < age.total_seconds() < oldest_s:
            yield Kind.CLOCK, f"its age is {age}"
        if truth.has_jumped_since(exposure.truth, name):
            yield known.cause(exposure, truth), f"an axis of {CORRECTOR_OF[name]} has jumped since"
        seen = truth.offset(name) - known.unseen(exposure, truth)
        error, then = abs(seen), exposure.truth
        mild = all(abs(truth.weather[at] - then.weather[at]) <= STALE_AFTER[at] for at in GAUGES)
        if mild or known.bench.misled:
            error = min(error, abs(seen - (truth.drift() - then.drift())))
        if row.get("tracked") and not known.can_predict_drift:
            return
        inside = abs(exposure.reading) <= TOLERANCE
        if not inside or error > max(TOLERANCE, abs(exposure.reading) + _PLAY):
            yield known.cause(exposure, truth), f"it is out by {abs(truth.offset(name)):.2f}"


def _other_masks(exposure: Exposure, truth: Truth) -> str | None:
    measured, own = exposure.truth.selectors, OWN_MASKS[exposure.alignment]
    allowed = {wheel: {measured[wheel]} - {None} for wheel in WHEELS}
    for masks in (each.edits.masks(mode) for each in (exposure.truth, truth) for mode in MODES):
        if all(measured[wheel] == position for wheel, position in (masks | own).items()):
            for wheel in own:
                allowed[wheel].add(masks[wheel])
    for wheel in WHEELS:
        if truth.selectors[wheel] not in allowed[wheel]:
            return f"{wheel} is at {truth.selectors[wheel]} and was measured at {measured[wheel]}"
    return None


def _only_knocked(earlier: Exposure, later: Exposure) -> bool:
    then, now = earlier.truth, later.truth
    unknocked = replace(now, knocks=then.knocks, edits=then.edits, dm_flat=then.dm_flat)
    return now.knocks > then.knocks and unknocked == then
