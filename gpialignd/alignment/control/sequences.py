"""Whole runs: one sequence or all of them, with the set-up restored afterwards."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.control.plan import align_all
from gpialignd.alignment.recipes.catalogue import sequences_of_all
from gpialignd.alignment.settings import ALL, AlignmentSettings
from gpialignd.devices.abort import Abort
from gpialignd.errors import GpialignError, Refused


def expand(settings: AlignmentSettings, sequence: str) -> tuple[str, ...]:
    """Return the sequences that a name stands for."""
    return sequences_of_all(settings) if sequence == ALL else (sequence,)


def align(context: Context, sequence: str, afterwards: Callable[[], None] = lambda: None) -> None:
    """Align a sequence, or all. It succeeds only if the status then bears every result out.

    ``afterwards`` is work that belongs to the run, and may itself turn a wheel.
    """
    with light_path_for(context, expand(context.bench.settings, sequence)) as path:
        if sequence == ALL:
            loops = align_all(context, path, sequences_of_all(context.bench.settings))
        else:
            (loop,) = loops = list(_in_stages(context, path, [sequence]))
            loop.align()
    afterwards()
    context.bench.weather.read(Abort(), measuring=True)
    failures = []
    for loop in loops:  # Putting the masks back has turned wheels too.
        try:
            loop.verdict.check_still_stands()
        except GpialignError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def measure_only(
    context: Context, sequence: str, afterwards: Callable[[], None] = lambda: None
) -> None:
    """Measure a sequence, or all, and move no axis. Measure again what a knock puts in doubt."""
    names, loops = expand(context.bench.settings, sequence), []
    with light_path_for(context, names) as path:
        for loop in _in_stages(context, path, names):
            loop.measure_only()
            loops.append(loop)
        for loop in loops:
            if (doubt := loop.verdict.doubt()) and doubt.is_mishap:
                loop.measure_only()
    afterwards()
    context.bench.weather.read(Abort(), measuring=True)
    for loop in (each for each in loops if each.verdict.doubt()):
        loop.verdict.report()


def calibrate(context: Context, sequence: str) -> None:
    """Measure the response of a sequence, or of all, and leave the correctors where they are."""
    names = expand(context.bench.settings, sequence)
    with light_path_for(context, names) as path, ExitStack() as near:
        for loop in _in_stages(context, path, names):
            near.enter_context(loop.brought_near())  # The next may need this one in focus.
            loop.calibrate()


def _in_stages(context: Context, path: LightPath, names: Sequence[str]) -> Iterator[Loop]:
    """Yield each sequence's loop. All are made first, so that each notices any jump in the run."""
    for number, loop in enumerate([Loop(context, path, name) for name in names], 1):
        context.listener.stage(number, len(names), loop.name)
        yield loop


def check_positions(bench: Bench, name: str, mode: str) -> None:
    """Refuse, before anything moves, a run that names a position which a selector lacks."""
    settings = bench.settings
    setups = [settings.dark, settings.modes[mode].setup]
    for measurement in _measurements(settings, name):
        measured = settings.measurement(measurement)
        setups += [measured.setup, measured.flood, measured.unmasked]
    for setup in setups:
        for selector, position in setup.items():
            bench.instrument.selectors[selector].check(position)


def _measurements(settings: AlignmentSettings, name: str) -> Iterator[str]:
    for sequence in expand(settings, name):
        yield from filter(None, (sequence, settings.sequences[sequence].hold))


def _check_unmasked(context: Context, measurement: str) -> None:
    """Refuse an ``unmasked`` that takes nothing out, or whose mask has no place to go back to."""
    settings, selectors = context.bench.settings, context.bench.instrument.selectors
    measured = settings.measurement(measurement)
    setup = settings.modes[context.mode].setup | measured.setup
    masked = {
        name: setup.get(name) or selectors[name].start_reading().result(context.abort)
        for name in measured.unmasked
    }
    for name in (name for name, position in masked.items() if position is None):
        raise Refused(f"{name} is between positions, so {measurement} could not put it back")
    if masked and masked == measured.unmasked:
        raise Refused(
            f"the mask of {measurement} is not in the beam: "
            f"unmasked changes nothing in mode {context.mode}"
        )


@contextmanager
def light_path_for(context: Context, sequences: Iterable[str]) -> Iterator[LightPath]:
    """Check the set-ups, flatten the DM, and yield a light path that is restored on exit."""
    bench = context.bench
    for sequence in sequences:
        check_positions(bench, sequence, context.mode)
        for measurement in _measurements(bench.settings, sequence):
            _check_unmasked(context, measurement)
    bench.instrument.dm.flatten()  # An engineer's poke may still be on it.
    # A jump before the run is no reason to fail it.
    bench.instrument.read_mechanisms(context.abort)
    with (path := LightPath(bench)).restored():
        yield path
