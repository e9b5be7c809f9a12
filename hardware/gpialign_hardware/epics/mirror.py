"""A deformable mirror as a waveform with one element for each actuator, row after row."""

import time

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveInt

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.scale import Scale
from gpialignd.devices.interfaces import DeformableMirror, Settings
from gpialignd.errors import DeviceFault

_ARRIVED_UM = 0.005


class MirrorOptions(Settings):
    pv: PvName
    actuators: tuple[PositiveInt, PositiveInt]
    """Columns, then rows."""
    units_per_um: Scale = 1.0
    readback: PvName | None = None
    settle_s: NonNegativeFloat = 0.0


class EpicsMirror(EpicsDriver, DeformableMirror):
    Options = MirrorOptions
    options: MirrorOptions

    def connect(self) -> None:
        pv, (columns, rows) = self.options.pv, self.options.actuators
        self._ioc.open(pv, self.options.readback)
        if (capacity := self._ioc.capacity(pv)) != columns * rows:
            raise DeviceFault(f"{pv} takes {capacity} values, not {columns}x{rows}")
        self._shape = rows, columns
        self._dtype = self._ioc.read(pv)[0].data.dtype

    def write(self, surface_um: NDArray[np.float64]) -> None:
        command = self._command(surface_um)
        with self._ioc.interruptible():
            self._ioc.write(self.options.pv, command)
            self._ioc.until(
                lambda: self._has_taken(surface_um),
                f"{self.options.readback or self.options.pv} does not show the shape that was sent",
            )
        time.sleep(self.options.settle_s)

    def read(self) -> NDArray[np.float64] | None:
        (reading,) = self._ioc.read(self.options.readback or self.options.pv)
        if reading.undefined:
            return None
        return reading.reshaped(self._shape).astype(np.float64) / self.options.units_per_um

    def _command(self, surface_um: NDArray[np.float64]) -> NDArray[np.float64]:
        if surface_um.shape != self._shape:
            raise DeviceFault(f"its options give it shape {self._shape}, not {surface_um.shape}")
        command = surface_um.ravel() * self.options.units_per_um
        if self._dtype.kind == "f":
            return command
        # A cast would truncate, and wrap a large push into a pull.
        command, span = np.rint(command), np.iinfo(self._dtype)
        if command.min() < span.min or command.max() > span.max:
            raise DeviceFault(f"{self.options.pv} takes only {span.min} to {span.max}")
        return command

    def _has_taken(self, surface_um: NDArray[np.float64]) -> bool:
        now_um = self.read()
        return now_um is not None and np.allclose(now_um, surface_um, rtol=0, atol=_ARRIVED_UM)
