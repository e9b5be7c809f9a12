"""How a measurement is described to the loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.vision.measurement import Measurement, Point

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Shot = Literal["dark", "unpoked", "poked", "poked_x", "poked_y", "flood"]

_NOT_SHOWN = ("dark", "poked_x", "poked_y")

COVERAGE_SIGMAS = 3.0
"""A residual counts as inside a tolerance only with this many sigma to spare."""
CLEAR_SIGMAS = 5.0
"""A change this many sigma large is no accident."""


@dataclass(frozen=True)
class Frames:
    """The averaged exposures of one measurement."""

    images: Mapping[str, NDArray[Any]]
    """By shot. A wavefront sensor's are phase maps, and it adds ``intensity``."""
    wavelengths_um: tuple[float, ...] | None = None

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.images[name]

    def views(self) -> dict[str, NDArray[Any]]:
        """The 2-D pictures on which the fits of the same names are drawn."""
        views = {name: image for name, image in self.images.items() if name not in _NOT_SHOWN}
        if "dark" in self.images and "unpoked" in views:
            views["unpoked"] = self["unpoked"] - self["dark"]
        if "poked" in views:
            views["poked"] = self["poked"] - self["unpoked"]
        if "intensity" in views:
            views.pop("unpoked", None)
        return {
            name: image[len(image) // 2] if image.ndim == 3 else image
            for name, image in views.items()
        }


@dataclass(frozen=True)
class Layout:
    """All that an analysis may know besides its frames. An archived configuration gives it back."""

    settings: MeasurementSettings
    dm: MirrorSettings
    mode: ModeSettings


@dataclass(frozen=True)
class Reading:
    """A misalignment along the sensor's x and y, in the recipe's unit."""

    offset: Point
    sigma: float
    fits: Mapping[str, Measurement]
    """By view."""
    details: Mapping[str, float] = field(default_factory=dict)

    @property
    def residual(self) -> float:
        return math.hypot(*self.offset)

    def is_within(self, tolerance: float) -> bool:
        return self.residual + COVERAGE_SIGMAS * self.sigma <= tolerance

    def as_dict(self) -> dict[str, Any]:
        return {
            "offset": tuple(self.offset),
            "residual": self.residual,
            "sigma": self.sigma,
            "details": dict(self.details),
        }


@dataclass(frozen=True)
class Recipe:
    aligns: str
    """The alignment that it measures. Two recipes can measure the same one."""
    unit: str
    sensor_kind: Literal["camera", "wfs"]
    shots: tuple[Shot, ...]
    analyse: Callable[[Frames, Layout], Reading]
    pattern: Callable[[Layout], Surface] | None = None
    needs: tuple[str, ...] = ()
    """Optional settings that this recipe cannot do without."""
