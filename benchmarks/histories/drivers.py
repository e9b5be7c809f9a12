"""Drivers for the stand-in bench, and the analysis that reads its tiny frames."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from benchmarks.histories.bench import NOISE, Access, Bench, Call, Target
from benchmarks.histories.configuration import FRAME_PX, POSITIONS, SENSOR_OF
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.base import Layout, Reading
from gpialignd.devices import interfaces

_ALIGNMENT_OF = {sensor: alignment for alignment, sensor in SENSOR_OF.items()}


def analyse(frames: Frames, layout: Layout) -> Reading:
    """The first two pixels of a lit frame hold the offset."""
    x, y = frames["poked" if "poked" in frames.images else "unpoked"][0, :2].tolist()
    return Reading((x, y), NOISE, {})


class _Options(interfaces.Settings):
    part: str


class _Part(interfaces.Driver):
    Options = _Options

    def __init__(self, options: Any, backend: Any) -> None:
        super().__init__(options, backend)
        self._access: Access = backend.access
        self._bench: Bench = self._access.bench
        self._part: str = options.part
        self._call = Call("", self._part, 0.0)

    def interrupt(self) -> None:
        self._bench.interrupt(self._call)

    def _serve(self, kind: str, land: Callable[[], object], target: Target = None) -> Any:
        self._call = Call(kind, self._part, time.monotonic())
        return self._bench.serve(self._access, self._call, target, land)


class _Axis(_Part, interfaces.Axis):
    def position(self) -> float:
        count: float = self._serve("read", lambda: self._bench.read_axis(self._part))
        return count * self._bench.truth.edits.scale(self._part)

    def move(self, target: float) -> None:
        bench = self._bench
        count = target / bench.truth.edits.scale(self._part)

        def land() -> None:
            halfway = (bench.truth.counts[self._part] + count) / 2
            bench.move_axis(self._part, halfway if self._call.interrupted else count)

        self._serve("move", land, count)


class _Selector(_Part, interfaces.Selector):
    def positions(self) -> Sequence[str]:
        return POSITIONS[self._part]

    def selected(self) -> str | None:
        position: str | None = self._serve("read", lambda: self._bench.truth.selectors[self._part])
        return position

    def select(self, position: str) -> None:
        def land() -> None:
            reached = None if self._call.interrupted else position
            self._bench.truth = self._bench.truth.with_entry("selectors", self._part, reached)

        self._serve("select", land, position)


class _Gauge(_Part, interfaces.Gauge):
    def read(self) -> float:
        value: float = self._serve("read", lambda: self._bench.read_gauge(self._access, self._part))
        return value


class _Mirror(_Part, interfaces.DeformableMirror):
    def write(self, surface_um: NDArray[np.float64]) -> None:
        flat = not surface_um.any()

        def land() -> None:
            self._bench.truth = replace(self._bench.truth, dm_flat=flat)

        self._serve("flatten" if flat else "poke", land)

    def read(self) -> None:
        return None


class _Camera(_Part, interfaces.Camera):
    def expose(self, exposure_s: float) -> interfaces.Frame:
        started_s = time.monotonic()
        return interfaces.Frame(self._serve("expose", self._image), started_s)

    def _image(self) -> NDArray[np.float32]:
        bench = self._bench
        image = np.zeros((FRAME_PX, FRAME_PX + bench.truth.windows_changed), np.float32)
        image[-1, -1] = bench.calls  # The daemon refuses a frame that repeats the one before.
        if (reading := bench.expose(_ALIGNMENT_OF[self._part])) is not None:
            image[2:6, 2:6] = 1000 + np.arange(16).reshape(4, 4)  # A flat top would be clipping.
            image[0, :2] = reading.real, reading.imag
        return image


class _WavefrontSensor(_Camera, interfaces.WavefrontSensor):
    kind = "wfs"

    def _image(self) -> NDArray[np.float32]:
        return np.stack([super()._image()] * 2)


class StandInBackend(interfaces.Backend):
    drivers = (_Axis, _Selector, _Gauge, _Mirror, _Camera, _WavefrontSensor)
    next_access: ClassVar[Access]
    """It is set before each start, since an option would make every start a new configuration."""

    def __init__(self, options: Any) -> None:
        super().__init__(options)
        self.access = self.next_access
