"""Everything about the bench that changes, and that outlives the daemon."""

from pydantic import BaseModel, ConfigDict, Field

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.parts import AXES, SELECTORS

START_TEMPERATURE_C = 10.0
FLAT_DM = bytes(8 * gpi.ACTUATORS**2)


class AxisState(BaseModel):
    """A motor turns a screw, which pushes the optic across a gap."""

    motor: float = 0.0
    screw: float = 0.0
    optic: float = 0.0

    def drive(self, motor: float, backlash: float, transmission: float) -> None:
        self.screw += transmission * (motor - self.motor)
        self.motor = motor
        self.optic = min(max(self.optic, self.screw - backlash / 2), self.screw + backlash / 2)


class State(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    seed: int
    axes: dict[str, AxisState] = Field(default_factory=lambda: {name: AxisState() for name in AXES})
    selectors: dict[str, str | None] = {name: spec.start for name, spec in SELECTORS.items()}
    dm: bytes = FLAT_DM
    """The command as float64 bytes, which can key a cache."""
    offsets: dict[str, tuple[float, float]] = {}
    """What each alignment would be with no drift and every optic at zero."""
    temperature_c: float = START_TEMPERATURE_C
    zenith_angle_deg: float = 0.0
    elapsed_h: float = 0.0
    thermal_lag_c: float = 0.0
    """How much warmer the structure is than the air, which is what the gauge reads."""
    flexure_lag_deg: float = 0.0
    """How far the joints trail the zenith angle. Positive after a slew toward the zenith."""
    moves: int = 0
    limit_violations: int = 0
