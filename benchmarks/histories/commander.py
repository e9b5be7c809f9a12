"""The clients' side: sending commands, and noting what each accepted one allows or ends."""

import uuid

from benchmarks.histories.breaches import Kind
from benchmarks.histories.configuration import CORRECTOR_OF
from benchmarks.histories.daemon_thread import DaemonThread, Record
from benchmarks.histories.judge_places import listed_by_part
from benchmarks.histories.knowledge import Knowledge
from benchmarks.histories.observer import Observer
from benchmarks.histories.runs import MAKE_RUNS, Run, Tracking


class Commander:
    def __init__(self, known: Knowledge, observer: Observer) -> None:
        self.database_is_sound = True
        self._known = known
        self._observer = observer

    def send(self, daemon: DaemonThread, command: str, args: Record, client: str = "") -> Record:
        """Unless a client is named it is the lease's holder, or most commands would be refused."""
        client = client or self._observer.outcomes.holder or "desk"
        request = {"id": uuid.uuid4().hex, "client": client, "command": command, "args": args}
        return self._exchange(daemon, request)

    def retry(self, daemon: DaemonThread, first: Run) -> None:
        known, outcomes = self._known, self._observer.outcomes
        reply = self._exchange(daemon, first.request)
        known.findings.tally["requests repeated"] += 1
        result = reply.get("result", {})
        if result.get("repeated"):
            if not daemon.ask("get_run", run_id=result["run_id"], after_step=10**6)["ok"]:
                outcomes.lost(f"a repeated {first.command} names a run that does not exist")
        elif first.recorded and first.clock_steps == known.clock_steps:
            outcomes.lost(f"a repeated {first.command} was answered with {reply}")
        elif reply["ok"]:
            first.request = first.request | {"id": uuid.uuid4().hex}
            first.recorded = False

    def note_abort(self, runs: list[Run]) -> None:
        moment = self._known.bench.mark()
        for run in runs:
            run.aborted = min(run.aborted, moment)

    def _exchange(self, daemon: DaemonThread, request: Record) -> Record:
        known, command, holder = self._known, request["command"], self._observer.outcomes.holder
        set_points = {}
        if command == "apply_set_points":
            current = daemon.read("set_points", mode=request["args"]["mode"])["current"]
            set_points = {corrector: point for corrector, point in current.items() if point}
        sent, found = known.bench.mark(), known.bench.truth
        reply = daemon.exchange(request)
        if not reply["ok"]:
            known.findings.tally["commands refused"] += 1
            if reply["error"]["code"] == "internal":
                known.findings.breach(Kind.BROKEN, f"{command}: {reply['error']['message']}")
            return reply
        if (result := reply["result"]).get("repeated"):
            return reply
        if holder not in (None, request["client"]) and command != "abort":
            known.findings.breach(Kind.LEASE, f"{command} was accepted within {holder}'s lease")
        if command in MAKE_RUNS:
            listed = listed_by_part(self._observer.snapshot, found)
            about = (self.database_is_sound, known.clock_steps, listed, set_points)
            known.runs.append(Run(request, result["run_id"], sent, found, *about))
        else:
            self._note_control(request, result, sent)
        return reply

    def _note_control(self, request: Record, result: Record, sent: int) -> None:
        known, args = self._known, request["args"]
        match request["command"]:
            case "abort" if "run_id" in args:
                self.note_abort([run for run in known.runs if run.run_id == args["run_id"]])
            case "abort":
                self.note_abort(known.open_runs)
                for spell in known.open_tracking:
                    spell.closed = known.bench.mark()
            case "track":
                self._observer.expect_change()
                for spell in known.open_tracking:
                    spell.ending = True
                if args["on"]:
                    known.tracking.append(Tracking(result["mode"], sent))
            case "pause":
                self._observer.may_be_paused = True
            case "take_control":
                self._observer.outcomes.note_lease(request["client"])
            case "release_control":
                self._observer.outcomes.note_lease(None)
            case "fit_drift":
                self._observer.expect_change()
                truth = known.bench.truth
                known.models_are_exact &= not (truth.knocks or any(truth.slips.values()))
            case "roll_back":
                self._observer.expect_change()
                gone = result["withdrawn"]["run_id"], args["corrector"]
                known.set_points[:] = [
                    point
                    for point in known.set_points
                    if (point.run_id, CORRECTOR_OF[point.exposure.alignment]) != gone
                ]
