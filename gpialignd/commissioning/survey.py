"""What one sensor, with no mask in its way, can tell of the DM and the beam."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import FrameSpec, Imager
from gpialignd.alignment.acquisition.pokes import within_room
from gpialignd.devices.mirror import Surface
from gpialignd.vision.measurement import Point, Shape

Actuator = tuple[int, int]
"""Its x and y."""
Defect = Literal["dead", "stuck", "weak"]

_DEAD_BELOW, _WEAK_BELOW = 0.25, 0.7
_CLEAR_SIGMAS = 5.5


def defect_of(gain: float, sigma: float, is_displaced: bool) -> Defect | None:
    if gain > min(_WEAK_BELOW, 1 - _CLEAR_SIGMAS * sigma):
        return None
    return "weak" if gain > _DEAD_BELOW + sigma else "stuck" if is_displaced else "dead"


def push_and_pull(imager: Imager, poke_um: Surface, *more: FrameSpec, count: int) -> Frames:
    """Push and pull as much of a poke as there is room for, with any ``more`` frames between."""
    push_um = within_room(poke_um, imager.flat_um, imager.dm)
    return imager.take([FrameSpec("pushed", push_um), *more, FrameSpec("pulled", -push_um)], count)


class Value(NamedTuple):
    value: float
    sigma: float


class Picture(NamedTuple):
    image: NDArray[Any]
    overlay: list[Shape]


@dataclass(frozen=True)
class Beam:
    """The outer edge of the light, in actuators."""

    center: Point
    center_sigma: float
    diameter: Value
    """On a slanted DM, the long way."""
    picture: Picture


@dataclass(frozen=True)
class Survey:
    poke_um: float
    """Large enough to measure by, and well inside the DM's limits."""
    poke_signal_to_noise: float
    px_per_actuator: Value
    """On a slanted DM, the smaller of its two scales."""
    rotation_deg: Value
    mirrored: bool
    pattern: Picture
    """What the pokes did."""
    beam: Beam | str
    """Or why its edge cannot be seen."""
    gains: NDArray[Any]
    """Each actuator's response over the usual. It is NaN where this view cannot tell."""
    gain_sigma: float
    defects: Mapping[Actuator, Defect]
