"""A wall clock that can be stepped for the daemon's threads, while the main thread's runs true."""

import sys
import threading
import time
from datetime import datetime, tzinfo
from typing import Self

_real_time = time.time
shift_s = 0.0


def daemon_time() -> float:
    return _real_time() + shift_s


def install() -> None:
    time.time = _time
    for name, module in list(sys.modules.items()):
        if name.startswith("gpialignd") and getattr(module, "datetime", None) is datetime:
            vars(module)["datetime"] = _Datetime


def _time() -> float:
    return _real_time() if threading.current_thread() is threading.main_thread() else daemon_time()


class _Datetime(datetime):
    @classmethod
    def now(cls, tz: tzinfo | None = None) -> Self:
        return cls.fromtimestamp(_time(), tz)
