"""After each step: wait until the daemon is at rest, and put what it says before the judges."""

import time

from benchmarks.histories.breaches import Stuck
from benchmarks.histories.daemon_thread import PATIENCE_S, DaemonThread, Record
from benchmarks.histories.judge_motion import MotionJudge
from benchmarks.histories.judge_open_loop import OpenLoopJudge
from benchmarks.histories.judge_outcomes import OutcomeJudge
from benchmarks.histories.judge_places import PlaceJudge
from benchmarks.histories.judge_rows import RowJudge
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.runs import Run
from gpialignd.protocol.wire import FINAL_STATES

_GLANCE_S = 0.005
_ROUNDS = 2
"""What one round of readings showed has been taken in by the time that the next one ends."""


class Observer:
    def __init__(self, known: Knowledge) -> None:
        self.rows = RowJudge(known)
        self.outcomes = OutcomeJudge(known)
        self.snapshot: Record = {}
        self.may_be_paused = False
        self.rested = 0
        """The last moment at which the daemon had polled the bench and was moving nothing."""
        self._motion = MotionJudge(known)
        self._open_loop = OpenLoopJudge(known)
        self._places = PlaceJudge(known)
        self._known = known
        self._bench = known.bench
        self._truth_at_rest = known.bench.truth
        self._polled: tuple[object, ...] = ()
        """The bench as the last polls found it. While it stays so, no more need pass."""

    def observe(self, daemon: DaemonThread) -> None:
        known, was_held = self._known, bool(self._bench.held)
        if self.follow_runs(daemon):
            polls_began_s = self._await_polls(daemon)
        else:
            polls_began_s, self.snapshot = None, daemon.read("snapshot")
            known.findings.tally["steps with a run held part-way"] += 1
        snapshot, truth = self.snapshot, self._bench.truth
        self.outcomes.judge_lease(snapshot)
        if snapshot["state"] in ("fault", "parked"):
            for spell in known.open_tracking:
                spell.ending = True
        if snapshot["state"] == "fault":
            self._judge_fault(daemon)
        elif polls_began_s is not None:
            truth = self._truth_at_rest
            self.rested = self._bench.mark()
            for spell in known.open_tracking:
                spell.closed = self.rested if spell.ending else spell.closed
            self.rows.judge(snapshot, truth)
            self._motion.judge_rest(snapshot, truth, polls_began_s)
            self._places.judge(snapshot, truth)
        self._motion.judge_commands()
        whole = polls_began_s is not None and bool(snapshot["tracking"]) and not was_held
        self._open_loop.judge_tracking(undisturbed=whole)

    def follow_runs(self, daemon: DaemonThread) -> bool:
        """Wait for the open runs. False means that one is paused, or held in a driver call."""
        end_s, ended = time.monotonic() + PATIENCE_S, []
        runs = self._known.open_runs
        waiting = list(runs)
        while waiting:
            run, calls = waiting[0], self._bench.calls
            may_stall = self._bench.traps or self._bench.held or self.may_be_paused
            timeout_s = _GLANCE_S if may_stall else 0.2
            record = daemon.read("wait", run_id=run.run_id, timeout_s=timeout_s)
            self.outcomes.note_progress(run, record)
            if record["state"] in FINAL_STATES:
                run.closed = self._bench.mark()
                ended.append(waiting.pop(0))
            elif self._bench.calls == calls and (self._is_blocked() or _is_paused(daemon)):
                break
            elif time.monotonic() > end_s:
                raise Stuck(f"a {run.command} stays {record['state']}")
        for run in ended:
            self.note_ended(daemon, run)
        self.may_be_paused &= bool(waiting)
        return not waiting

    def note_ended(self, daemon: DaemonThread, run: Run) -> None:
        self._polled = ()
        self.outcomes.note_ended(daemon, run)
        self.rows.note_ended(run)
        self._places.note_ended(run)
        if run.command == "apply_set_points":
            self._open_loop.judge_applied(run)
        if run.command == "park" and run.succeeded:
            for spell in self._known.open_tracking:
                spell.ending |= spell.sent < run.sent

    def expect_change(self) -> None:
        """Wait for fresh polls next time, though the bench may look the same."""
        self._polled = ()

    def _is_blocked(self) -> bool:
        return bool(self._bench.held) and not self._bench.truth.edits.short_deadlines

    def _await_polls(self, daemon: DaemonThread) -> float | None:
        """When the polls began during which nothing moved, or None if none can pass."""
        bench, end_s = self._bench, time.monotonic() + PATIENCE_S
        deadline_s = bench.truth.edits.deadline_s
        if bench.held and not self._is_blocked():
            time.sleep(max(0, *(at.began_s + deadline_s - time.monotonic() for at in bench.held)))
        while time.monotonic() < end_s:
            began_s, before = time.monotonic(), self._activity()
            if before != self._polled or bench.held:
                bench.count_rounds()
                if not self._rounds_pass(daemon, began_s, end_s):
                    return None
            self.snapshot = daemon.read("snapshot")
            self._truth_at_rest = bench.truth
            if self.snapshot["state"] == "fault":
                return None
            if self._activity() == before:
                self._polled = before
                return began_s
        raise Stuck("the bench never comes to rest")

    def _rounds_pass(self, daemon: DaemonThread, began_s: float, end_s: float) -> bool:
        bench = self._bench
        in_fault = self.snapshot.get("state") == "fault"
        while True:
            with bench.lock:
                calls, glance_s = (
                    bench.calls,
                    0 if in_fault else _GLANCE_S * (3 if bench.held or bench.traps else 10),
                )
                if bench.changed.wait_for(lambda: bench.rounds >= _ROUNDS, glance_s):
                    return True
            self.snapshot, in_fault = daemon.read("snapshot"), False
            if self.snapshot["state"] == "fault" or (self._is_blocked() and bench.calls == calls):
                return False
            if bench.held and time.monotonic() > began_s + min(3 * bench.truth.edits.deadline_s, 1):
                return False
            if time.monotonic() > end_s:
                raise Stuck(f"the daemon is {self.snapshot['state']}, and does not poll")

    def _activity(self) -> tuple[object, ...]:
        bench = self._bench
        return bench.truth, bench.commands, bench.tally["false gauge readings"]

    def _judge_fault(self, daemon: DaemonThread) -> None:
        """A daemon in fault need not poll, so there is no event to wait for but a right answer."""
        self._known.findings.tally["steps that ended in a fault"] += 1
        self._polled, end_s = (), time.monotonic() + PATIENCE_S / 6
        if self.snapshot["fault"]["code"] == "internal":
            raise Stuck(self.snapshot["fault"]["message"])
        while (
            any(self.rows.breaches(self.snapshot, self._bench.truth)) and time.monotonic() < end_s
        ):
            time.sleep(_GLANCE_S)
            self.snapshot = daemon.read("snapshot")
        self.rows.judge(self.snapshot, self._bench.truth)


def _is_paused(daemon: DaemonThread) -> bool:
    run = daemon.read("status")["run"]
    return bool(run and run["state"] == "paused" and run["pause_requested"])
