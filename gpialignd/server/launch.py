"""Starting the front, and waiting for it to bind the command socket."""

import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

from gpialignd.errors import BadInput, GpialignError
from gpialignd.protocol.wire import encode
from gpialignd.server import front
from gpialignd.server.channel import Channel, Kind
from gpialignd.server.security import Keys

_EXIT_PATIENCE_S = 1.0


def start_front(
    endpoint: str, keys: Keys | None, closing: ExitStack, *, own_process: bool
) -> tuple[Channel, str]:
    """Returns the channel to it, and the endpoint as bound. It ends when the channel closes."""
    ours, theirs = socket.socketpair()
    if own_process:
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", front.__name__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        closing.callback(_reap, process)
    else:
        thread = threading.Thread(target=front.run_front, args=(theirs,), name="front", daemon=True)
        thread.start()
        closing.callback(thread.join, _EXIT_PATIENCE_S)
    channel = Channel(ours)
    closing.callback(channel.close)
    channel.send(Kind.START, payload=encode([endpoint, keys]))
    if (answer := channel.receive()) is None:
        raise GpialignError("the process that holds the command socket did not start")
    said = json.loads(answer.payload)
    if "endpoint" not in said:
        kind = BadInput if said["code"] == BadInput.code else GpialignError
        raise kind(said["message"], code=said["code"])
    return channel, said["endpoint"]


def _reap(process: "subprocess.Popen[bytes]") -> None:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_PATIENCE_S)
    process.kill()
    process.wait()
