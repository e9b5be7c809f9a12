"""From a request to its result: who may ask, whether it is too late, and whether it is a repeat."""

import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.commands import COMMANDS, Access, Command
from gpialignd.protocol.requests import Request
from gpialignd.protocol.wire import utc_now
from gpialignd.service.controls import ANONYMOUS, Controls
from gpialignd.service.job import Job, Work
from gpialignd.service.lease import Lease
from gpialignd.service.overview import Overview
from gpialignd.service.plan import Later, Plan, Result
from gpialignd.service.records import Records
from gpialignd.service.runner import Runner
from gpialignd.service.security import Caller
from gpialignd.service.station import Station
from gpialignd.service.work import Workshop

_LONGEST_RETRY = timedelta(hours=1)
"""A later repeat is a client that counts afresh. An old success would mislead it."""


class Dispatcher:
    def __init__(
        self,
        station: Station,
        runner: Runner,
        lease: Lease,
        readers: tuple[Overview, Records],
        controls: Controls,
    ) -> None:
        self._station = station
        self._runner = runner
        self._lease = lease
        self._readers: dict[str, Callable[[Any], Result | Later]] = _handlers(*readers)
        self._planners: dict[str, Callable[[Any, str], Plan]] = _handlers(controls) | {
            name: partial(self._plan_job, make_work)
            for name, make_work in _handlers(Workshop(station, runner)).items()
        }

    def handle(self, request: Request, caller: Caller) -> Result | Later:
        envelope, command = request.envelope, request.command
        if command.access is Access.OBSERVER:
            _check_deadline(request)
            return self._readers[command.name](command)
        if not caller.is_operator:
            raise Refused(f"an observer may not {command.name}", code="forbidden")
        requester = "/".join(filter(None, (caller.key_name, envelope.client))) or ANONYMOUS
        key = json.dumps([requester, envelope.id])
        # Stopping is safe however late or often it is asked for, and must not wait for the disk.
        if not isinstance(command, commands.Abort):
            if not envelope.validate_only and (earlier := self._earlier_result(key, command)):
                return earlier
            _check_deadline(request)
        if command.access is Access.CONTROL:
            self._lease.check(requester)
        plan = self._planners[command.name](command, requester)
        if envelope.validate_only:
            return {"valid": True}
        if plan.once:
            self._remember(key, command, plan)
        plan.carry_out()
        return plan.result

    def _plan_job(self, make_work: Callable[[Any], Work], command: Command, requester: str) -> Plan:
        work = make_work(command)
        self._runner.check(work)
        job = Job(self._station, command, work, requester)
        return Plan(
            {"run_id": job.run_id},
            partial(self._runner.submit, job),
            once=True,
            even_unrecorded="parked" in work.allowed_in,
        )

    def _earlier_result(self, key: str, command: Command) -> Result | None:
        earlier = self._station.archive.requests.recall(key)
        if earlier is None:
            return None
        age = datetime.now(UTC) - datetime.fromisoformat(earlier["time"])
        if earlier["request"] != _content(command) or age > _LONGEST_RETRY:
            message = f"this id was already used at {earlier['time']}; make a new one"
            raise Refused(message, code="id_reused")
        return {**earlier["result"], "repeated": True}

    def _remember(self, key: str, command: Command, plan: Plan) -> None:
        archive = self._station.archive
        record = {"request": _content(command), "result": plan.result, "time": utc_now()}
        if not archive.requests.remember(key, record) and not plan.even_unrecorded:
            message = f"{archive.database.trouble}; nothing moves that cannot be recorded"
            raise Refused(message, code="archive_full")


def _handlers(*owners: object) -> dict[str, Any]:
    return {
        name: getattr(each, name) for each in owners for name in COMMANDS if hasattr(each, name)
    }


def _content(command: Command) -> list[Any]:
    return [command.name, command.model_dump(mode="json", exclude_defaults=True)]


def _check_deadline(request: Request) -> None:
    deadline = request.envelope.deadline
    if deadline is not None and (late_s := (datetime.now(UTC) - deadline).total_seconds()) > 0:
        message = f"the request came {late_s:.3f} s after its deadline, by the daemon's clock"
        raise Refused(message, code="expired")
