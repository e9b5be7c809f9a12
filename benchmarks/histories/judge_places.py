"""What a stopped, failed or killed run left out of place is reported until it is put right."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.histories.bench import POLLED, Event, Target
from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import (
    AXES,
    CORRECTOR_OF,
    CORRECTORS,
    PARK,
    READBACK_TOLERANCE,
    TOLERANCE,
)
from benchmarks.histories.daemon_thread import Record
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.runs import Run
from benchmarks.histories.truth import BACKLASH, Truth


@dataclass(frozen=True)
class _Home:
    """Where a run found a mechanism that it then moved."""

    found: Truth
    since: int
    run: Run
    aligned: tuple[Truth, ...] = ()
    """Where the run had aligned it, before it came to grief. It may be left there instead."""

    def holds(self, part: str, truth: Truth) -> bool:
        return any(_same(truth.place(part), it.place(part)) for it in (self.found, *self.aligned))


class PlaceJudge:
    def __init__(self, known: Knowledge) -> None:
        self._known = known
        self._homes: dict[str, _Home] = {}

    def note_ended(self, run: Run) -> None:
        known = self._known
        if run.command == "put_back":
            self._judge_put_back(run)
            return
        for part in _placed_on_purpose(run):
            self._homes.pop(part, None)
        if run.command not in ("run", "calibrate") or run.others_during(known.runs):
            return
        kept = run.axes if run.aligns and run.succeeded else ()
        for event in known.bench.events:
            if event.kind in ("move", "select") and run.covers(event.serial):
                part = event.part
                if part not in kept and part not in run.listed and not self._tracks(event):
                    home = _Home(event.before, run.sent, run, self._aligned_by(run, part))
                    self._homes.setdefault(part, home)

    def judge(self, snapshot: Record, truth: Truth) -> None:
        """The daemon has polled the bench, and says that it is idle or parked."""
        findings, warns = self._known.findings, snapshot["health"]["level"] != "good"
        listed = listed_by_part(snapshot, truth)
        if listed and not warns:
            findings.breach(Kind.FALSE_STATE, f"health is good with {list(listed)} out of place")
        # A daemon that has no such list can still warn.
        reported = set(listed) if "out_of_place" in snapshot or not warns else set(POLLED)
        for axis in self._left_at_run_up(truth):
            findings.tally["axes judged while left at a run-up"] += 1
            if axis not in reported:
                findings.breach(Kind.FALSE_STATE, f"tracking left {axis} at its run-up, unreported")
        for part, home in list(self._homes.items()):
            if home.holds(part, truth):
                del self._homes[part]
            elif self._must_report(part, home, truth):
                findings.tally["mechanisms judged while out of place"] += 1
                if part not in reported:
                    what = f"{part} is at {truth.place(part)}, and was at {home.found.place(part)}"
                    ending = home.run.record.get("state")
                    findings.breach(Kind.FALSE_STATE, f"unreported after a run {ending}: {what}")

    def _aligned_by(self, run: Run, part: str) -> tuple[Truth, ...]:
        """It takes both the daemon's verdict and a frame that bears it out."""
        return tuple(
            each.truth
            for each in self._known.bench.exposures
            if run.covers(each.serial)
            and each.alignment in run.finished_alignments | run.set_points_stored
            and part in CORRECTORS[CORRECTOR_OF[each.alignment]]
            and abs(each.reading) <= TOLERANCE
        )

    def _left_at_run_up(self, truth: Truth) -> Iterator[str]:
        """Every whole move ends upward, so backlash that is still out marks an unfinished one."""
        known = self._known
        for axis in (each for each in AXES if truth.play[each] == BACKLASH):
            last = next((each for each in reversed(known.bench.events) if each.part == axis), None)
            if (
                last
                and self._tracks(last)
                and _same_numbers(last.before, truth, axis)
                and not any(run.closed > last.serial and axis in run.axes for run in known.runs)
            ):
                yield axis

    def _must_report(self, part: str, home: _Home, truth: Truth) -> bool:
        return (
            home.found.place(part) is not None
            and (part not in AXES or _same_numbers(home.found, truth, part))
            and not self._moved_by_others(part, home, ("outside", "tracking"))
        )

    def _judge_put_back(self, run: Run) -> None:
        known, truth = self._known, self._known.bench.truth
        if not run.succeeded or run.others_during(known.runs):
            return
        known.findings.tally["put_back runs that succeeded"] += 1
        moved = {
            at.part for at in known.bench.events if at.kind == "move" and run.covers(at.serial)
        }
        for part, home in self._homes.items():
            owed = self._must_report(part, home, truth)
            if part in moved and truth.slips[part] == home.found.slips[part]:
                disturbed = self._moved_by_others(part, _Home(truth, run.sent, run), ("outside",))
                owed |= not (disturbed or self._moved_by_others(part, home, ("tracking",)))
            if owed and not home.holds(part, truth):
                what = f"put_back left {part} at {truth.place(part)}, not {home.found.place(part)}"
                known.findings.breach(Kind.FALSE_STATE, what)

    def _moved_by_others(self, part: str, home: _Home, who: tuple[str, ...]) -> bool:
        return any(
            event.kind in who or ("tracking" in who and self._tracks(event))
            for event in self._known.bench.events
            if event.part == part and event.serial > home.since
        )

    def _tracks(self, event: Event) -> bool:
        spells = self._known.tracking
        return event.kind == "move" and any(spell.covers(event.serial) for spell in spells)


def listed_by_part(snapshot: Record, truth: Truth) -> dict[str, Record]:
    return {truth.edits.part(each["device"]): each for each in snapshot.get("out_of_place", [])}


def _placed_on_purpose(run: Run) -> tuple[str, ...]:
    if not run.record.get("started_at"):
        return ()
    if run.command == "select":
        return (run.args["selector"],)
    if run.command == "park":
        return tuple(PARK)
    return () if run.command == "calibrate" else run.axes


def _same_numbers(then: Truth, now: Truth, axis: str) -> bool:
    return (then.edits.part(axis), then.edits.scale(axis), then.jumps[axis]) == (
        now.edits.part(axis),
        now.edits.scale(axis),
        now.jumps[axis],
    )


def _same(one: Target, other: Target) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, abs_tol=READBACK_TOLERANCE)
    return one == other
