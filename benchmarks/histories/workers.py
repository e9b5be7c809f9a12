"""Worker processes, each with the stand-ins installed, and each kept to one core while it works."""

import multiprocessing
import time
from collections.abc import Mapping
from multiprocessing.pool import Pool

from benchmarks.cores import keep_to_one_core
from benchmarks.histories import stand_ins
from benchmarks.histories.breaches import Findings
from benchmarks.histories.history import Start
from benchmarks.histories.machine import Script, explore

_CONTEXT = multiprocessing.get_context("fork")
_free_cores: "multiprocessing.SimpleQueue[int]" = _CONTEXT.SimpleQueue()


def start_workers(count: int) -> Pool:
    """Each task has a new process, since a daemon leaves some things for its exit to free."""
    for number in range(count):
        _free_cores.put(number)
    return _CONTEXT.Pool(count, stand_ins.install, maxtasksperchild=1)


def explore_batch(
    starts: Mapping[str, Start], size_and_seed: tuple[int, int]
) -> tuple[list[tuple[Script, Findings]], float]:
    """The histories, and the processor time that they took."""
    core = _free_cores.get()
    try:
        keep_to_one_core(core)
        return explore(*size_and_seed, starts), time.process_time()
    finally:
        _free_cores.put(core)
