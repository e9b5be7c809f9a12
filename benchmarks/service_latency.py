"""How fast the daemon answers, beside a bare echo that meets the same machine, in real time."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config

_STATUS = {"id": "1", "command": "status"}
_BETWEEN_S = 0.002


def run(quick: bool) -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDaemon(Path(folder), simulated_config()) as daemon,
        daemon.client() as client,
        _connect(daemon.endpoint) as socket,
        _echo() as echo,
    ):
        turns = iter(range(500 if quick else 5000))
        idle_s = _in_turns(socket, echo, lambda _: next(turns, None) is not None)
        run_id = client.run("lyot" if quick else "all")
        busy_s = _in_turns(socket, echo, lambda status: status["state"] != "idle")
        if error := client.wait(run_id)["error"]:
            raise RuntimeError(error)
        client.request("simulate", {"request": {"fault": {"part": "pupil_viewer", "kind": "hang"}}})
        run_id = client.run("apodizer")
        hung_s = _in_turns(socket, echo, lambda status: status["state"] != "fault")
        if "did not finish an exposure" not in client.wait(run_id)["error"]["message"]:
            raise RuntimeError("the fault did not come from the hang")
    return [
        *_figures("idle, median", np.median(idle_s, axis=0)),
        *_figures("during `all`, 99th percentile", np.percentile(busy_s, 99, axis=0)),
        *_figures("driver hung, 99th percentile", np.percentile(hung_s, 99, axis=0)),
    ]


def _figures(when: str, times_s: Any) -> Iterator[Figure]:
    status_s, echo_s = times_s
    yield Figure(when, 1e3 * status_s, "ms", column="`status`")
    yield Figure(when, status_s / echo_s, "×", at_most=1.5, column="over the echo's")


def _connect(endpoint: str) -> Any:
    socket = zmq.Context.instance().socket(zmq.REQ)
    socket.linger = 0
    socket.connect(endpoint)
    return socket


def _round_trip(socket: Any) -> tuple[float, Any]:
    time.sleep(_BETWEEN_S)
    start_s = time.perf_counter()
    socket.send_json(_STATUS)
    reply = socket.recv_json()
    return time.perf_counter() - start_s, reply


def _serve_echo(announce: Connection) -> None:
    socket = zmq.Context().socket(zmq.REP)
    announce.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while True:
        socket.send_json(socket.recv_json())


@contextmanager
def _echo() -> Iterator[Any]:
    spawn = multiprocessing.get_context("spawn")
    port, announce = spawn.Pipe()
    server = spawn.Process(target=_serve_echo, args=(announce,), daemon=True)
    server.start()
    try:
        with _connect(f"tcp://127.0.0.1:{port.recv()}") as socket:
            yield socket
    finally:
        server.kill()
        server.join()


def _in_turns(
    socket: Any, echo: Any, go_on: Callable[[dict[str, Any]], bool]
) -> list[tuple[float, float]]:
    """The time of a status and of an echo, one after the other, until the status says to stop."""
    times_s = []
    while True:
        status_s, reply = _round_trip(socket)
        times_s.append((status_s, _round_trip(echo)[0]))
        if not go_on(reply["result"]):
            return times_s


if __name__ == "__main__":
    report(run)
