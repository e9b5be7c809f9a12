"""Everything about the bench that changes, and that outlives the daemon."""

from typing import Self

from pydantic import BaseModel, ConfigDict

from gpialign_hardware.sim.specs import Parts

START_TEMPERATURE_C = 10.0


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
    bench: str = "gpi"
    axes: dict[str, AxisState]
    selectors: dict[str, str | None]
    arrivals: dict[str, int] = {}
    """How often each selector has come to rest at a position."""
    dm: bytes
    """The command as float64 bytes, which can key a cache."""
    offsets: dict[str, tuple[float, float]] = {}
    """What each alignment would be with no drift and every optic at zero."""
    turns_deg: dict[str, float] = {}
    """The same, for the rotation of each mask that has a rotator."""
    temperature_c: float = START_TEMPERATURE_C
    zenith_angle_deg: float = 0.0
    elapsed_h: float = 0.0
    thermal_lag_c: float = 0.0
    """How much warmer the structure is than the air, which is what the gauge reads."""
    flexure_lag_deg: float = 0.0
    """How far the joints trail the zenith angle. Positive after a slew toward the zenith."""
    moves: int = 0
    limit_violations: int = 0

    @classmethod
    def at_power_on(cls, seed: int, bench: str, parts: Parts) -> Self:
        return cls(
            seed=seed,
            bench=bench,
            axes={name: AxisState() for name in parts.axes},
            selectors={name: spec.start for name, spec in parts.selectors.items()},
            dm=bytes(8 * parts.dm.actuators**2),
        )

    def seat(self, selector: str, position: str | None) -> None:
        if position not in (None, self.selectors[selector]):
            self.arrivals[selector] = self.arrivals.get(selector, 0) + 1
        self.selectors[selector] = position
