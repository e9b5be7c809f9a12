"""How alignments are configured. Tolerances, goals and steps are in the measurement's unit."""

import re
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    WrapValidator,
    model_validator,
)
from pydantic_core import ValidationError

from gpialignd.settings import ConfigPath, Settings, known

Setup = dict[str, str]
"""A position for each named selector."""

ALL = "all"
FOUND_KEYS = ("poke_um", "pupil_diameter_px", "wfs", "lod_px_per_um")
"""Those of a measurement that commissioning finds."""

_GOALS_IN_A_TOLERANCE = 10
TOLERANCES_IN_A_STEP = 8


def is_safe_name(name: object) -> bool:
    """Whether it can stand in a key, a page and a command line as it is."""
    return (
        isinstance(name, str) and name != ALL and bool(re.fullmatch(r"[^\W_][\w.+-]{0,63}", name))
    )


def _one_complaint(given: Any, validate: Any) -> Any:
    try:
        return validate(given)
    except ValidationError:
        raise ValueError("should be a positive number, or a list with one for each axis") from None


class CorrectorSettings(Settings):
    axes: tuple[str, ...] = Field(min_length=1)
    calibration_step: Annotated[
        PositiveFloat | tuple[PositiveFloat, ...] | None, WrapValidator(_one_complaint)
    ] = None
    """How far each axis moves while its response is measured, in its own unit."""

    @property
    def steps(self) -> tuple[float, ...]:
        step = known(self.calibration_step, "calibration_step")
        return step if isinstance(step, tuple) else (step,) * len(self.axes)

    @model_validator(mode="after")
    def _a_step_for_each_axis(self) -> Self:
        if self.calibration_step is not None and len(self.steps) != len(self.axes):
            raise ValueError(f"calibration_step needs {len(self.axes)} numbers, one for each axis")
        return self


class WfsGeometry(Settings):
    """Where the DM should lie on the wavefront sensor's maps."""

    center: tuple[float, float]
    rotation_deg: float = 0.0
    mirrored: bool = False
    """The DM's x is reversed, before the rotation."""


class MeasurementSettings(Settings):
    recipe: str | None = None
    """Its own name unless given. That is never filled in, so a copy under another name is safe."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The recipe's own."""
    sensor: str
    setup: Setup = Field(default_factory=dict)
    """Applied over the observing mode's."""
    flood: Setup = Field(default_factory=dict)
    """Applied over ``setup`` to see the focal plane mask's hole."""
    unmasked: Setup = Field(default_factory=dict)
    """Applied over ``setup`` to see the same light without the mask."""
    design: ConfigPath | None = None
    exposure_s: PositiveFloat | None = None
    """Each run finds one unless it is given."""
    frames: PositiveInt = 2
    max_frames: PositiveInt = 32
    tolerance: PositiveFloat
    poke_um: float | None = None
    poke_radius: float = Field(0.55, gt=0.1, lt=0.95)
    """As a fraction of the pupil's radius."""
    poke_angle_deg: float = 0.0
    pupil_diameter_px: PositiveFloat | None = None
    """For the wavefront sensors. On the pupil viewer the pokes' spacing gives it."""
    wfs: WfsGeometry | None = None
    lod_px_per_um: PositiveFloat | None = None
    """Pixels in one λ/D at 1 um. It tells the satellites from other squares."""

    @model_validator(mode="after")
    def _frames_in_order(self) -> Self:
        if self.frames > self.max_frames:
            raise ValueError("frames must not be more than max_frames")
        return self


class SequenceSettings(MeasurementSettings):
    corrector: str
    hold: str | None = None
    """The measurement that a four-axis corrector must leave alone."""
    directions: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """In place of ``hold``: two combinations of the axes that are known to leave it alone."""
    goal: PositiveFloat = Field(
        default_factory=lambda given: given.get("tolerance", 1) / _GOALS_IN_A_TOLERANCE
    )
    """Corrections go on until the measured offset is this small."""
    max_step: PositiveFloat = Field(
        default_factory=lambda given: given.get("tolerance", 1) * TOLERANCES_IN_A_STEP
    )
    rotation_tolerance_deg: PositiveFloat | None = None
    """A corrector of three axes corrects the rotation. With any other it is only checked."""
    max_rotation_step_deg: PositiveFloat = 10.0
    max_corrections: PositiveInt = 4
    repeatability: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """For each wheel: how far its seat scatters, as an rms along one axis of this reading."""
    rotation_repeatability_deg: dict[str, NonNegativeFloat] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _goal_within_tolerance(self) -> Self:
        if self.goal >= self.tolerance:
            raise ValueError("goal must be less than tolerance")
        return self


class ModeSettings(Settings):
    setup: Setup = Field(default_factory=dict)
    satellite_radius_lod: PositiveFloat | None = None
    """From the star to a satellite spot, in λ/D. It gives the star's offset its scale."""
    satellite_ratio: Annotated[float, Field(gt=0, lt=1)] | None = None
    """A satellite spot's peak over that of the star with no focal-plane mask."""

    @model_validator(mode="after")
    def _spots_have_a_place(self) -> Self:
        if self.satellite_ratio and not self.satellite_radius_lod:
            raise ValueError("satellite_ratio needs satellite_radius_lod")
        return self


class EnvironmentSettings(Settings):
    """The gauges that drift models read."""

    temperature_c: str | None = None
    zenith_angle_deg: str | None = None


class StaleAfterSettings(Settings):
    """How much may change before an alignment stops counting as aligned."""

    temperature_c: PositiveFloat = 1.5
    zenith_angle_deg: PositiveFloat = 10.0
    hours: PositiveFloat = 24.0


class MaxRateSettings(Settings):
    """How fast each gauge's reading can truly change. Tracking waits out a faster jump."""

    temperature_c_per_s: PositiveFloat = 0.5
    zenith_angle_deg_per_s: PositiveFloat = 5.0


class AlignmentSettings(Settings):
    correctors: dict[str, CorrectorSettings]
    sequences: dict[str, SequenceSettings] = Field(min_length=1)
    measurements: dict[str, MeasurementSettings] = Field(default_factory=dict)
    """Measurements that serve only as a ``hold``."""
    all: tuple[str, ...] | None = None
    """The sequences of ``all``, in order. Unless given, those configured, in optical order."""
    modes: dict[str, ModeSettings] = Field(
        default_factory=lambda: {"default": ModeSettings()}, min_length=1
    )
    """A run that names no mode takes the one that the selectors match best."""
    dark: Setup = Field(min_length=1)
    """What blocks the light: for darks, and while masks change."""
    park: Setup = Field(default_factory=dict)
    environment: EnvironmentSettings = Field(default_factory=EnvironmentSettings)
    stale_after: StaleAfterSettings = Field(default_factory=StaleAfterSettings)
    max_rate: MaxRateSettings = Field(default_factory=MaxRateSettings)

    def measurement(self, name: str) -> MeasurementSettings:
        return self.sequences[name] if name in self.sequences else self.measurements[name]

    def every_measurement(self) -> dict[str, MeasurementSettings]:
        """The sequences' own, and then those that only serve as holds."""
        return {**self.sequences, **self.measurements}

    def lights(self) -> set[str]:
        """The selectors that switch the light, and hold nothing that could be out of line."""
        measured = self.every_measurement().values()
        return set(self.dark).union(*(each.flood for each in measured))

    def named_positions(self) -> dict[str, dict[str, str]]:
        """For each selector, every position that is asked of it, with a key that does so."""
        setups = {"dark": self.dark, "park": self.park}
        setups |= {f"modes.{name}.setup": mode.setup for name, mode in self.modes.items()}
        for section in ("sequences", "measurements"):
            for name, each in getattr(self, section).items():
                for key in ("setup", "flood", "unmasked"):
                    setups[f"{section}.{name}.{key}"] = getattr(each, key)
        positions: dict[str, dict[str, str]] = {}
        for key, setup in setups.items():
            for selector, position in setup.items():
                positions.setdefault(selector, {}).setdefault(position, f"alignment.{key}")
        return positions

    def recipe_name(self, measurement: str) -> str:
        return self.measurement(measurement).recipe or measurement
