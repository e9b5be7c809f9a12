"""Puts the stand-ins into this process, for good. Only worker processes call this."""

import sys
from dataclasses import replace
from importlib.metadata import EntryPoint, EntryPoints
from typing import NoReturn
from unittest import mock

import structlog

from benchmarks.histories import clock, drivers, storage
from benchmarks.histories.configuration import CORRECTOR_OF, DRIVER
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.archive.frames import FrameStore
from gpialignd.devices import lookup


def install() -> None:
    entry = EntryPoint(DRIVER, f"{drivers.__name__}:StandInBackend", lookup.ENTRY_POINT_GROUP)
    vars(lookup)["entry_points"] = lambda group: EntryPoints([entry])
    for name in CORRECTOR_OF:
        RECIPES[name] = replace(RECIPES[name], analyse=drivers.analyse)
    # Writing one FITS file costs more than all the rest of a measurement.
    mock.patch.object(FrameStore, "save", lambda *_: False).start()
    clock.install()
    storage.install()
    structlog.configure(processors=[_drop], cache_logger_on_first_use=True)
    # Threads now change only where they block. So an abort cannot be answered between the check
    # of a permit and the command that follows it, which no daemon could prevent.
    sys.setswitchinterval(1.0)


def _drop(*_: object) -> NoReturn:
    raise structlog.DropEvent
