"""Runs collected tests in a forked child. The parent runs none, so it has no threads to lose."""

import os
import signal
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Literal

import pytest

from benchmarks.mutation import switch

tests: dict[str, pytest.Item] = {}
"""By id. It is filled before the first fork."""


@dataclass(frozen=True)
class Outcome:
    test: str
    state: Literal["passed", "failed", "hung"]
    seconds: float = 0.0
    setup_s: float = 0.0
    mattered: Sequence[int] = ()
    """The checks that made a difference during it."""


def run_tests(limits_s: Mapping[str, float], deleted: int | None = None) -> list[Outcome]:
    """Run these tests in order, each within its limit, up to the first that does not pass."""
    reader, writer = Pipe(duplex=False)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, reader:
        if (pid := os.fork()) == 0:
            try:
                _as_the_child(list(limits_s), deleted, folder, writer)
            finally:
                os._exit(0)
        writer.close()
        try:
            return list(_outcomes(limits_s, reader))
        finally:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _outcomes(limits_s: Mapping[str, float], reader: Connection) -> Iterator[Outcome]:
    for test, limit_s in limits_s.items():
        try:
            outcome = reader.recv() if reader.poll(limit_s) else Outcome(test, "hung", limit_s)
        except EOFError:
            outcome = Outcome(test, "failed")
        yield outcome
        if outcome.state != "passed":
            return


def _as_the_child(names: list[str], deleted: int | None, folder: str, writer: Connection) -> None:
    os.environ["PYTEST_DEBUG_TEMPROOT"] = folder
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    switch.deleted = deleted
    items = [tests[name] for name in names]
    items[0].config.pluginmanager.register(watcher := _Watcher())
    for item, following in zip(items, [*items[1:], None], strict=True):
        switch.mattered.clear()
        start_s = time.monotonic()
        item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        seconds, mattered = time.monotonic() - start_s, sorted(switch.mattered)
        writer.send(Outcome(item.nodeid, "passed", seconds, watcher.setup_s, mattered))


class _Watcher:
    setup_s = 0.0

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> None:
        if call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            os._exit(1)  # A broken daemon can take a minute to stop, and nobody reads the report.
        if call.when == "setup":
            self.setup_s = call.duration
