"""A Micro-Manager camera.

It takes a sequence of one frame. A snap could not be left, and would hold up every other device
of its adapter.
"""

import time

import numpy as np

from gpialign_hardware.frame_checks import check_exposure_time
from gpialign_hardware.micro_manager.device import DeviceOptions, MicroManagerDevice
from gpialignd.devices.interfaces import Camera, Frame
from gpialignd.errors import DeviceFault

_BUFFERED_FRAMES = 4


class MicroManagerCamera(MicroManagerDevice, Camera):
    Options = DeviceOptions

    def connect(self) -> None:
        self._open("Camera")

    def expose(self, exposure_s: float) -> Frame:
        self._begin()
        core = self._core
        with self._in_turn("the core's frame buffer"):
            self._set_up(exposure_s)
            started_s = time.monotonic()
            core.startSequenceAcquisition(1, 0.0, True)
            self._await(
                lambda: not core.isSequenceRunning() or core.getRemainingImageCount() > 0,
                f"a frame from {self._label}: is it set to an external trigger?",
            )
            if not core.getRemainingImageCount():
                raise DeviceFault(f"{self._label} ended its exposure with no frame")
            return Frame(np.array(core.popNextImage()), started_s)

    def _set_up(self, exposure_s: float) -> None:
        core = self._core
        if core.getCameraDevice() and core.isSequenceRunning():
            self.waiting_for = f"an abandoned exposure of {core.getCameraDevice()} to end"
            core.stopSequenceAcquisition()
            self._pause(0)
        if core.getCameraDevice() != self._label:
            core.setCameraDevice(self._label)
        if core.getNumberOfComponents() != 1 or core.getNumberOfCameraChannels() != 1:
            raise DeviceFault(f"{self._label} gives colour frames, or several at once")
        core.setExposure(1e3 * exposure_s)
        check_exposure_time(exposure_s, core.getExposure() / 1e3, self._label)
        megabytes = (_BUFFERED_FRAMES * core.getImageBufferSize() >> 20) + 1
        if core.getCircularBufferMemoryFootprint() != megabytes:
            core.setCircularBufferMemoryFootprint(megabytes)
        core.clearCircularBuffer()
