"""Whole runs: one sequence or all of them, with the set-up restored afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpialignd.alignment.context import Context
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.loop import Loop
from gpialignd.alignment.recipes import sequences_of_all
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.devices.instrument import Instrument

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


def check_positions(
    instrument: Instrument, settings: AlignmentSettings, name: str, mode: str
) -> None:
    """Refuse, before anything moves, a run that names a position which a selector lacks."""
    setups = [settings.dark, settings.modes[mode].setup]
    for sequence in expand(settings, name):
        for measurement in filter(None, (sequence, settings.sequences[sequence].hold)):
            measured = settings.measurement(measurement)
            setups += [measured.setup, measured.flood]
    for setup in setups:
        for selector, position in setup.items():
            instrument.selectors[selector].check(position)


def mode_in_the_beam(instrument: Instrument, settings: AlignmentSettings) -> str:
    """The mode that the selectors' last readbacks match best; of equals, the first."""

    def mismatches(mode: str) -> int:
        setup = settings.modes[mode].setup
        return sum(instrument.selectors[name].position != setup[name] for name in setup)

    return min(settings.modes, key=mismatches)


def mask_of_another_mode(
    instrument: Instrument, settings: AlignmentSettings, mode: str
) -> str | None:
    """A position now in the beam that belongs to another mode than this one, if there is one."""
    for name, own in settings.modes[mode].setup.items():
        position = instrument.selectors[name].position
        if position not in (own, None) and any(
            other.setup.get(name) == position for other in settings.modes.values()
        ):
            return position
    return None


@contextmanager
def _loops(context: Context, sequence: str) -> Iterator[list[Loop]]:
    check_positions(context.instrument, context.settings, sequence, context.mode)
    context.instrument.dm.flatten()  # An engineer's poke may still be on it.
    path = LightPath(context.instrument.selectors, context.settings.dark)
    with path.restored():
        yield [Loop(context, path, name) for name in expand(context.settings, sequence)]
