"""One line of logfmt for each event. A log that nobody reads, or a full disk, delays nothing."""

import os
import sys
import threading
import time
from contextlib import suppress
from queue import Full, Queue

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

_MAX_WAITING_LINES = 1000
_SYSLOG_PRIORITY = {"error": 3, "warning": 4, "info": 6}


class LogWriter:
    def __init__(self) -> None:
        self._lines: Queue[str] = Queue(_MAX_WAITING_LINES)
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def info(self, line: str) -> None:
        with suppress(Full):
            self._lines.put_nowait(line)

    warning = error = info

    def flush(self, patience_s: float) -> None:
        end_s = time.monotonic() + patience_s
        while self._lines.unfinished_tasks and time.monotonic() < end_s:
            time.sleep(0.005)

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            with suppress(OSError):
                os.write(sys.stderr.fileno(), f"{line}\n".encode(errors="backslashreplace"))
            self._lines.task_done()


def start_logging() -> LogWriter:
    """The journal keeps its own time, and reads the level from a prefix."""
    logfmt = structlog.processors.LogfmtRenderer(
        key_order=["time", "level", "event"], drop_missing=True, bool_as_flag=False
    )

    def for_the_journal(logger: WrappedLogger, level: str, event: EventDict) -> str:
        return f"<{_SYSLOG_PRIORITY[level]}>{logfmt(logger, level, event)}"

    processors: list[Processor] = [structlog.processors.format_exc_info]
    if "JOURNAL_STREAM" in os.environ:
        processors.append(for_the_journal)
    else:
        stamp = structlog.processors.TimeStamper("iso", key="time")
        processors += [structlog.processors.add_log_level, stamp, logfmt]
    writer = LogWriter()
    structlog.configure(processors=processors, logger_factory=lambda *_: writer)
    return writer
