"""An areaDetector camera, read through its NDStdArrays plugin."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.reading import Reading
from gpialignd.devices.interfaces import Camera, Frame, Settings
from gpialignd.errors import DeviceFault

_SINGLE = 0
_DRAINED_S = 0.25
"""A plugin that has been still for this long has no more frames of a stopped camera."""
_FAILED_STATES = ("Error", "Disconnected")
_CAM_RECORDS = (
    *("Acquire", "Acquire_RBV", "AcquireTime"),
    *("ArrayCallbacks", "DetectorState_RBV", "ImageMode"),
)
_FRAME_RECORDS = (
    *("ArrayData", "DataType_RBV", "ColorMode_RBV", "NDimensions_RBV"),
    *("ArraySize0_RBV", "ArraySize1_RBV", "ArraySize2_RBV"),
)


class CameraOptions(Settings):
    prefix: PvName
    cam: str = "cam1:"
    image: str = "image1:"
    wavelengths_um: tuple[PositiveFloat, ...] | None = None
    """One for each slice, if the frames are cubes."""


class EpicsCamera(EpicsDriver, Camera):
    Options = CameraOptions
    options: CameraOptions
    _drained_at: float | None = None
    """The frame count when nothing was last on its way. Any other means another client."""

    def connect(self) -> None:
        self._cam = self.options.prefix + self.options.cam
        self._image = self.options.prefix + self.options.image
        self._counter = self._image + "ArrayCounter_RBV"
        self._ioc.open(
            *(self._cam + record for record in _CAM_RECORDS),
            *(self._image + record for record in (*_FRAME_RECORDS, "EnableCallbacks")),
            self._counter,
            optional=[self._cam + "WaitForPlugins"],
        )

    def expose(self, exposure_s: float) -> Frame:
        with self._ioc.interruptible(self._stop):
            self._take_over()
            self._set_up(exposure_s)
            count, started_s = self._count(), time.monotonic()
            self._ioc.write(self._cam + "Acquire", 1)
            # The camera can be done while the plugin still holds the frame before.
            self._ioc.until(
                lambda: self._has_delivered(count),
                f"no frame reached {self._image}: check the trigger mode and its NDArrayPort",
                exposure_s,
            )
            self._drained_at = count + 1
            return self._read_frame(started_s)

    def _stop(self) -> None:
        self._drained_at = None
        self._ioc.post(self._cam + "Acquire", 0)

    def _take_over(self) -> None:
        """End a live view or an abandoned exposure, and let its last frames go by."""
        if self._is_acquiring():
            self._stop()
            self._ioc.until(lambda: not self._is_acquiring())
        while (count := self._count()) != self._drained_at:
            self._let_frames_pass()
            self._drained_at = count

    def _is_acquiring(self) -> bool:
        return bool(self._ioc.read(self._cam + "Acquire_RBV")[0].raw)

    def _let_frames_pass(self) -> None:
        end_s = time.monotonic() + _DRAINED_S
        self._ioc.until(lambda: time.monotonic() > end_s)

    def _count(self) -> float:
        return self._ioc.read(self._counter)[0].raw

    def _set_up(self, exposure_s: float) -> None:
        """For every frame, as any other client may have changed these."""
        wanted = {
            self._cam + "ImageMode": _SINGLE,
            self._cam + "AcquireTime": exposure_s,
            self._cam + "ArrayCallbacks": 1,
            self._cam + "WaitForPlugins": 1,
            self._image + "EnableCallbacks": 1,
        }
        for now in self._ioc.read(*filter(self._ioc.has, wanted)):
            if now.undefined or now.raw != wanted[now.pv]:
                self._ioc.write(now.pv, wanted[now.pv])

    def _has_delivered(self, count: float) -> bool:
        delivered = self._count() != count
        (state,) = self._ioc.read(self._cam + "DetectorState_RBV")
        if state.label in _FAILED_STATES:
            raise DeviceFault(f"{state.pv} is {state.label}")
        return delivered

    def _read_frame(self, started_s: float) -> Frame:
        names = [self._image + record for record in _FRAME_RECORDS]
        data, data_type, colour, dimensions, *sizes = self._ioc.read(*names)
        if colour.label != "Mono" or dimensions.number not in (2, 3):
            raise DeviceFault(
                f"{self._image} gives {colour.label} frames of {dimensions.number:g} dimensions, "
                "not Mono images or cubes"
            )
        shape = tuple(int(size.number) for size in reversed(sizes[: int(dimensions.number)]))
        if data.data.size < math.prod(shape):
            raise DeviceFault(
                f"{data.pv} holds {data.data.size} of {math.prod(shape)} pixels: raise NELEMENTS"
            )
        pixels = _as_declared(data, data_type)[: math.prod(shape)].reshape(shape)
        wavelengths_um = self.options.wavelengths_um
        if wavelengths_um is not None and shape[:-2] != (len(wavelengths_um),):
            raise DeviceFault(f"{len(wavelengths_um)} wavelengths do not fit frames of {shape}")
        return Frame(pixels, started_s, wavelengths_um)


def _as_declared(data: Reading, data_type: Reading) -> NDArray[Any]:
    """Channel Access has no unsigned 16 or 32 bits, so bright pixels arrive negative."""
    sent, declared = data.array, np.dtype(str(data_type.label).lower())
    if sent.dtype.kind == "f":
        return sent
    if declared.kind == "f" or declared.itemsize > sent.itemsize:
        raise DeviceFault(
            f"{data.pv} has {8 * sent.itemsize}-bit integers, which spoil {data_type.label} "
            "pixels: change its TYPE and FTVL"
        )
    return sent.astype(declared)
