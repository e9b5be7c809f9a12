"""What a driver implements: the only module of gpialignd that a driver needs.

A driver only talks to its device. Its calls block, and it raises any exception to report
trouble. Limits, deadlines, finiteness, readback and frame freshness are enforced above it.
Calls arrive one at a time, except ``interrupt``, which comes from another thread.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gpialignd.settings import ConfigPath, Settings

__all__ = [
    "Axis",
    "Backend",
    "Camera",
    "ConfigPath",
    "DeformableMirror",
    "Driver",
    "Frame",
    "Gauge",
    "Selector",
    "Settings",
    "SimulatedBackend",
    "WavefrontSensor",
]


@dataclass(frozen=True)
class Frame:
    """One exposure."""

    data: NDArray[Any]
    """``[y, x]``; a spectral cube is ``[slice, y, x]``."""
    started_s: float
    """``time.monotonic()`` when the exposure began. If unsure, give the earlier time."""
    wavelengths_um: tuple[float, ...] | None = None
    """One for each slice of a cube."""


class Driver(ABC):
    """One device. A new instance is made for every connection."""

    kind: ClassVar[str]
    Options: ClassVar[type[Settings]] = Settings
    """The model of the device's ``options`` in the configuration."""
    waiting_for: str | None = None
    """What the call under way is waiting for. If it misses its deadline, the fault says so."""
    may_have_moved: str | None = None
    """Why ``connect`` cannot promise that it moved nothing. The log and ``doctor`` say so."""

    def __init__(self, options: Any, backend: Any) -> None:
        self.options = options
        self.backend = backend

    def connect(self) -> None:  # noqa: B027
        """Reach the device, or raise. Moves nothing."""

    def interrupt(self) -> None:  # noqa: B027
        """Stop the move or exposure under way, if any, so that the blocked call ends soon."""

    def close(self) -> None:  # noqa: B027
        """Let go of the device. Moves nothing."""


class Camera(Driver):
    kind = "camera"

    @abstractmethod
    def expose(self, exposure_s: float) -> Frame:
        """Return the next frame. A buffered one will do, if ``started_s`` is truthful."""


class WavefrontSensor(Camera):
    """A camera whose frames are ``[2, y, x]``: subaperture intensities, then phase.

    Phase is in any unit, and NaN where there is too little light to measure it.
    """

    kind = "wfs"


class DeformableMirror(Driver):
    kind = "dm"

    @abstractmethod
    def write(self, surface_um: NDArray[np.float64]) -> None:
        """Take this ``[y, x]`` shape, relative to the driver's own flat, and settle."""

    @abstractmethod
    def read(self) -> NDArray[np.float64] | None:
        """The shape now commanded, flattened or not, or None if the device cannot say."""


class Axis(Driver):
    """One motorised degree of freedom, in the device's own unit."""

    kind = "axis"

    @abstractmethod
    def position(self) -> float:
        """The readback."""

    @abstractmethod
    def move(self, target: float) -> None:
        """Return once the move has ended. Raise for a target that the device will not go to."""

    def limits(self) -> tuple[float, float] | None:
        """The device's own travel, if it knows it."""
        return None


class Selector(Driver):
    """Anything with named positions: a mask wheel, shutter, light source or deployable fold."""

    kind = "selector"

    @abstractmethod
    def positions(self) -> Sequence[str]:
        """Every name that ``select`` takes."""

    @abstractmethod
    def selected(self) -> str | None:
        """The position now, or None between two."""

    @abstractmethod
    def select(self, position: str) -> None:
        """Return once the device is there. Raise for a name that it does not have."""


class Gauge(Driver):
    """A number that can only be read, such as a temperature."""

    kind = "gauge"

    @abstractmethod
    def read(self) -> float:
        """The value now."""


class Backend:
    """A family of drivers, and whatever they share. An entry point names one of these."""

    drivers: ClassVar[Sequence[type[Driver]]] = ()
    """At most one of each kind."""
    Options: ClassVar[type[Settings]] = Settings
    """The model of this backend's section under ``backends`` in the configuration."""
    is_exclusive: ClassVar[bool] = False
    """Only one program can hold its devices, so ``doctor`` leaves them to a running daemon."""

    def __init__(self, options: Any) -> None:
        self.options = options

    def close(self) -> None:
        """Release what the drivers shared."""


class SimulatedBackend(Backend, ABC):
    """A backend with no hardware behind it. The daemon marks its results as simulated."""

    @abstractmethod
    def control(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Change the simulated world, and return its truth. No sequence can reach this."""
