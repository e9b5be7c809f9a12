"""Nothing moves unbidden: every driver command is held against what had been asked as it began."""

import math

from benchmarks.histories.bench import COMMANDS, Event, Target
from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import APPROACH, DARK, PARK, READBACK_TOLERANCE
from benchmarks.histories.daemon_thread import Record
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.runs import Run
from benchmarks.histories.truth import Truth


class MotionJudge:
    def __init__(self, known: Knowledge) -> None:
        self._known = known
        self._judged = 0

    def judge_commands(self) -> None:
        known = self._known
        events = known.bench.events[self._judged :]
        self._judged += len(events)
        for event in events:
            if event.kind in COMMANDS:
                known.findings.tally["driver commands judged"] += 1
                if not self._is_bidden(event):
                    asked = [
                        f"{run.command}{' (aborted)' * (run.aborted < event.serial)}"
                        for run in known.runs
                        if run.covers(event.serial)
                    ]
                    what = f"{event.kind} {event.part} {event.target} began"
                    under_way = ", ".join(asked) or "nothing"
                    known.findings.breach(Kind.UNBIDDEN_MOVE, f"{what} during {under_way}")

    def judge_rest(self, snapshot: Record, truth: Truth, polls_began_s: float) -> None:
        """The daemon has polled the bench, and says that it is idle or parked."""
        findings, state = self._known.findings, snapshot["state"]
        held = list(self._known.bench.held)
        for call in held:
            late = polls_began_s - call.began_s > truth.edits.deadline_s
            if late and call.kind in ("move", "select", "poke"):
                what = f"it is {state} while a late {call.kind} of {call.part} can still land"
                findings.breach(Kind.UNBIDDEN_MOVE, what)
        if not (truth.dm_flat or snapshot["dm"]["poked"]):
            findings.breach(Kind.FALSE_STATE, "the DM is shown as flat, and is poked")
        if state == "parked":
            findings.tally["states judged while parked"] += 1
            if not truth.dm_flat or any(truth.selectors[name] != PARK[name] for name in PARK):
                what = f"it is parked with {dict(truth.selectors)}, and flat is {truth.dm_flat}"
                findings.breach(Kind.FALSE_STATE, what)

    def _is_bidden(self, event: Event) -> bool:
        known = self._known
        if event.kind == "flatten":
            return True
        if event.kind == "move" and any(each.covers(event.serial) for each in known.tracking):
            return True
        return any(
            _asks_for(run, event)
            and (event.serial < run.aborted or run.command == "park" or self._puts_back(run, event))
            for run in known.runs
            if run.covers(event.serial)
        )

    def _puts_back(self, run: Run, command: Event) -> bool:
        part, known = command.part, self._known
        known.findings.tally["commands judged after an abort"] += 1
        earlier = [
            event
            for event in known.bench.events
            if run.sent < event.serial <= command.serial and event.part == part
        ]
        if command.kind == "move":
            visited = [run.found.counts[part], *(event.before.counts[part] for event in earlier)]
            return any(leads_to(command.target, count) for count in visited)
        if command.kind == "poke":
            return False
        found: list[Target] = [DARK.get(part), run.found.selectors[part]]
        found += [event.target for event in earlier if event.kind == "outside"]
        found += [run.listed.get(part, {}).get("belongs_at")]
        if run.others_during(known.runs):
            found += [event.before.selectors[part] for event in earlier]
        return command.target in found


def leads_to(target: Target, count: float) -> bool:
    """Whether a move goes to this count, or to the start of its run-up."""
    assert isinstance(target, float)
    return any(
        math.isclose(target, stop, abs_tol=READBACK_TOLERANCE) for stop in (count, count - APPROACH)
    )


def _asks_for(run: Run, event: Event) -> bool:
    part, measures = event.part, run.command in ("run", "calibrate")
    if event.kind == "move":
        return part in run.axes
    if event.kind == "poke":
        return measures or run.command == "poke"
    if run.command == "park":
        return event.target == PARK.get(part)
    if run.command == "select":
        return part == run.args["selector"] or part in DARK
    return measures or run.command == "put_back"
