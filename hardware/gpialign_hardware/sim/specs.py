"""How the devices of a bench are described."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

GAUGES = ("temperature", "zenith_angle")
AXIS_SETTLING_S = 0.025
DM_STROKE_UM = 2.0
DM_SETTLING_S = 0.001


class AxisSpec(NamedTuple):
    travel: float
    step: float
    most_backlash: float
    speed_per_s: float
    per_percent: float
    """The travel that moves a mask's rim by 1 % of the pupil."""


class SelectorSpec(NamedTuple):
    positions: tuple[str, ...]
    start: str
    move_s: float


class SensorSpec(NamedTuple):
    exposure_s: float
    """Gives a well exposed frame."""
    readout_s: float
    kind: str = "camera"
    buffered: bool = False


class MirrorSpec(NamedTuple):
    """All that the bench's owner knows of the DM, and would type into a configuration."""

    part: str
    actuators: int
    """Along each side."""
    pupil_center: tuple[float, float]
    pupil_diameter_actuators: float
    """On a slanted DM, along the direction in which more are lit."""
    dead_actuators: tuple[tuple[int, int], ...] = ()
    coupled_actuators: tuple[tuple[int, int], ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.actuators, self.actuators


@dataclass(frozen=True)
class Parts:
    dm: MirrorSpec
    axes: Mapping[str, AxisSpec]
    selectors: Mapping[str, SelectorSpec]
    sensors: Mapping[str, SensorSpec]

    @cached_property
    def kinds(self) -> dict[str, str]:
        return {
            self.dm.part: "dm",
            **dict.fromkeys(self.axes, "axis"),
            **dict.fromkeys(self.selectors, "selector"),
            **{name: spec.kind for name, spec in self.sensors.items()},
            **dict.fromkeys(GAUGES, "gauge"),
        }

    def of_kind(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.kinds.items() if its_kind == kind]
