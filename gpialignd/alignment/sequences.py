"""Whole runs: one sequence or all of them, with the set-up restored afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpialignd.alignment.bench import Bench
from gpialignd.alignment.context import Context
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.loop import Loop
from gpialignd.alignment.recipes import sequences_of_all
from gpialignd.alignment.settings import AlignmentSettings

ALL = "all"


def expand(settings: AlignmentSettings, sequence: str) -> tuple[str, ...]:
    return sequences_of_all(settings) if sequence == ALL else (sequence,)


def align(context: Context, sequence: str) -> None:
    with _loops(context, sequence) as loops:
        for loop in loops:
            loop.align()
        if sequence == ALL:
            for loop in loops:
                loop.check()


def measure_only(context: Context, sequence: str) -> None:
    with _loops(context, sequence) as loops:
        for loop in loops:
            loop.measure_only()


def calibrate(context: Context, sequence: str) -> None:
    with _loops(context, sequence) as loops:
        for loop in loops:
            loop.calibrate()


def check_positions(bench: Bench, name: str, mode: str) -> None:
    """Refuse, before anything moves, a run that names a position which a selector lacks."""
    settings = bench.settings
    setups = [settings.dark, settings.modes[mode].setup]
    for sequence in expand(settings, name):
        for measurement in filter(None, (sequence, settings.sequences[sequence].hold)):
            measured = settings.measurement(measurement)
            setups += [measured.setup, measured.flood]
    for setup in setups:
        for selector, position in setup.items():
            bench.instrument.selectors[selector].check(position)


@contextmanager
def _loops(context: Context, sequence: str) -> Iterator[list[Loop]]:
    bench = context.bench
    check_positions(bench, sequence, context.mode)
    bench.instrument.dm.flatten()  # An engineer's poke may still be on it.
    bench.instrument.read_axes(context.abort)  # A jump before the run is no reason to fail it.
    path = LightPath(bench)
    with path.restored():
        yield [Loop(context, path, name) for name in expand(bench.settings, sequence)]
