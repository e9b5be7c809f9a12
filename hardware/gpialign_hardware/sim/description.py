"""What makes one bench differ from another. All else is shared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.zernikes import Zernikes
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.sensor import Sensor
from gpialign_hardware.sim.specs import Parts
from gpialign_hardware.sim.state import State


class Build(NamedTuple):
    """The choices from which one bench of a kind is made."""

    seed: int
    flaws: Flaws
    harsh: bool
    ifs_slices: int
    stop: str | None
    focal_mask: str | None
    obscured: bool
    waves_before_mask: Zernikes
    waves_after_mask: Zernikes


class Layout(Protocol):
    """Where the mechanisms put the light and the masks."""

    def misalign(self, state: State, seed: int, percent: float) -> None: ...

    def misalignments(self, state: State, mode: str | None) -> dict[str, complex]: ...

    def rotations_deg(self, state: State, mode: str | None) -> dict[str, float]: ...

    def scene(self, state: State) -> Scene: ...


@dataclass(frozen=True)
class Description:
    parts: Parts
    make_layout: Callable[[Build], Layout]
    sensor_types: Mapping[str, Callable[[Build, Mems, np.random.Generator], Sensor[Any]]]
    default_flaws: tuple[str, ...]
    impossible_flaws: Mapping[str, str]
    """Each with the reason."""
    stops: tuple[str, ...] = ()
    """The masks among which the ``stop`` option chooses."""
