"""How each kind of device is configured. The guards enforce these limits, whatever the driver."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from gpialignd.settings import ConfigPath, Settings, known


class DeviceSettings(Settings):
    kind: str
    driver: str
    options: dict[str, Any] = Field(default_factory=dict)
    timeout_s: PositiveFloat = 10.0
    """The deadline of each driver call. A camera gets its exposure time on top."""


class CameraSettings(DeviceSettings):
    kind: Literal["camera", "wfs"]
    max_exposure_s: PositiveFloat = 60.0
    min_exposure_s: PositiveFloat = 1e-4
    """Where the search for an exposure starts. A typed ``exposure_s`` may be shorter."""
    saturation: PositiveFloat | None = None
    frame_size: tuple[PositiveInt, PositiveInt] | None = None
    """Columns, then rows: the window for which the configuration's pixel numbers were typed."""

    @property
    def exposure_range_s(self) -> tuple[float, float]:
        return min(self.min_exposure_s, self.max_exposure_s), self.max_exposure_s


class MirrorSettings(DeviceSettings):
    kind: Literal["dm"]
    actuators: tuple[PositiveInt, PositiveInt]
    """Columns, then rows."""
    pupil_center: tuple[float, float] | None = None
    pupil_diameter_actuators: PositiveFloat | None = None
    """Commissioning finds both, and no measurement is made without them."""
    pupil_center_sigma: NonNegativeFloat = 0.0
    """In actuators. It counts in the sigma of every mask that is aligned to that centre."""
    bad_actuators: tuple[tuple[int, int], ...] = ()
    max_poke_um: PositiveFloat
    max_surface_um: PositiveFloat
    max_neighbour_um: PositiveFloat
    flat_file: ConfigPath | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.actuators[1], self.actuators[0]

    @property
    def center(self) -> tuple[float, float]:
        return known(self.pupil_center, "pupil_center")

    @property
    def diameter(self) -> float:
        return known(self.pupil_diameter_actuators, "pupil_diameter_actuators")

    @model_validator(mode="after")
    def _on_the_mirror(self) -> Self:
        columns, rows = self.actuators
        for x, y in (self.pupil_center or (0, 0), *self.bad_actuators):
            if not (0 <= x <= columns - 1 and 0 <= y <= rows - 1):
                raise ValueError(f"[{x:g}, {y:g}] is off a mirror of {columns}x{rows} actuators")
        return self


class AxisSettings(DeviceSettings):
    kind: Literal["axis"]
    unit: str = ""
    limits: tuple[float, float]
    readback_tolerance: PositiveFloat
    approach: NonNegativeFloat = 0.0
    """Every move ends with at least this much upward travel. Set it above the backlash."""
    max_manual_move: PositiveFloat | None = None
    """A tenth of the travel unless given."""
    encoder: bool = True
    """False if the readback only counts steps, which then do not say where the optic is."""

    @property
    def slack(self) -> float:
        """Two readbacks of one place may each be a whole tolerance out."""
        return 2 * self.readback_tolerance

    @model_validator(mode="after")
    def _has_travel(self) -> Self:
        if self.limits[0] + self.approach >= self.limits[1]:
            raise ValueError("limits must be [low, high], further apart than the approach")
        if self.approach and not self.encoder:
            raise ValueError("with no encoder, an approach would end astray: leave it out")
        return self


class SelectorSettings(DeviceSettings):
    kind: Literal["selector"]
    timeout_s: PositiveFloat = 15.0
    """A large wheel takes ten seconds."""


class GaugeSettings(DeviceSettings):
    kind: Literal["gauge"]
    timeout_s: PositiveFloat = 2.0


AnyDeviceSettings = Annotated[
    CameraSettings | MirrorSettings | AxisSettings | SelectorSettings | GaugeSettings,
    Field(discriminator="kind"),
]
