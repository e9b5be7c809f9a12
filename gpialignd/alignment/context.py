"""What one run hands to the loop: the devices, the settings, and somebody to report to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.recipe import Frames
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]


class Witness(Protocol):
    """Hears what a run does. Only ``checkpoint`` may raise or take long."""

    def progress(self, message: str) -> None: ...

    def step(self, record: Mapping[str, Any], frames: Frames | None = None) -> None: ...

    def alignment(self, result: Mapping[str, Any]) -> None: ...

    def checkpoint(self) -> bool:
        """Wait here while the run is paused, and say whether it was."""


class ResponseStore(Protocol):
    def get(self, key: str) -> list[list[float]] | None: ...

    def put(self, key: str, record: list[list[float]]) -> None: ...


@dataclass(frozen=True)
class Context:
    instrument: Instrument
    settings: AlignmentSettings
    mode: str
    abort: Abort
    witness: Witness
    responses: ResponseStore


def read_environment(
    instrument: Instrument, settings: AlignmentSettings, abort: Abort
) -> dict[str, float | None]:
    """Temperature and zenith angle, each None if it has no working gauge."""
    return {
        quantity: instrument.gauges[gauge].read(abort) if gauge else None
        for quantity, gauge in settings.environment
    }
