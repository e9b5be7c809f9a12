"""Chooses the checks to delete, runs the tests against each, and reports the survivors."""

import argparse
import gc
import math
import random
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from itertools import groupby
from pathlib import Path

import pytest

from benchmarks import source
from benchmarks.cores import pool_of
from benchmarks.harness import Figure, report
from benchmarks.mutation import cache, forks
from benchmarks.mutation.checks import Check, install_switches
from benchmarks.mutation.explained import EXPLAINED
from benchmarks.mutation.trials import Coverage, find_killer, likeliest, survey

_TESTS = ("devices", "alignment", "focal", "supervisor", "server", "archive")
_WITHOUT_A_DAEMON = ("devices/*", "alignment/*", "focal/*", "archive/test_bench_file.py")
_PYTEST_OPTIONS = ("-qq", "-s", "-p", "no:cacheprovider", "--afresh", "-m", "not slow")
_EXPLAINED_BUDGET_S = 3.0


class Mutation:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.figures: list[Figure] = []
        self._options = options

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if not session.testsfailed:
            forks.tests.update({it.nodeid: it for it in session.items if _is_in_process(it)})
            checks = install_switches()
            gc.freeze()  # Or each child would copy the whole heap at its first collection.
            with pool_of(self._options.workers) as pool:
                self.figures = list(self._run(checks, pool))
        return True

    def _run(self, every: list[Check], pool: Executor) -> Iterator[Figure]:
        checks = choose(every, self._options)
        coverage, failing = _survey(pool)
        survivors = self._survivors(checks, coverage, pool)
        unexplained = [check for check in survivors if check.name not in EXPLAINED]
        needless = EXPLAINED.keys() - {check.name for check in every}
        needless |= EXPLAINED.keys() & {each.name for each in checks if each not in survivors}
        for name in sorted(needless):
            print(f"explained, but gone or noticed: {name}")
        yield Figure("tests in this process", len(coverage), "")
        yield Figure("tests that fail with nothing deleted", failing, "", at_most=0)
        yield Figure("checks deleted, one at a time", len(checks), "", at_least=1)
        yield Figure("unnoticed, explained", len(survivors) - len(unexplained), "")
        yield Figure("unnoticed, unexplained", len(unexplained), "", at_most=0)

    def _survivors(
        self, checks: list[Check], coverage: list[Coverage], pool: Executor
    ) -> list[Check]:
        # The test that last noticed each deletion is tried first, and must fail afresh.
        killers = cache.load("killers") or {}
        tests = [
            likeliest(check, coverage, killers.get(check.name), self._budget_s(check))
            for check in checks
        ]
        survivors = []
        for check, killer in zip(checks, pool.map(find_killer, checks, tests), strict=True):
            if killer:
                killers[check.name] = killer
                cache.save("killers", killers)
            else:
                survivors.append(check)
                print("explained" if check.name in EXPLAINED else "SURVIVED ", check, flush=True)
        return survivors

    def _budget_s(self, check: Check) -> float:
        budget_s: float = self._options.budget
        return min(budget_s, _EXPLAINED_BUDGET_S) if check.name in EXPLAINED else budget_s


def choose(checks: list[Check], options: argparse.Namespace) -> list[Check]:
    """In a sample, the checks of changed files come first, and others make up the number."""
    if files := options.files:
        checks = [it for it in checks if any(each in f"gpialignd/{it.file}" for each in files)]
    if only := options.only:
        lines = only.read_text().splitlines()
        checks = [it for it in checks if any(line.endswith(f" {it.name}") for line in lines)]

    def is_unchanged(check: Check) -> bool:
        return options.since is not None and f"gpialignd/{check.file}" not in options.since

    if options.sample is None:
        return [it for it in checks if not is_unchanged(it)]
    shuffled = random.Random(options.seed).sample(checks, len(checks))
    return sorted(sorted(shuffled, key=is_unchanged)[: options.sample], key=checks.index)


def _changed_files(commit: str) -> list[str]:
    try:
        return source.changed_since(commit)
    except subprocess.CalledProcessError:
        raise argparse.ArgumentTypeError(f"git cannot compare with {commit}") from None


def _is_in_process(item: pytest.Item) -> bool:
    """A daemon in another process has all its checks."""
    fixtures = set(getattr(item, "fixturenames", ()))
    return "unstarted" in fixtures or (
        any(item.path.match(each) for each in _WITHOUT_A_DAEMON)
        and not fixtures & {"start_daemon", "shared_daemon"}
    )


def _survey(pool: Executor) -> tuple[list[Coverage], int]:
    files = [list(tests) for _, tests in groupby(forks.tests, lambda it: forks.tests[it].path)]
    coverage, failures = [], 0
    for passing, failing in pool.map(survey, files):
        coverage += passing
        failures += len(failing)
        for test in failing:
            print(f"fails with nothing deleted: {test}", flush=True)
    return coverage, failures


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutation")
    add = parser.add_argument
    add("files", nargs="*", help="delete checks only where the path contains one of these")
    add("--only", type=Path, help="delete only the survivors listed in an earlier run's output")
    add("--since", type=_changed_files, metavar="COMMIT", help="only in the files changed since")
    add("--sample", type=int, help="this many at random; with --since, the changed files go first")
    add("--seed", type=int, default=1, help="of the sample")
    add("--tests", nargs="+", help="use only these tests")
    add("--budget", type=float, default=math.inf, help="seconds of tests for each check, at most")
    add("--workers", type=int, default=2)
    return parser.parse_args(arguments)


def _run(options: argparse.Namespace, quick: bool) -> list[Figure]:
    mutation = Mutation(options)
    tests = options.tests or [str(cache.ROOT / "tests" / folder) for folder in _TESTS]
    status = pytest.main([*_PYTEST_OPTIONS, *tests], plugins=[mutation])
    if not mutation.figures:
        sys.exit(status or 1)
    return mutation.figures


if __name__ == "__main__":
    report(partial(_run, parse(sys.argv[1:])))
