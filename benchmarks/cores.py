"""Keeping a worker process to one core, which makes a daemon's many threads much cheaper."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

CORES = sorted(os.sched_getaffinity(0))


def keep_to_one_core(worker: int) -> None:
    """Run this thread, and whatever it starts, on the core that falls to this worker's number.

    Threads hand work to each other a third faster when they share a core, and when one that wakes
    waits for its turn. That would spoil any timing.
    """
    os.sched_setaffinity(0, {CORES[worker % len(CORES)]})
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def pool_of(workers: int) -> ProcessPoolExecutor:
    """Return a pool of forked workers, each of which keeps to one core."""
    forking = multiprocessing.get_context("fork")
    numbers = forking.SimpleQueue()
    for number in range(workers):
        numbers.put(number)
    return ProcessPoolExecutor(workers, forking, lambda: keep_to_one_core(numbers.get()))
