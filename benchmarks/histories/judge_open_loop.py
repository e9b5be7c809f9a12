"""Tracking and ``apply_set_points`` never drive an optic by numbers that lost their meaning."""

import math
from dataclasses import replace

from benchmarks.histories.bench import Event, Exposure
from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import CORRECTOR_OF, CORRECTORS, TOLERANCE
from benchmarks.histories.daemon_thread import Record
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.runs import Run
from benchmarks.histories.truth import Truth

_CLEARLY_WORSE = 0.3 * TOLERANCE


class OpenLoopJudge:
    def __init__(self, known: Knowledge) -> None:
        self._known = known
        self._judged = 0

    def judge_applied(self, run: Run) -> None:
        known = self._known
        if run.others_during(known.runs) or any(
            spell.sent < run.closed and run.sent < spell.closed for spell in known.tracking
        ):
            return
        moves = [at for at in known.bench.events if at.kind == "move" and run.covers(at.serial)]
        for corrector, point in run.set_points.items():
            first = next((move for move in moves if move.part in CORRECTORS[corrector]), None)
            if first and (exposure := self._exposure_behind(point, first.serial)):
                known.findings.tally["applied set points judged"] += 1
                self._judge_set_point(point, exposure, first.before)

    def judge_tracking(self, undisturbed: bool) -> None:
        """A step is the moves between two readings of the gauges. One that was cut short may
        leave a pair of mirrors anywhere, so only ``undisturbed`` ones are judged by their end."""
        events = self._known.bench.events
        moves: list[Event] = []
        for index in range(self._judged, len(events)):
            event = events[index]
            if event.kind == "move" and self._is_tracking(event):
                moves.append(event)
                continue
            if moves:
                self._judge_step(moves, event, undisturbed and event.kind == "gauge")
            moves, self._judged = [], index + 1

    def _judge_set_point(self, point: Record, exposure: Exposure, now: Truth) -> None:
        name, there = exposure.alignment, now.with_masks_of(point["mode"])
        for axis, number in point["axes"].items():
            there = there.with_entry("counts", now.edits.part(axis), number / now.edits.scale(axis))
        there = replace(there, weather=exposure.truth.weather, play=exposure.truth.play)
        # A knock spoils a set point as weather does: its numbers still mean the same place.
        there = replace(there, knocks=exposure.truth.knocks)
        error = abs(there.offset(name) - self._known.unseen_slip(exposure, now))
        if error > TOLERANCE or now.has_jumped_since(exposure.truth, name):
            what = f"a set point of {name} was applied that is out by {error:.2f}, or has jumped"
            self._known.findings.breach(self._known.cause(exposure, now), what)

    def _judge_step(self, moves: list[Event], end: Event, is_whole: bool) -> None:
        known, start = self._known, moves[0].before
        mode = [spell.mode for spell in known.tracking if spell.covers(moves[0].serial)][-1]
        known.findings.tally["tracking steps judged"] += 1
        for name, corrector in CORRECTOR_OF.items():
            move = next((each for each in moves if each.part in CORRECTORS[corrector]), None)
            anchor = self._anchor(name, mode, moves[0].serial)
            if not (move and anchor):
                continue
            if not self._measured_since_jump(corrector, move):
                what = f"tracking moved {move.part} after {corrector} had jumped"
                known.findings.breach(known.cause(anchor, move.before), what)
            after = end.before.with_masks_of(mode)
            steady = start.weather == after.weather == start.weather_read
            if not (is_whole and steady and known.can_predict_drift):
                continue
            if known.unseen_slip(anchor, after) or after.knocks != anchor.truth.knocks:
                continue
            was, now = abs(start.with_masks_of(mode).offset(name)), abs(after.offset(name))
            if now > max(TOLERANCE, was + _CLEARLY_WORSE):
                what = f"tracking drove {name} from {was:.2f} to {now:.2f}"
                known.findings.breach(self._cause(anchor, after), what)

    def _cause(self, anchor: Exposure, now: Truth) -> Kind:
        known = self._known
        if (kind := known.cause(anchor, now)) is not Kind.OUT_OF_TOLERANCE:
            return kind
        if known.bench.tally["false gauge readings"]:
            return Kind.FALSE_GAUGE
        return Kind.DATABASE if known.database_has_failed else kind

    def _is_tracking(self, move: Event) -> bool:
        """An alignment that succeeds ends with an exposure, so later moves are not its own."""
        known = self._known
        return any(spell.covers(move.serial) for spell in known.tracking) and all(
            run.aligns
            and run.succeeded
            and not any(move.serial < each.serial < run.closed for each in known.bench.exposures)
            for run in known.runs
            if run.covers(move.serial) and move.part in run.axes
        )

    def _anchor(self, name: str, mode: str, before: int) -> Exposure | None:
        exposures = [point.exposure for point in self._known.set_points if point.mode == mode]
        earlier = [each for each in exposures if each.alignment == name and each.serial < before]
        return earlier[-1] if earlier else None

    def _measured_since_jump(self, corrector: str, move: Event) -> bool:
        return any(
            CORRECTOR_OF[each.alignment] == corrector
            and each.serial < move.serial
            and abs(each.reading) <= TOLERANCE
            and not move.before.has_jumped_since(each.truth, each.alignment)
            for each in reversed(self._known.bench.exposures)
        )

    def _exposure_behind(self, point: Record, before: int) -> Exposure | None:
        """The latest frame that showed the set point's own numbers to be right."""
        for each in reversed(self._known.bench.exposures):
            if (
                each.alignment == point["sequence"]
                and each.serial < before
                and abs(each.reading) <= TOLERANCE
                and all(math.isclose(each.truth.readback(a), at) for a, at in point["axes"].items())
            ):
                return each
        return None
