"""Which tests to run against one deletion, in what order, and whether any of them notices."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from benchmarks.mutation import cache, forks
from benchmarks.mutation.checks import Check
from benchmarks.mutation.forks import Outcome, run_tests

_SURVEY_LIMIT_S = 300.0
_SLOWDOWN = 3.0
_SPARE_S = 2.0
_TRIED_OUT_OF_TURN = 4
_WORTH_OF_A_WORD = 4


@dataclass(frozen=True)
class Coverage:
    """What one test does when nothing is deleted."""

    test: str
    seconds: float
    fixtures_s: float
    """What its file's shared fixtures can add, when it is the first of that file to run."""
    mattered: Sequence[int]

    @property
    def limit_s(self) -> float:
        return _SLOWDOWN * (self.seconds + self.fixtures_s) + _SPARE_S


def survey(tests: list[str]) -> tuple[list[Coverage], list[str]]:
    """The coverage of one file's tests, and those that fail as it is and so prove nothing."""
    name = cache.name_for(forks.tests[tests[0]].path, tests)
    outcomes = [Outcome(*each) for each in cache.load(name) or ()]
    while rest := tests[len(outcomes) :]:
        outcomes += run_tests(dict.fromkeys(rest, _SURVEY_LIMIT_S))
    fixtures_s = max(each.setup_s for each in outcomes)
    passed = [each for each in outcomes if each.state == "passed"]
    if passed == outcomes:
        cache.save(name, [astuple(each) for each in outcomes])
    return (
        [Coverage(each.test, each.seconds, fixtures_s, each.mattered) for each in passed],
        [each.test for each in outcomes if each.state != "passed"],
    )


def likeliest(
    check: Check, coverage: Sequence[Coverage], last_killer: str | None, budget_s: float
) -> list[Coverage]:
    """First come quick tests that touch few checks and are named like this one, one case each."""
    tests = [each for each in coverage if check.number in each.mattered]
    cases: dict[str, int] = {}
    cost = {}
    for each in sorted(tests, key=lambda each: each.seconds):
        function = each.test.partition("[")[0]
        cases[function] = cases.get(function, 0) + 1
        cost[each.test] = (each.seconds + each.fixtures_s) * len(each.mattered) * cases[function]
        cost[each.test] /= _WORTH_OF_A_WORD ** len(_stems(check.name) & _stems(function))
    tests.sort(key=lambda each: (each.test != last_killer, cost[each.test]))
    chosen = []
    for each in tests:
        chosen.append(each)
        if (budget_s := budget_s - each.seconds) < 0:
            break
    # The rest go file by file, so that each file's shared fixtures are made only once.
    first, rest = chosen[:_TRIED_OUT_OF_TURN], chosen[_TRIED_OUT_OF_TURN:]
    files = list(dict.fromkeys(_file(each) for each in rest))
    return first + sorted(rest, key=lambda each: files.index(_file(each)))


def find_killer(check: Check, tests: Sequence[Coverage]) -> str | None:
    """The first test that fails without the check."""
    limits_s = {each.test: each.limit_s for each in tests}
    while limits_s:
        *passed, last = run_tests(limits_s, check.number)
        if last.state == "passed":
            return None
        if last.state == "failed":
            return last.test
        # A hang counts only if the machine can run the same test, undamaged, in half the time.
        (control,) = run_tests({last.test: last.seconds / 2})
        if control.state == "passed":
            return last.test
        for each in passed:
            del limits_s[each.test]
        limits_s[last.test] *= 2
        if limits_s[last.test] > _SURVEY_LIMIT_S:
            del limits_s[last.test]
    return None


def _stems(text: str) -> set[str]:
    return {word[:4] for word in re.findall("[a-z]{4,}", text.rpartition("::")[2].lower())}


def _file(coverage: Coverage) -> str:
    return coverage.test.partition("::")[0]
