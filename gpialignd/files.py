"""Files that people name, which may be pipes, devices or folders: no hang, and no half file."""

import errno
import os
import secrets
import select
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpialignd.errors import BadInput

_PIPE_PATIENCE_S = 5.0
_DESCRIPTOR_FOLDERS = {Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd")}


def without_waiting(path: str | Path, flags: int) -> int:
    """An opener for ``open``. The usual one waits for ever for the other end of a named pipe."""
    return os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY, 0o666)


def read_whole(path: Path, max_bytes: int) -> bytes:
    """All of a small file, or of a pipe that ends soon."""
    content = bytearray()
    with _explained(str(path)), open(path, "rb", buffering=0, opener=without_waiting) as file:
        end_s = time.monotonic() + _PIPE_PATIENCE_S
        # A pipe whose writer has yet to come would read as empty.
        _wait_for_data(file.fileno(), end_s)
        while (chunk := file.read(max_bytes + 1)) != b"":
            if chunk is None:
                _wait_for_data(file.fileno(), end_s)
            elif len(content := content + chunk) > max_bytes:
                raise BadInput(f"{path}: larger than the limit of {max_bytes} bytes")
    return bytes(content)


def check_writable(path: Path) -> None:
    """Refuse now what ``write_whole`` would refuse only after the work is done."""
    with _explained(f"cannot write {path}"):
        if path.is_dir():
            raise OSError("it is a folder, not a regular file")
        if not path.parent.is_dir():
            raise OSError(f"there is no folder {path.parent}")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError("it is read-only")
        if not _is_stream(path) and not os.access(folder := followed(path).parent, os.W_OK):
            raise OSError(f"the folder {folder} is {'read-only' if folder.exists() else 'missing'}")


def write_whole(path: Path, content: bytes) -> None:
    """A file of that name is replaced only by a complete one. A pipe or a device is written to."""
    check_writable(path)
    with _explained(f"cannot write {path}"):
        if _is_stream(path):
            _write_to_stream(path, content)
        else:
            _replace(followed(path), content)


def followed(path: Path) -> Path:
    """Where a path leads. Unlike ``Path.resolve``, it does not fail on a loop of links."""
    return Path(os.path.realpath(path))


def cause(error: OSError) -> str:
    """The system's words, unless they would blame a file for the loss of the current folder."""
    if error.errno == errno.ENOENT and not str(error.filename).startswith("/"):
        try:
            Path.cwd()
        except FileNotFoundError:
            return "the current folder no longer exists"
    return error.strerror or str(error)


def described(error: OSError) -> str:
    """The cause, after the file's name if the error has one."""
    return f"{error.filename}: {cause(error)}" if error.filename else cause(error)


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"{subject}: {cause(error)}") from error


def _wait_for_data(descriptor: int, end_s: float) -> None:
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    if not poller.poll(1000 * max(0, end_s - time.monotonic())):
        raise OSError(f"gave up on this pipe or device after {_PIPE_PATIENCE_S:g} s")


def _is_stream(path: Path) -> bool:
    """A name such as /dev/stdout counts even if it leads to a file, which the shell has open."""
    try:
        return not stat.S_ISREG(path.stat().st_mode) or path.parent in _DESCRIPTOR_FOLDERS
    except FileNotFoundError:
        return False


def _write_to_stream(path: Path, content: bytes) -> None:
    end_s = time.monotonic() + _PIPE_PATIENCE_S
    while True:
        try:
            descriptor = without_waiting(path, os.O_WRONLY | os.O_TRUNC)
            break
        except OSError as error:
            if error.errno != errno.ENXIO or not path.is_fifo():
                raise
            if time.monotonic() > end_s:
                raise OSError("nobody is reading this pipe") from None
            time.sleep(0.02)
    with os.fdopen(descriptor, "wb") as stream:
        os.set_blocking(descriptor, True)  # The reader may be a pager, which takes its time.
        stream.write(content)


def _replace(path: Path, content: bytes) -> None:
    partial = path.with_name(f".gpialign-{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            with suppress(OSError):  # There may be no old file, or it may be somebody else's.
                old = path.stat()
                os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
                os.fchown(file.fileno(), old.st_uid, old.st_gid)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # A network disk may not say until now that it is full.
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
