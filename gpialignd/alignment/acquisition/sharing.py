"""What the measurements of one run have in common, so that no slow frame is taken twice."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from gpialignd.alignment.acquisition.exposure import Exposure
from gpialignd.alignment.control.scatter import Scatter
from gpialignd.alignment.recipes.base import Shot
from gpialignd.devices.interfaces import Frame


@dataclass
class UnmaskedFrames:
    frames: dict[Shot, Frame]
    beam_shift: float = 0.0
    """How far the beam has moved since, as any measurement last saw it."""


@dataclass
class Shared:
    """Each frame is kept under all that would make another one differ from it."""

    exposures: dict[str, Exposure] = field(default_factory=dict)
    unmasked: dict[Hashable, UnmaskedFrames] = field(default_factory=dict)
    floods: dict[Hashable, Frame] = field(default_factory=dict)
    scatters: dict[str, Scatter] = field(default_factory=dict)
    """By measurement, which may be one sequence's own and another's hold."""
    pauses: int = 0
    large_moves: int = 0
    """Those that could have disturbed another alignment."""
