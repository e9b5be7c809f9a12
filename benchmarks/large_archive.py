"""Abort, idle load and start-up with a very large archive, and a reader paging through it."""

import json
import multiprocessing
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config
from gpialignd.client import Client


def run(quick: bool) -> list[Figure]:
    runs, idle_s = (20_000, 3) if quick else (200_000, 20)
    config = simulated_config({"archive": {"max_runs": runs}})
    with tempfile.TemporaryDirectory() as folder:
        daemon = LocalDaemon(Path(folder), config)
        with daemon, daemon.client() as client:
            record = client.wait(client.run("all", measure_only=True))
            small = _idle_share(daemon, idle_s)
        _fill(daemon.state_dir / "archive.sqlite", record, runs)
        began_s = time.monotonic()
        with daemon, daemon.client("operator") as client:
            start_s = time.monotonic() - began_s
            large = _idle_share(daemon, idle_s)
            with _paging(daemon.endpoint) as pages:
                abort_s = [_abort_to_flat(client, trial) for trial in range(6 if quick else 30)]
    return [
        Figure("start-up, with the check of every page", start_s, "s"),
        Figure("idle load of one core: a new archive", 100 * small, "%"),
        Figure("idle load of one core: this one", 100 * large, "%", at_most=125 * small + 0.1),
        Figure("pages of 1000 runs read meanwhile", pages.value, "", at_least=len(abort_s)),
        Figure("abort to a flat DM: slowest", 1e3 * max(abort_s), "ms", at_most=20),
    ]


def _fill(path: Path, record: dict[str, Any], runs: int) -> None:
    query = "INSERT INTO runs (run_id, state, configuration, record) VALUES (?, 'succeeded', '', ?)"
    ids = (f"old-{number}" for number in range(runs - 1))
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany(query, ((id, json.dumps(record | {"run_id": id})) for id in ids))


def _idle_share(daemon: LocalDaemon, duration_s: float) -> float:
    def used_s() -> float:
        fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    time.sleep(1)
    before_s = used_s()
    time.sleep(duration_s)
    return (used_s() - before_s) / duration_s


def _page_for_ever(endpoint: str, pages: "Synchronized[int]") -> None:
    with Client(endpoint, timeout_s=60) as reader:
        before = None
        while True:
            before = reader.request("history", {"limit": 1000, "before": before})["next"]
            pages.value += 1


@contextmanager
def _paging(endpoint: str) -> Iterator["Synchronized[int]"]:
    spawn = multiprocessing.get_context("spawn")
    pages = spawn.Value("i", 0, lock=False)
    reader = spawn.Process(target=_page_for_ever, args=(endpoint, pages), daemon=True)
    reader.start()
    try:
        while not pages.value and reader.is_alive():
            time.sleep(0.01)
        yield pages
    finally:
        reader.kill()
        reader.join()


def _abort_to_flat(client: Client, trial: int) -> float:
    """Until the simulator says that its DM is flat: in a sequence's poke, or a long exposure."""
    if trial % 2:
        poke = client.request("poke", {"actuators": [[30, 40]], "surface_um": 0.1})
        client.wait(poke["run_id"])
        run_id = client.request("expose", {"camera": "ifs", "exposure_s": 30})["run_id"]
        time.sleep(0.1)
    else:
        run_id = client.run("apodizer", measure_only=True)
    while not client.request("simulate")["dm_peak_um"]:
        time.sleep(0.002)
    client.request("take_control")  # A write to the disk, just ahead of the abort.
    start_s = time.perf_counter()
    client.abort()
    while client.request("simulate")["dm_peak_um"]:
        time.sleep(0.0005)
    took_s = time.perf_counter() - start_s
    client.wait(run_id)
    return took_s


if __name__ == "__main__":
    report(run)
