"""How a measurement is described to the loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError
from gpialignd.settings import Settings
from gpialignd.vision.measurement import Measurement

if TYPE_CHECKING:
    from gpialignd.alignment.acquisition.star_view import StarView

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Shot = Literal[
    "dark",
    "unpoked",
    "poked",
    "poked_x",
    "poked_y",
    "pushed",
    "pulled",
    "flood",
    "unmasked",
    "unmasked_pushed",
    "unmasked_pulled",
]

Images = dict[str, NDArray[Any]]
Acquire = Callable[["StarView", "Layout", int, np.random.Generator], Images]
"""It is given the number of frames to average, and chances that differ from set to set."""

LAMBDA_OVER_D = "λ/D"

_LESS_DARK = ("unpoked", "unmasked", "pushed", "pulled", "unmasked_pushed", "unmasked_pulled")
_STACKS = {"waves", "tilts", "near_scan", "wide_scan"}
"""These have a frame for each of several patterns on the DM."""
_NOT_SHOWN = (
    "dark",
    "poked_x",
    "poked_y",
    "pushed",
    "pulled",
    "unmasked_pushed",
    "unmasked_pulled",
    "design",
    "tilted",
)

COVERAGE_SIGMAS = 3.0
"""A residual counts as inside a tolerance only with this many sigma to spare."""
CLEAR_SIGMAS = 5.0
"""A change this many sigma large is no accident."""


class RecipeFailed(GpialignError):
    """A recipe raised what it should not, or returned nonsense."""

    code = "recipe_failed"


@dataclass(frozen=True)
class Frames:
    """The averaged exposures of one measurement."""

    images: Mapping[str, NDArray[Any]]
    """By shot. A wavefront sensor's are phase maps, and it adds ``intensity``.

    A measurement that has a design holds it here as ``design``, in its own shape.
    """
    wavelengths_um: tuple[float, ...] | None = None

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.images[name]

    def views(self) -> dict[str, NDArray[Any]]:
        """The 2-D pictures on which the fits of the same names are drawn, the unmasked last."""
        views = {name: self._less_dark(name) for name in self.images if name not in _NOT_SHOWN}
        if {"pushed", "flood"} <= self.images.keys():  # A star's spots are alike in both.
            views["poked"] = middle((self["pushed"] + self["pulled"]) / 2 - self["unpoked"])
        elif "pushed" in self.images:
            views["poked"] = middle(self["pushed"] - self["pulled"]) / 2
        elif "poked" in views:
            views["poked"] = middle(self["poked"] - self["unpoked"])
        for name in views.keys() & _STACKS:
            views[name] = (self[name] - self["unpoked"]).mean(axis=0)
        if "intensity" in views:
            views.pop("unpoked", None)
        return dict(sorted(views.items(), key=lambda view: view[0] == "unmasked"))

    def lit(self) -> dict[str, NDArray[Any]]:
        """The 2-D pictures that must hold light, and not too much, by shot."""
        names = ("intensity", "unmasked") if "intensity" in self.images else (*_LESS_DARK, "flood")
        return {name: self._less_dark(name) for name in self.images if name in names}

    def _less_dark(self, name: str) -> NDArray[Any]:
        if name in _LESS_DARK and "dark" in self.images and "intensity" not in self.images:
            return np.asarray(middle(self[name]) - middle(self["dark"]))
        return middle(self[name])


def middle(image: NDArray[Any]) -> NDArray[Any]:
    """A frame as it is, or the middle slice of a cube."""
    return image[len(image) // 2] if image.ndim == 3 else image


@dataclass(frozen=True)
class Layout:
    """All that an analysis may know besides its frames. An archived configuration gives it back."""

    settings: MeasurementSettings
    dm: MirrorSettings
    mode: ModeSettings
    previous: "Reading | None" = None
    """The run's last reading since its unmasked frame, for a fit to start from. None in replay."""
    options: Any = None
    """The measurement's ``options``, as an instance of the recipe's own class."""


@dataclass(frozen=True)
class Reading:
    """A misalignment in the recipe's unit: along the sensor's x and y, or else one number."""

    offset: tuple[float, ...]
    sigma: float
    fits: Mapping[str, Measurement] = field(default_factory=dict)
    """By view."""
    details: Mapping[str, float] = field(default_factory=dict)
    rotation_deg: float | None = None
    rotation_sigma_deg: float | None = None
    needs_new_unmasked: bool = False
    """The unmasked frame no longer matches the light, so it is taken again."""
    beam_shift: float = 0.0
    most_beam_shift: float = math.inf
    """How far the beam has moved since the unmasked frame, and how far it may."""
    may_be_the_beam: bool = False
    """What was measured may be the beam's own outline, so it must be seen to move with the axes."""
    carried: object = field(default=None, compare=False, repr=False)
    """Anything that the recipe wants back in ``Layout.previous``. It is never stored."""
    wants_fallback: bool = False
    """The recipe's fallback would do better, so the run goes on with that."""
    is_rough: bool = False
    """It is so far out that it only shows the way, and no response is measured from there."""

    @property
    def residual(self) -> float:
        return math.hypot(*self.offset)

    def as_dict(self) -> dict[str, Any]:
        rotation = {key: getattr(self, key) for key in ("rotation_deg", "rotation_sigma_deg")}
        return {
            "offset": tuple(self.offset),
            "residual": self.residual,
            "sigma": self.sigma,
            "details": dict(self.details),
            **(rotation if self.rotation_deg is not None else {}),
        }


def reading_between(
    found: Measurement, reference: Measurement, unit_px: float, fits: Mapping[str, Measurement]
) -> Reading:
    dx, dy = (np.subtract(found.center, reference.center) / unit_px).tolist()
    return Reading((dx, dy), math.hypot(found.sigma_px, reference.sigma_px) / unit_px, fits)


@dataclass(frozen=True)
class Recipe:
    aligns: str
    """The alignment that it measures. Two recipes can measure the same one.

    A sequence that is not named after its recipe is an alignment of its own.
    """
    unit: str
    sensor_kind: Literal["camera", "wfs"]
    shots: tuple[Shot, ...]
    analyse: Callable[[Frames, Layout], Reading]
    pattern: Callable[[Layout], Surface] | None = None
    needs: tuple[str, ...] = ()
    """Optional settings that this recipe cannot do without. Only these may name a ``design``."""
    has_mask: bool = False
    """Whether it can use an ``unmasked`` frame."""
    measures_rotation: bool = False
    dimensions: int = 2
    """How many numbers its offset has: 1 or 2."""
    options: type[Settings] = Settings
    fallback: "Recipe | None" = None
    """What the run goes on with if the analysis keeps raising ``NoPattern``."""
    acquire: Acquire | None = None
    """In place of ``shots``, for the built-in recipes that choose their frames as they go."""
    usual_poke_um: float | None = None
    """With this, its pattern needs no ``poke_um``."""
    exact_within: float = math.inf
    """A reading that is further out is rough."""

    def usable_fallback(self, settings: MeasurementSettings) -> "Recipe | None":
        """The fallback, if the settings that it needs are given."""
        fallback = self.fallback
        return fallback if fallback and not fallback.lacks(settings) else None

    def with_fallbacks(self, settings: MeasurementSettings) -> "list[Recipe]":
        fallback = self.usable_fallback(settings)
        return [self, *(fallback.with_fallbacks(settings) if fallback else ())]

    def lacks(self, settings: MeasurementSettings) -> list[str]:
        needs = [*self.needs]
        needs += ["poke_um"] if self.pattern and not self.usual_poke_um else []
        needs += ["flood"] if "flood" in self.shots else []
        return [need for need in needs if not getattr(settings, need, None)]
