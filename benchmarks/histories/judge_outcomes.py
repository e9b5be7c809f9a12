"""No outcome is lost: what a client was told is what the daemon says after any restart."""

from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import MODES
from benchmarks.histories.daemon_thread import DaemonThread, Record
from benchmarks.histories.knowledge import Knowledge, SetPoint
from benchmarks.histories.runs import Run
from gpialignd.protocol.wire import FINAL_STATES


class OutcomeJudge:
    def __init__(self, known: Knowledge) -> None:
        self.holder: str | None = None
        """Who has the lease."""
        self._known = known
        self._clock_steps_at_lease = 0
        self._told: dict[str, Record] = {}

    def note_progress(self, run: Run, record: Record) -> None:
        run.record = record
        for result in record["alignments"] if run.aligns else ():
            if result["state"] == "succeeded":
                run.finished_alignments.add(result["name"])
            elif result["state"] == "failed":
                run.finished_alignments.discard(result["name"])

    def note_ended(self, daemon: DaemonThread, run: Run) -> None:
        known, record = self._known, run.record
        if run.aligns and not run.succeeded:
            points = daemon.read("set_points", mode=record["mode"])["set_points"]
            run.set_points_stored = {it["sequence"] for it in points if it["run_id"] == run.run_id}
        self._told[run.run_id] = _outcome(record)
        known.findings.tally[f"runs {record['state']}"] += 1
        if (record["error"] or {}).get("code") == "internal":
            known.findings.breach(Kind.BROKEN, f"{run.command}: {record['error']['message']}")
        for result in record["alignments"] if run.aligns else ():
            exposure = known.exposure(result["name"], result["residual"])
            if exposure and result["state"] == "succeeded":
                known.findings.tally["alignments that succeeded"] += 1
                known.set_points.append(SetPoint(run.run_id, record["mode"], exposure))

    def note_lease(self, holder: str | None) -> None:
        self.holder, self._clock_steps_at_lease = holder, self._known.clock_steps

    def judge_lease(self, snapshot: Record) -> None:
        shown = (snapshot["control"] or {}).get("owner")
        # A step of the clock may end a term early, but can give nobody a new one.
        may_have_ended = self._known.clock_steps != self._clock_steps_at_lease
        if shown != self.holder and not (shown is None and may_have_ended):
            what = f"{shown} is shown to have the lease, which {self.holder} should have"
            self._known.findings.breach(Kind.LEASE, what)
        self.holder = shown

    def judge_archive(self, daemon: DaemonThread) -> None:
        for run_id, told in self._told.items():
            self._known.findings.tally["outcomes read back"] += 1
            reply = daemon.ask("get_run", run_id=run_id, after_step=10**6)
            stored = _outcome(reply["result"]) if reply["ok"] else reply["error"]["code"]
            if stored != told:
                self.lost(f"a client was told {told}, and the archive says {stored}")
        finished = [(run, name) for run in self._known.runs for name in run.finished_alignments]
        kept = {
            (point["run_id"], point["sequence"])
            for mode in (MODES if finished else ())
            for point in daemon.read("set_points", mode=mode)["set_points"]
        }
        for run, name in finished:
            if not run.is_open and (run.run_id, name) not in kept:
                self.lost(f"{name} finished in a run now {run.record['state']}, with no set point")

    def judge_survivor(self, run: Run, reply: Record) -> bool:
        """Whether a run that was open when its daemon ended is now known and over."""
        if not reply["ok"]:
            if run.recorded:
                self.lost(f"an accepted {run.command} is gone: {reply['error']['message']}")
            return False
        if (state := reply["result"]["state"]) not in FINAL_STATES:
            self.lost(f"a {run.command} is still {state} after a restart")
        return state in FINAL_STATES

    def lost(self, what: str) -> None:
        kind = Kind.DATABASE if self._known.database_has_failed else Kind.LOST_OUTCOME
        self._known.findings.breach(kind, what)


def _outcome(record: Record) -> Record:
    results = [(each["name"], each["state"], each["residual"]) for each in record["alignments"]]
    code = (record["error"] or {}).get("code")
    return {"command": record["command"], "state": record["state"], "code": code, "of": results}
