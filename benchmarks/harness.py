"""What every benchmark shares. Each module has ``run(quick) -> list[Figure]``."""

import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Figure:
    """One measured number, and the bounds it should keep, if any."""

    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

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
        return f"{self.name:64} {self.value:10.4g} {self.unit:8} {verdict}".rstrip()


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


def report(*benchmarks: Callable[[bool], Iterable[Figure]]) -> None:
    """Run benchmarks, print their figures, and exit with 1 if any falls short."""
    short = 0
    with threadpool_limits(1):
        for benchmark in benchmarks:
            for figure in benchmark("--quick" in sys.argv):
                print(figure, flush=True)
                short += not figure.holds
    sys.exit(1 if short else 0)
