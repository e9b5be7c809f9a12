"""How a measurement is described to the loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames, Images, Shot
from gpialignd.alignment.acquisition.imager import Imager, Light
from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError
from gpialignd.settings import Settings
from gpialignd.vision.measurement import Measurement

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
TakeSet = Callable[[], Frames]
"""Takes one more set of a measurement's frames each time that it is called."""
Acquire = Callable[[Any, "Layout", int, np.random.Generator], Images]

LAMBDA_OVER_D = "λ/D"

COVERAGE_SIGMAS = 3.0
"""A residual counts as inside a tolerance only with this many sigma to spare."""
CLEAR_SIGMAS = 5.0
"""A change this many sigma large is no accident."""


class RecipeFailed(GpialignError):
    """A recipe raised what it should not, or returned nonsense."""

    code = "recipe_failed"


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
    fixed_sigma: float = 0.0
    """The part of sigma, in quadrature, that is known to be the same error in every reading."""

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
class Traits:
    """All that the daemon needs to know of a recipe besides its public fields."""

    acquire: Callable[[Imager, Layout], TakeSet] | None = None
    """In place of ``shots``, for a recipe that chooses its frames as it goes."""
    light: Light = Light.BEAM
    """A recipe that looks at a star makes spots with the DM, and finds its own scale by them."""
    is_costly: bool = False
    """Each set has dozens of frames."""
    defaults: Mapping[str, float] = field(default_factory=dict)
    """For the settings that its sequences leave out."""
    needs_of_mode: tuple[str, ...] = ()
    is_hold_only: bool = False
    """It measures a position and not an offset, so there is nothing to drive to zero."""
    steers_beam: bool = False
    """Its corrector moves the beam on the DM, so the beam's edge does not place the pupil."""
    is_in_percent: bool = False
    scales_with_band: bool = False
    """These two follow from its unit. An offset in λ/D means something else in each mode."""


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
    """In place of ``shots``, for a recipe of a star that chooses its frames as it goes."""
    usual_poke_um: float | None = None
    """With this, its pattern needs no ``poke_um``."""
    exact_within: float = math.inf
    """A reading that is further out is rough."""
    traits: Traits = field(default=Traits(), kw_only=True, repr=False)
    """Internal: the built-in recipes set these."""

    def __post_init__(self) -> None:
        is_in_percent, is_in_lod = self.unit == "%", self.unit == LAMBDA_OVER_D
        traits = replace(self.traits, is_in_percent=is_in_percent, scales_with_band=is_in_lod)
        object.__setattr__(self, "traits", traits)
        # A fallback measures the same mask, so the same errors count in its sigma.
        if self.has_mask and isinstance(self.fallback, Recipe) and not self.fallback.has_mask:
            object.__setattr__(self, "fallback", replace(self.fallback, has_mask=True))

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
