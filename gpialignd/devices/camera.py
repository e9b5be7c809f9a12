"""Cameras that hand over only frames begun after they were asked for."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.devices.abort import Abort
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import Camera, Frame
from gpialignd.devices.link import Permit
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import DeviceFault, Refused

MAX_STALE_FRAMES = 32


class GuardedCamera(Guard[Camera, CameraSettings]):
    frame_size: tuple[int, int] | None = None
    """The columns and rows of the last frame."""
    while_exposing: Callable[[Abort], None] = staticmethod(lambda abort: None)
    _previous: NDArray[Any] | None = None

    def describe(self) -> dict[str, Any]:
        shown = {"min_exposure_s", "max_exposure_s", "saturation"}
        return super().describe() | self.settings.model_dump(include=shown)

    def intensity(self, data: NDArray[Any]) -> NDArray[Any]:
        """A wavefront sensor's frame also holds the phase."""
        return data[0] if self.settings.kind == "wfs" else data

    def check(self, exposure_s: float) -> None:
        longest_s = self.settings.max_exposure_s
        if not 0 < exposure_s <= longest_s:
            raise Refused(
                f"{self.name} cannot expose for {exposure_s:g} s: its limit is {longest_s:g} s",
                code="limit",
            )

    def average(self, exposure_s: float, count: int, abort: Abort) -> Frame:
        """The float32 mean of ``count`` different exposures, all begun after this call."""
        self.check(exposure_s)
        first = latest = self._fresh(exposure_s, time.monotonic(), abort)
        total = first.data.astype(np.float32)
        for _ in range(count - 1):
            latest = self._fresh(exposure_s, latest.started_s, abort)
            if latest.data.shape != total.shape:
                raise DeviceFault(f"{self.name} changed its frame size between exposures")
            with np.errstate(invalid="ignore", over="ignore"):
                total += latest.data
        return Frame(total / count, first.started_s, first.wavelengths_um)

    def _fresh(self, exposure_s: float, since_s: float, abort: Abort) -> Frame:
        def expose(permit: Permit[Camera]) -> Frame:
            return self._checked(permit.read(lambda driver: driver.expose(exposure_s)))

        for _ in range(MAX_STALE_FRAMES):
            abort.check()
            exposing = self._start("an exposure", expose, extra_s=exposure_s)
            frame = exposing.result_while(abort, lambda: self.while_exposing(abort))
            if frame.started_s >= since_s and not self._repeats(frame.data):
                self.frame_size = frame.data.shape[-1], frame.data.shape[-2]
                return frame
        raise DeviceFault(
            f"{self.name} returned {MAX_STALE_FRAMES} old or repeated frames in a row",
            code="stale_frames",
        )

    def _checked(self, frame: Frame) -> Frame:
        data = frame.data
        is_wfs = self.settings.kind == "wfs"
        fits_kind = data.ndim == 3 and len(data) == 2 if is_wfs else data.ndim in (2, 3)
        if not fits_kind or not data.size or data.dtype.kind not in "uif":
            raise ValueError(f"it returned {data.dtype} data of shape {data.shape}")
        if not frame.started_s <= time.monotonic():
            raise ValueError("the frame's start is not a past time of the monotonic clock")
        return frame

    def _repeats(self, data: NDArray[Any]) -> bool:
        """A frozen camera can stamp old pixels with a new time. Real noise never repeats."""
        previous, self._previous = self._previous, data.copy()
        if previous is None or not np.array_equal(previous, data, equal_nan=True):
            return False
        finite = data[np.isfinite(data)]
        return bool(finite.size and finite.min() < finite.max())  # Clipped frames do repeat.
