"""Runs histories in worker processes, and prints the figures and any breach."""

import argparse
import json
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import partial

from benchmarks.harness import Figure, report
from benchmarks.histories.breaches import Findings, Kind
from benchmarks.histories.machine import Script, replay
from benchmarks.histories.shortening import shorten
from benchmarks.histories.starts import prepare_starts
from benchmarks.histories.workers import explore_batch, start_workers

_BATCH = 96


@dataclass
class _Campaign:
    examples_of_each: int
    histories: int = 0
    tally: Counter[str] = field(default_factory=Counter)
    breached: Counter[Kind] = field(default_factory=Counter)
    examples: list[tuple[int, Kind, Script, str]] = field(default_factory=list)

    def add(self, script: Script, findings: Findings) -> None:
        self.histories += 1
        self.tally.update(findings.tally)
        for kind, what in findings.breaches.items():
            self.breached[kind] += 1
            if self.breached[kind] <= self.examples_of_each:
                self.examples.append((self.histories, kind, script, what))


def _figures(options: argparse.Namespace, quick: bool) -> Iterator[Figure]:
    campaign, began_s, processor_s = _Campaign(options.examples), time.monotonic(), 0.0
    with start_workers(options.workers) as pool:
        starts = pool.apply(prepare_starts)
        if options.replay:
            script = Script(**json.loads(options.replay))
            campaign.add(script, pool.apply(replay, (script, starts)))
        else:
            for wave in _waves(options):
                for batch, used_s in pool.imap(partial(explore_batch, starts), wave):
                    processor_s += used_s
                    for script, findings in batch:
                        campaign.add(script, findings)
                if campaign.breached and not options.keep_going:
                    break
        elapsed_s = time.monotonic() - began_s
        for number, kind, script, what in campaign.examples:
            if options.shorten:
                script, what = pool.apply(shorten, (script, kind, what, starts))
            print(f"History {number}: {kind}: {what}\n  --replay '{json.dumps(asdict(script))}'")
        pool.close()
        pool.join()
    yield Figure("histories", campaign.histories, "")
    yield Figure("time for each", elapsed_s / campaign.histories, "s")
    if not options.replay:
        yield Figure("processor time for each", processor_s / campaign.histories, "s")
    for name, count in sorted(campaign.tally.items()):
        yield Figure(name, count, "")
    for kind in Kind:
        yield Figure(f"histories where {kind}", campaign.breached[kind], "", at_most=0)


def _waves(options: argparse.Namespace) -> list[list[tuple[int, int]]]:
    """The size and seed of each batch. They go in waves, so that a breach ends the work soon."""
    size = min(_BATCH, math.ceil(options.count / 4))
    batches = [
        (min(size, options.count - done), options.seed * 1_000_000 + done)
        for done in range(0, options.count, size)
    ]
    step = len(batches) if options.keep_going else 4 * options.workers
    return [batches[first : first + step] for first in range(0, len(batches), step)]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.histories", description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--keep-going", action="store_true", help="carry on past any breach")
    parser.add_argument("--examples", type=int, default=1, help="histories to print of each kind")
    parser.add_argument("--shorten", action="store_true", help="cut each breach's history down")
    parser.add_argument("--replay", metavar="JSON", help="go through one printed history again")
    return parser.parse_args()


if __name__ == "__main__":
    report(partial(_figures, _options()))
