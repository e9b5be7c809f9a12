"""The lab bench's light path at one instant."""

from dataclasses import dataclass
from typing import NamedTuple

from gpialign_hardware.sim.scene import Scene


class Placement(NamedTuple):
    """A mask, from the DM: its offset in pupil diameters, and the turn of its x axis."""

    mask: str
    offset: complex
    rotation_deg: float
    is_in: bool


@dataclass(frozen=True)
class LabScene(Scene):
    apodizer: Placement
    stop: Placement
    camera_offset: complex
    has_focal_mask: bool
    star_lod: complex
    """From the focal-plane mask."""
    defocus_waves: float
