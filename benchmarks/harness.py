"""What every benchmark shares. Each module has ``run(quick) -> list[Figure]``."""

import os
import re
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

from benchmarks import headlines, page, source
from benchmarks.cores import CORES, pool_of

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Figure:
    """One measured number, and the bounds it should keep, if any."""

    name: str
    """Its row in the table."""
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    column: str = ""

    @property
    def holds(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )

    def __str__(self) -> str:
        bounds = [
            f"{word} {bound:g}"
            for word, bound in (("at least", self.at_least), ("at most", self.at_most))
            if bound is not None
        ]
        verdict = f"{', '.join(bounds)}: {'ok' if self.holds else 'SHORT'}" if bounds else ""
        label = f"{self.name}, {self.column}" if self.column else self.name
        return f"{label:72} {self.value:10.4g} {self.unit:8} {verdict}".rstrip()


def median_seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """The median processor time of ``work``, after one call to warm up."""
    work()
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return statistics.median(times_s)


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def on_every_core(work: Callable[[T], R], cases: Iterable[T]) -> list[R]:
    """The results in order. It is for accuracy only, since it would spoil a timing."""
    with threadpool_limits(1), pool_of(len(CORES)) as pool:
        return list(pool.map(work, cases))


def report(run: Callable[[bool], Iterable[Figure]], is_standard: bool | None = None) -> None:
    """Runs this program's benchmark, prints its figures, and exits with 1 if any falls short.

    A standard run, which by default is one with no arguments, also writes its table.
    """
    program = Path(sys.argv[0]).absolute()
    name = program.parent.name if program.stem == "__main__" else program.stem
    if is_standard is None:
        is_standard = not sys.argv[1:]
    if is_standard and name not in page.read():
        sys.exit(f"{page.PERFORMANCE} lacks <!-- begin {name} --> and <!-- end {name} -->")
    digest, commit = (source.digest(name), source.commit(name)) if is_standard else ("", "")
    figures, start_s = [], time.monotonic()
    with threadpool_limits(1):
        for figure in run("--quick" in sys.argv):
            print(f"{name}: {figure}", flush=True)
            figures.append(figure)
    if is_standard and figures:
        if source.digest(name) != digest:
            sys.exit(f"{name}: the source changed during the run, so its table is not written")
        minutes = (time.monotonic() - start_s) / 60
        stamp = f"*Measured on {commit}, in {minutes:.1f} minutes on {_machine()}.*"
        page.write(name, page.Block(f"{page.tabulate(figures)}\n\n{stamp}", digest))
        if name in headlines.QUOTED:
            headlines.write()
    sys.exit(0 if all(figure.holds for figure in figures) else 1)


def _machine() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    cores = "1 core" if len(CORES) == 1 else f"{len(CORES)} cores"
    return f"{cores} ({model[1] if model else os.uname().machine})"
