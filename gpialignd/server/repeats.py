"""Request ids: a request that moves something is stored first, so that a repeat moves nothing."""

from concurrent.futures import wait
from datetime import UTC, datetime, timedelta
from typing import Any

from gpialignd.archive.archive import Archive
from gpialignd.archive.database import DISK_PATIENCE_S
from gpialignd.archive.requests import Answered
from gpialignd.errors import Refused
from gpialignd.protocol.commands import Command
from gpialignd.protocol.wire import utc_now
from gpialignd.supervisor.plan import Plan
from gpialignd.supervisor.states import RESTORING

_LONGEST_RETRY = timedelta(hours=1)
"""A later repeat is a client that counts afresh. An old success would mislead it."""


class Repeats:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def earlier_result(self, key: str, command: Command) -> dict[str, Any] | None:
        if (earlier := self._archive.requests.recall(key)) is None:
            return None
        age = datetime.now(UTC) - datetime.fromisoformat(earlier.time)
        if earlier.request != _content(command) or age > _LONGEST_RETRY:
            message = f"this id was already used at {earlier.time}; make a new one"
            raise Refused(message, code="id_reused")
        return earlier.result | {"repeated": True}

    def remember(self, key: str, command: Command, plan: Plan) -> None:
        archive, is_optional = self._archive, command.name in RESTORING
        if archive.bench_file.trouble:
            archive.bench_file.update()
        if (trouble := archive.bench_file.trouble or archive.requests.trouble) and not is_optional:
            raise _unrecorded(trouble)
        answered = Answered(request=_content(command), result=plan.result, time=utc_now())
        writes = (*plan.along, archive.requests.write_for(key, answered))
        stored = archive.database.write(*writes, now_or_never=not is_optional)
        wait([stored], DISK_PATIENCE_S)
        if is_optional or (stored.done() and stored.result()):
            return
        # A disk that hangs may yet store them, and so may a damaged file store one of the two.
        archive.database.write(
            *(write.changed(deletes=True) for write in writes), now_or_never=True
        )
        raise _unrecorded(archive.database.trouble or "the disk does not answer")


def _content(command: Command) -> tuple[str, dict[str, Any]]:
    return command.name, command.model_dump(mode="json", exclude_defaults=True)


def _unrecorded(trouble: str) -> Refused:
    return Refused(f"{trouble}; nothing moves that cannot be recorded", code="archive_full")
