"""An areaDetector camera, read through its NDStdArrays plugin."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from gpialign_hardware.epics.driver import EpicsDriver, PvName
from gpialign_hardware.epics.output import Output, output_fields
from gpialign_hardware.epics.ports import PortChain
from gpialign_hardware.epics.reading import Reading
from gpialign_hardware.epics.waveform import element_type, type_field
from gpialign_hardware.frame_checks import check_exposure_time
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
_OPTIONAL_CAM_RECORDS = (
    *("WaitForPlugins", "AcquireTime_RBV", "PortName_RBV"),
    *("ArrayCounter_RBV", "UniqueId_RBV", "TriggerMode_RBV"),
)
_OPTIONAL_IMAGE_RECORDS = ("NDArrayPort_RBV", "UniqueId_RBV", "MinCallbackTime_RBV")
_FRAME_RECORDS = (
    *("ArrayData", "DataType_RBV", "ColorMode_RBV", "NDimensions_RBV"),
    *("ArraySize0_RBV", "ArraySize1_RBV", "ArraySize2_RBV"),
)


class CameraOptions(Settings):
    prefix: PvName
    cam: str = "cam1:"
    image: str = "image1:"
    plugins: tuple[str, ...] = ()
    """Any between the camera and ``image`` that are not called after their ports."""
    match_unique_id: bool = True
    """False for a camera that numbers its frames otherwise than it counts them."""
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
        ioc, data = self._ioc, self._image + "ArrayData"
        ioc.open(
            *(self._cam + record for record in _CAM_RECORDS),
            *(self._image + record for record in (*_FRAME_RECORDS, "EnableCallbacks")),
            self._counter,
            optional=[
                *(self._cam + record for record in _OPTIONAL_CAM_RECORDS),
                *(self._image + record for record in _OPTIONAL_IMAGE_RECORDS),
                *output_fields(self._cam + "Acquire"),
                type_field(data),
            ],
        )
        self._acquire = Output(ioc, self._cam + "Acquire")
        self._ports = PortChain(ioc, self.options.prefix, self._cam, self.options.plugins)
        self._stored_type = element_type(ioc, data)

    def expose(self, exposure_s: float) -> Frame:
        ioc = self._ioc
        with ioc.interruptible(self._stop):
            plugins = self._ports.plugins_from(self._image)
            self._take_over()
            self._set_up(exposure_s)
            count, started_s = self._count(), time.monotonic()
            self._acquire.write(1, meanwhile=self._say_it_is_acquiring)
            # The camera can be done while the plugin still holds the frame before.
            try:
                ioc.until(lambda: self._has_delivered(count), "no frame", exposure_s)
            except TimeoutError:
                raise DeviceFault(self._why_no_frame(plugins, count)) from None
            self._drained_at = count + 1
            frame = self._read_frame(started_s)
            self._ports.plugins_from(self._image)
            if ioc.has(witness := self._cam + "AcquireTime_RBV"):
                check_exposure_time(exposure_s, ioc.raw(witness), witness)
            return frame

    def _say_it_is_acquiring(self) -> None:
        self._ioc.waits_for(f"{self._cam} to finish acquiring{self._trigger_mode()}")

    def _trigger_mode(self) -> str:
        mode = self._ioc.text(self._cam + "TriggerMode_RBV")
        return f" (its trigger mode is {mode})" if mode else ""

    def _why_no_frame(self, plugins: list[str], count: float) -> str:
        if self._count() != count:
            return (
                f"the UniqueId_RBV of the frame in {self._image} is not that of the last of "
                f"{self._cam}; if the camera numbers its frames itself, set match_unique_id: false"
            )
        for plugin in plugins:
            if pause_s := self._ioc.raw(plugin + "MinCallbackTime_RBV"):
                return (
                    f"{plugin}MinCallbackTime is {pause_s:g} s, "
                    "and drops any frame that comes sooner after the last: set it to 0"
                )
        return (
            f"no frame reached {self._image}{self._trigger_mode()}: "
            "was the exposure stopped, or are the callbacks of a plugin on the way off?"
        )

    def _stop(self) -> None:
        self._drained_at = None
        self._ioc.post(self._cam + "Acquire", 0)

    def _take_over(self) -> None:
        """End a live view or an abandoned exposure, and let its last frames go by."""
        if self._is_acquiring():
            self._stop()
            self._ioc.waits_for(f"{self._cam} to stop acquiring")
            self._ioc.until(lambda: not self._is_acquiring())
        self._ioc.waits_for(f"frames that are not ours to stop coming to {self._image}")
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
            if now.undefined or now.disabled or now.raw != wanted[now.pv]:
                self._ioc.write(now.pv, wanted[now.pv])
                self._ioc.read(now.pv)[0].check_enabled()

    def _has_delivered(self, count: float) -> bool:
        delivered = self._count() != count and self._holds_the_last_frame()
        (state,) = self._ioc.read(self._cam + "DetectorState_RBV")
        if state.text in _FAILED_STATES:
            raise DeviceFault(f"{state.pv} is {state.text}")
        return delivered

    def _holds_the_last_frame(self) -> bool:
        ioc, held = self._ioc, self._image + "UniqueId_RBV"
        known = list(filter(ioc.has, (self._cam + "ArrayCounter_RBV", self._cam + "UniqueId_RBV")))
        if not (self.options.match_unique_id and known and ioc.has(held)):
            return True
        return ioc.raw(held) in map(ioc.raw, known)

    def _read_frame(self, started_s: float) -> Frame:
        names = [self._image + record for record in _FRAME_RECORDS]
        data, data_type, colour, dimensions, *sizes = self._ioc.read(*names)
        if colour.text != "Mono" or dimensions.number not in (2, 3):
            raise DeviceFault(
                f"{self._image} gives {colour.text} frames of {dimensions.number:g} dimensions, "
                "not Mono images or cubes"
            )
        shape = tuple(int(size.number) for size in reversed(sizes[: int(dimensions.number)]))
        if data.data.size < math.prod(shape):
            raise DeviceFault(
                f"{data.pv} holds {data.data.size} of {math.prod(shape)} pixels: raise NELEMENTS"
            )
        pixels = _as_declared(data, self._stored_type, data_type)[: math.prod(shape)].reshape(shape)
        wavelengths_um = self.options.wavelengths_um
        if wavelengths_um is not None and shape[:-2] != (len(wavelengths_um),):
            raise DeviceFault(f"{len(wavelengths_um)} wavelengths do not fit frames of {shape}")
        return Frame(pixels, started_s, wavelengths_um)


def _as_declared(data: Reading, stored: np.dtype[Any], data_type: Reading) -> NDArray[Any]:
    """The plugin casts the pixels to the waveform's type, so bright ones may arrive negative."""
    declared = np.dtype(data_type.text.lower())
    if stored.kind == "f":
        return data.array
    if declared.kind == "f" or declared.itemsize > stored.itemsize:
        raise DeviceFault(
            f"{data.pv} has {8 * stored.itemsize}-bit integers, which spoil {data_type.text} "
            "pixels: change its TYPE and FTVL"
        )
    return data.array.astype(stored).astype(declared)
