"""The Hypothesis state machine, whose rules each take a few steps of a history.

No rule has a precondition, and no draw depends on the daemon. A seed therefore gives the same
steps at any load, and commands also arrive when they ought to be refused.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from hypothesis import HealthCheck, Phase, Verbosity, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from benchmarks.histories import steps
from benchmarks.histories.breaches import Findings
from benchmarks.histories.history import History, Start, Step

_RULES = 8
_MIN_STEPS = 12
_MAX_STEPS = 25
_EXAMPLES_PER_SEED = 9
"""With more, Hypothesis spends most of them on near copies of the earlier ones."""


@dataclass(frozen=True)
class Script:
    """All that is needed to go through a history again."""

    start: str
    short_deadlines: bool
    steps: list[Step]


def replay(script: Script, starts: Mapping[str, Start]) -> Findings:
    history = History(starts[script.start], script.short_deadlines)
    for step in script.steps:
        history.take(step)
    return history.close()


def explore(count: int, number: int, starts: Mapping[str, Start]) -> list[tuple[Script, Findings]]:
    """Go through ``count`` histories. Breaches are noted and not raised, since threads would make
    Hypothesis's own replay of one unreliable."""
    done: list[tuple[Script, Findings]] = []
    options = settings(
        max_examples=_EXAMPLES_PER_SEED,
        stateful_step_count=_RULES,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        derandomize=False,
        verbosity=Verbosity.quiet,
        suppress_health_check=list(HealthCheck),
    )

    def make_machine(examples: Iterator[int]) -> _Machine:
        # Every seed's first example is the same, simplest one.
        return _Machine(starts, done, is_wanted=next(examples) > 0 and len(done) < count)

    while len(done) < count:
        factory: Any = seed(number + len(done))(partial(make_machine, itertools.count()))
        run_state_machine_as_test(factory, settings=options)
    return done


def _rule(drawn: st.SearchStrategy[list[Step]], name: str) -> Any:
    def take(machine: "_Machine", drawn: list[Step]) -> None:
        machine.take(drawn)

    take.__name__ = name
    return rule(drawn=drawn)(take)


class _Machine(RuleBasedStateMachine):
    def __init__(
        self, starts: Mapping[str, Start], done: list[tuple[Script, Findings]], is_wanted: bool
    ) -> None:
        super().__init__()
        self._starts, self._done, self._is_wanted = starts, done, is_wanted
        self._history: History | None = None

    @initialize(
        start=st.sampled_from(["aligned", "tracking", "aligned", "tracking", "new"]),
        short_deadlines=st.booleans(),
    )
    def begin(self, start: str, short_deadlines: bool) -> None:
        self._script = Script("new" if start == "new" else "aligned", short_deadlines, [])
        if self._is_wanted:
            self._history = History(self._starts[self._script.start], short_deadlines)
        if start == "tracking":
            self.take([steps.TRACK])

    def take(self, drawn: list[Step]) -> None:
        for step in drawn:
            if self._history and len(self._script.steps) < _MAX_STEPS:
                self._script.steps.append(step)
                self._history.take(step)

    def teardown(self) -> None:
        if self._history:
            findings = self._history.close()
            # Hypothesis gives some examples up early, and those do not count.
            if len(self._script.steps) >= _MIN_STEPS or findings.breaches:
                self._done.append((self._script, findings))


for _name, _drawn in steps.RULES.items():
    setattr(_Machine, _name, _rule(_drawn, _name))
