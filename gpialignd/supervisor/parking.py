"""Making the bench dark and flat, and proving that it is."""

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.bench import Bench
from gpialignd.devices.abort import Abort
from gpialignd.devices.link import finish
from gpialignd.errors import DeviceFault


def park(bench: Bench) -> None:
    """Nothing can abort this, since every move in it makes the instrument safer."""
    setup = bench.settings.dark | bench.settings.park
    # From now on they belong there, so any that does not arrive is reported until it does.
    bench.memory.forget_homes(setup)
    bench.memory.note_homes(setup)
    try:
        bench.instrument.dm.flatten()
    finally:  # The light goes off even if the DM is down.
        LightPath(bench).go_dark(bench.settings.park)


def verify_park(bench: Bench, abort: Abort) -> None:
    """Ask the devices themselves. A bench that is not parked is a fault of code ``not_parked``."""
    instrument, setup = bench.instrument, bench.settings.dark | bench.settings.park
    instrument.check_still()
    positions = finish([instrument.selectors[name].start_reading() for name in setup], abort)
    amiss = [
        f"{name} is at {position or 'no position'} and not at {setup[name]}"
        for name, position in zip(setup, positions, strict=True)
        if position != setup[name]
    ]
    if not instrument.dm.reads_flat(abort):
        amiss.append(f"{instrument.dm.name} is not flat")
    if amiss:
        raise DeviceFault(f"the bench is not parked: {'; '.join(amiss)}", code="not_parked")
