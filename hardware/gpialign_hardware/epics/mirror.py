"""A deformable mirror as a waveform with one element for each actuator, row after row."""

import time

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveInt

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.output import Output, output_fields
from gpialign_hardware.epics.waveform import element_type, type_field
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
        self._readback = self.options.readback or pv
        optional = [*output_fields(pv), type_field(pv), type_field(self._readback)]
        self._ioc.open(pv, self._readback, optional=optional)
        if (capacity := self._ioc.capacity(pv)) != columns * rows:
            raise DeviceFault(f"{pv} takes {capacity} values, not {columns}x{rows}")
        self._shape = rows, columns
        self._demand = Output(self._ioc, pv)
        self._dtype, self._readback_dtype = (
            element_type(self._ioc, name) for name in (pv, self._readback)
        )

    def write(self, surface_um: NDArray[np.float64]) -> None:
        command = self._command(surface_um)
        with self._ioc.interruptible():
            self._demand.write(command)
            self._ioc.until(
                lambda: self._has_taken(surface_um),
                f"{self._readback} does not show the shape that was sent",
            )
        time.sleep(self.options.settle_s)

    def read(self) -> NDArray[np.float64] | None:
        (reading,) = self._ioc.read(self._readback)
        if reading.undefined or self._demand.is_stale(reading):
            return None
        values = reading.reshaped(self._shape).astype(self._readback_dtype)  # CHAR has no sign.
        return values.astype(np.float64) / self.options.units_per_um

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
