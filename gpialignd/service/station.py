"""The parts of a running daemon that every job shares."""

from dataclasses import dataclass

from gpialignd.alignment.context import Context, Witness
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.archive.archive import Archive
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument
from gpialignd.service.board import Board
from gpialignd.service.telemetry import Telemetry


@dataclass(frozen=True)
class Station:
    instrument: Instrument
    settings: AlignmentSettings
    archive: Archive
    telemetry: Telemetry
    board: Board
    simulated: bool

    def context(self, mode: str, abort: Abort, witness: Witness) -> Context:
        return Context(self.instrument, self.settings, mode, abort, witness, self.archive.responses)
