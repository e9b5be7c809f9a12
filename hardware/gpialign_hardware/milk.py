"""milk's shared-memory streams, through the site's own pyMilk: the layout depends on its build."""

import os
import re
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, NonNegativeFloat, field_validator

from gpialign_hardware.scale import Scale
from gpialign_hardware.site_library import import_site_library
from gpialign_hardware.waiting import PollingDriver
from gpialignd.devices.interfaces import (
    Backend,
    Camera,
    ConfigPath,
    DeformableMirror,
    Frame,
    Settings,
)
from gpialignd.errors import DeviceFault

_HOW_TO_GET = (
    "build https://github.com/milk-org/pyMilk against this computer's milk, "
    "and install it beside gpialignd or set backends.milk.sdk_path to its folder"
)
_SUFFIX = ".im.shm"
_POLL_S = 0.0005
_SUMMING_PATIENCE_S = 0.5
_READING_PATIENCE_S = 1.0

StreamName = Annotated[
    str, Field(pattern=r"^\w[\w.-]*$"), AfterValidator(lambda name: name.removesuffix(_SUFFIX))
]


def _spare(name: str) -> str:
    if re.search(r"dm\d*_?(disp|volt)$", name):
        raise ValueError(f"{name} is the sum of all channels: name a spare one, such as dm00disp06")
    if re.search(r"dm\d+disp00$", name):
        raise ValueError(f"{name} holds the flat, which clearing a poke would erase")
    return name


class MilkOptions(Settings):
    sdk_path: ConfigPath | None = None


class StreamOptions(Settings):
    stream: StreamName
    symcode: int = Field(4, ge=0, le=7)
    """pyMilk's orientation. 4 gives ``[y, x]``."""


class CameraOptions(StreamOptions):
    frames_in_flight: int = Field(2, ge=1)
    """Begun but not yet published, at any moment: one exposing, and one being read out."""
    latency_s: NonNegativeFloat = 0.0


class MirrorOptions(StreamOptions):
    summed_stream: StreamName | None = None
    um_per_unit: Scale = 1.0
    settle_s: NonNegativeFloat = 0.01

    _is_spare = field_validator("stream")(_spare)


class _Stream:
    def __init__(self, name: str, symcode: int, sdk_path: Path | None) -> None:
        if "MILK_SHM_DIR" not in os.environ:
            raise DeviceFault("MILK_SHM_DIR is not set: it names the folder of milk's streams")
        pymilk = import_site_library("pyMilk.interfacing.shm", sdk_path, _HOW_TO_GET)
        self.name = name
        self.path = Path(os.environ["MILK_SHM_DIR"], name + _SUFFIX)
        self._inode = self._inode_now()
        if self._inode is None:
            raise DeviceFault(f"there is no stream {self.path}")
        self._shm = pymilk.SHM(name, symcode=symcode)  # Given data, it would replace the stream.

    def live(self) -> Any:
        """A stream that was made anew leaves us a private copy, which would accept any poke."""
        if self._inode_now() != self._inode:
            raise DeviceFault(f"the stream {self.name} was removed or made anew")
        return self._shm

    def count(self) -> int:
        return int(self.live().get_counter())

    def frame(self) -> tuple[NDArray[np.float64], int]:
        """A whole image and its count. milk has no lock, so a copy that met a write is dropped."""
        end_s = time.monotonic() + _READING_PATIENCE_S
        while time.monotonic() < end_s:
            shm = self.live()
            marks, image = shm.IMAGE.md, shm.get_data(copy=False)
            count, newest = marks.cnt0, marks.cnt1
            if image.ndim == 3:  # A ring, whose writer is busy with the slices after the newest.
                slices = image.shape[2]
                copied = np.array(image[:, :, newest % slices])
                is_whole = marks.cnt0 - count < slices - 1
            else:
                was_idle, copied = not marks.write, np.array(image)
                is_whole = was_idle and not marks.write and marks.cnt0 == count
            if is_whole:
                return copied.astype(np.float64), int(count)
            time.sleep(_POLL_S / 10)
        raise DeviceFault(
            f"the stream {self.name} was being written during every read for "
            f"{_READING_PATIENCE_S:g} s: did its writer die, or is it too fast for one buffer?"
        )

    def close(self) -> None:
        self._shm.close()

    def _inode_now(self) -> int | None:
        try:
            return self.path.stat().st_ino
        except FileNotFoundError:
            return None


class _MilkDevice(PollingDriver):
    _dimensions: tuple[int, ...] = (2,)
    _opened: tuple[_Stream, ...] = ()

    def connect(self) -> None:
        self._stream = self._open(self.options.stream)

    def close(self) -> None:
        for stream in self._opened:
            stream.close()

    def _open(self, name: str) -> _Stream:
        stream = _Stream(name, self.options.symcode, self.backend.options.sdk_path)
        self._opened += (stream,)
        if len(shape := stream.live().shape) not in self._dimensions:
            raise DeviceFault(f"the stream {name} has shape {shape}, not rows and columns")
        return stream


class MilkCamera(_MilkDevice, Camera):
    """The camera runs free, at the site's exposure time. Ours is how long frames are averaged."""

    Options = CameraOptions
    _dimensions = (2, 3)

    def expose(self, exposure_s: float) -> Frame:
        self._begin()
        started_s = time.monotonic()
        self._pause(self.options.latency_s)
        self._await_frame_after(self._stream.count() + self.options.frames_in_flight)
        end_s = time.monotonic() + exposure_s
        (total, count), frames = self._stream.frame(), 1
        while time.monotonic() < end_s:
            self._pause(_POLL_S)
            if self._stream.count() != count:
                image, count = self._stream.frame()
                total, frames = total + image, frames + 1
        return Frame(total / frames, started_s)

    def _await_frame_after(self, count: int) -> None:
        # By the counter: when get_data(check=True) times out, it returns the old frame.
        self.waiting_for = f"a new frame in the stream {self._stream.name}"
        while self._stream.count() <= count:
            self._pause(_POLL_S)


class MilkMirror(_MilkDevice, DeformableMirror):
    """One channel of the several that milk sums. Zero on it is the site's flat."""

    Options = MirrorOptions

    def connect(self) -> None:
        super().connect()
        _spare(self._stream.path.resolve().name.removesuffix(_SUFFIX))  # cacao's names are links.
        if np.dtype(self._stream.live().nptype).kind != "f":
            raise DeviceFault(f"the stream {self._stream.name} holds integers, not a surface")
        summed = self.options.summed_stream
        self._sum = self._open(summed) if summed else None
        if self._sum and self._sum.path.samefile(self._stream.path):
            raise DeviceFault(f"{self._stream.name} is the summed stream: name a spare channel")

    def write(self, surface_um: NDArray[np.float64]) -> None:
        shm = self._stream.live()
        if surface_um.shape != tuple(shm.shape):
            raise DeviceFault(f"the stream has shape {shm.shape}, not {surface_um.shape}")
        sums_before = self._sum.count() if self._sum else 0
        shm.set_data((surface_um / self.options.um_per_unit).astype(shm.nptype))
        end_s = time.monotonic() + _SUMMING_PATIENCE_S
        while self._sum and self._sum.count() == sums_before:
            if time.monotonic() > end_s:
                raise DeviceFault(
                    f"{self._sum.name} did not follow: are the channels being summed?"
                )
            time.sleep(_POLL_S)
        time.sleep(self.options.settle_s)

    def read(self) -> NDArray[np.float64]:
        return self._stream.frame()[0] * float(self.options.um_per_unit)


class MilkBackend(Backend):
    drivers = (MilkCamera, MilkMirror)
    Options = MilkOptions
