"""How fast the daemon answers, and how fast it lets go of the DM, paced in real time."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config
from gpialignd.client import Client

_STATUS = {"id": "1", "command": "status"}


def run(quick: bool) -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDaemon(Path(folder), simulated_config()) as daemon,
        daemon.client() as client,
        _connect(daemon.endpoint) as socket,
    ):
        echo_s, idle_s = _beside_an_echo(socket, 500 if quick else 5000)
        client.run("lyot" if quick else "all")
        busy_s = _status_times(socket, lambda status: status["state"] != "idle")
        abort_s = [_abort_to_flat(client, trial) for trial in range(4 if quick else 30)]
        _simulate(client, fault={"part": "pupil_viewer", "kind": "hang"})
        client.run("apodizer")
        hung_s = _status_times(socket, lambda status: status["state"] != "fault")
    return [
        Figure("status: bare pyzmq JSON echo", 1e3 * echo_s, "ms"),
        Figure("status: idle", 1e3 * idle_s, "ms"),
        Figure("status: idle, over the echo", idle_s / echo_s, "x", at_most=2.5),
        Figure("status: 99th percentile during all", 1e3 * np.percentile(busy_s, 99), "ms", 10),
        Figure("status: 99th percentile, driver hung", 1e3 * np.percentile(hung_s, 99), "ms", 10),
        Figure("abort to a flat DM: slowest", 1e3 * max(abort_s), "ms", at_most=100),
    ]


def _connect(endpoint: str) -> Any:
    socket = zmq.Context.instance().socket(zmq.REQ)
    socket.linger = 0
    socket.connect(endpoint)
    return socket


def _round_trip(socket: Any) -> tuple[float, Any]:
    start_s = time.perf_counter()
    socket.send_json(_STATUS)
    reply = socket.recv_json()
    return time.perf_counter() - start_s, reply


def _echo(announce: Connection) -> None:
    socket = zmq.Context().socket(zmq.REP)
    announce.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while True:
        socket.send_json(socket.recv_json())


def _beside_an_echo(socket: Any, count: int) -> tuple[float, float]:
    """Medians, taken in alternating bursts so that both meet the same machine."""
    spawn = multiprocessing.get_context("spawn")
    port, announce = spawn.Pipe()
    server = spawn.Process(target=_echo, args=(announce,), daemon=True)
    server.start()
    echo_s, status_s = [], []
    with _connect(f"tcp://127.0.0.1:{port.recv()}") as echo:
        for _ in range(count // 100):
            echo_s += [_round_trip(echo)[0] for _ in range(100)]
            status_s += [_round_trip(socket)[0] for _ in range(100)]
    server.kill()
    server.join()
    return float(np.median(echo_s)), float(np.median(status_s))


def _status_times(socket: Any, go_on: Callable[[dict[str, Any]], bool]) -> list[float]:
    times_s = []
    while True:
        took_s, reply = _round_trip(socket)
        times_s.append(took_s)
        if not go_on(reply["result"]):
            return times_s
        time.sleep(0.005)


def _abort_to_flat(client: Client, trial: int) -> float:
    """By the simulator's own DM: in turn during a sequence's poke and during a 30 s exposure."""
    if trial % 2:
        poke = client.request("poke", {"actuators": [[30, 40]], "surface_um": 0.1})
        client.wait(poke["run_id"])
        run_id = client.request("expose", {"camera": "ifs", "exposure_s": 30})["run_id"]
        time.sleep(0.1)
    else:
        run_id = client.run("apodizer", measure_only=True)
    while not _simulate(client)["dm_peak_um"]:
        time.sleep(0.002)
    start_s = time.perf_counter()
    client.abort()
    while _simulate(client)["dm_peak_um"]:
        time.sleep(0.0005)
    took_s = time.perf_counter() - start_s
    client.wait(run_id)
    return took_s


def _simulate(client: Client, **request: Any) -> dict[str, Any]:
    return client.request("simulate", {"request": request})


if __name__ == "__main__":
    report(run)
