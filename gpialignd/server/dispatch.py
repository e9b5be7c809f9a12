"""From a request to its result: who may ask, whether it is too late, and on which thread."""

import json
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from typing import Any

from gpialignd.config.schema import SecuritySettings
from gpialignd.errors import Refused
from gpialignd.protocol import commands
from gpialignd.protocol.commands import COMMANDS, Access
from gpialignd.protocol.requests import Request
from gpialignd.server.later import Later
from gpialignd.server.overview import Overview
from gpialignd.server.queries import Queries
from gpialignd.server.repeats import Repeats
from gpialignd.supervisor.controls import ANONYMOUS, Controls, Origin
from gpialignd.supervisor.job_factory import JobFactory
from gpialignd.supervisor.lease import Lease
from gpialignd.supervisor.plan import Plan, Result
from gpialignd.supervisor.supervisor import Supervisor


class Dispatcher:
    """The server's thread answers only from memory. Changes go in turn to a thread of their own."""

    def __init__(
        self,
        supervisor: Supervisor,
        lease: Lease,
        security: SecuritySettings | None,
        *,
        overview: Overview,
        queries: Queries,
        controls: Controls,
        jobs: JobFactory,
        repeats: Repeats,
    ) -> None:
        self._supervisor = supervisor
        self._lease = lease
        self._queries = queries
        self._repeats = repeats
        clients = security.clients if security else {}
        self._key_names = {client.public_key: name for name, client in clients.items()}
        self._observers = {name for name, client in clients.items() if client.role != "operator"}
        self._from_memory: Mapping[str, Callable[[Any], Result]] = _handlers(overview)
        self._from_the_archive: Mapping[str, Callable[[Any], Later]] = _handlers(queries)
        self._planners: Mapping[str, Callable[[Any, Origin], Plan]] = _handlers(controls) | {
            name: partial(controls.plan_job, make_work)
            for name, make_work in _handlers(jobs).items()
        }
        self._changer = ThreadPoolExecutor(1, "commands")

    def handle(
        self, request: Request, public_key: str, make_room: Callable[[], None]
    ) -> Result | Later:
        """``make_room`` is called before any work whose reply will have to wait."""
        command = request.command
        # A read changes nothing, so it is never too late for one.
        if command.name in self._from_memory:
            return self._from_memory[command.name](command)
        if command.access is Access.OBSERVER:
            make_room()
            return self._from_the_archive[command.name](command)
        key_name = self._key_names[public_key] if public_key else None
        if key_name in self._observers:
            raise Refused(f"an observer may not {command.name}", code="forbidden")
        requester = "/".join(filter(None, (key_name, request.envelope.client))) or ANONYMOUS
        origin = Origin(requester, self._supervisor.next_abort)
        if isinstance(command, commands.Abort):
            # Stopping is safe however late or often it is asked for, and waits for nothing.
            if command.run_id and not self._supervisor.queue.find(command.run_id):
                make_room()
                return self._queries.once_found(command.run_id, self._carry_out(request, origin))
            return self._carry_out(request, origin)
        if isinstance(command, commands.Simulate):
            return self._carry_out(request, origin)
        make_room()
        return Later(self._changer.submit(self._change, request, origin), is_change=True)

    def close(self) -> None:
        self._changer.shutdown(wait=False, cancel_futures=True)

    def _change(self, request: Request, origin: Origin) -> Result:
        key = json.dumps([origin.requester, request.envelope.id])
        if not request.envelope.validate_only and (
            earlier := self._repeats.earlier_result(key, request.command)
        ):
            return earlier
        return self._carry_out(
            request, origin, partial(self._repeats.remember, key, request.command)
        )

    def _carry_out(
        self, request: Request, origin: Origin, remember: Callable[[Plan], None] | None = None
    ) -> Result:
        command = request.command
        if command.access is Access.CONTROL:
            _check_deadline(request)
            self._lease.check(origin.requester)
        plan = self._planners[command.name](command, origin)
        if request.envelope.validate_only:
            return {"valid": True}
        if remember and plan.once:
            remember(plan)
        plan.carry_out()
        return plan.result


def _handlers(owner: object) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in COMMANDS if hasattr(owner, name)}


def _check_deadline(request: Request) -> None:
    deadline = request.envelope.deadline
    if deadline is not None and (late_s := (datetime.now(UTC) - deadline).total_seconds()) > 0:
        message = f"the request came {late_s:.3f} s after its deadline, by the daemon's clock"
        raise Refused(message, code="expired")
