"""The folder that holds a daemon's memory, and the lock that keeps a second daemon out."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpialignd.errors import BadInput, Refused


def default_state_dir(simulated: bool) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return home / "gpialignd" / ("simulated" if simulated else "real")


def may_be_locked(state_dir: Path) -> bool:
    try:
        with (state_dir / "lock").open("rb") as lock:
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
        lock = (state_dir / "lock").open("a")
    except OSError as error:
        raise BadInput(f"{state_dir} cannot hold the state: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            message = f"another gpialignd is already using {state_dir}"
            raise Refused(message, code="already_running") from None
        yield
