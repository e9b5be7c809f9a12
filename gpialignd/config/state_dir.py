"""The folder that holds a daemon's memory, and the lock that keeps a second daemon out."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpialignd.errors import BadInput, Refused
from gpialignd.files import described, without_waiting


def default_state_dir(simulated: bool) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    try:
        home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    except RuntimeError:
        raise BadInput("this user has no home folder; set HOME, or give --state-dir") from None
    return home / "gpialignd" / ("simulated" if simulated else "real")


def may_be_locked(state_dir: Path) -> bool:
    try:
        with open(state_dir / "lock", "rb", opener=without_waiting) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError:  # Held, or not ours to look at.
        return True
    return False


@contextmanager
def locked(state_dir: Path) -> Iterator[None]:
    """The kernel drops the lock however the process ends, so none is ever stale."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        lock = open(state_dir / "lock", "ab", opener=without_waiting)  # noqa: SIM115
    except OSError as error:
        raise BadInput(f"{state_dir} cannot hold the state: {described(error)}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            message = f"another gpialignd is already using {state_dir}"
            raise Refused(message, code="already_running") from None
        yield
