"""The light path at one instant: all that a sensor needs to make a frame."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scene:
    dm: bytes
    lit: frozenset[str]
    """The sensors that light reaches."""


@dataclass(frozen=True)
class GpiScene(Scene):
    """Pupil offsets are from the MEMS, in pupil diameters. Field offsets are in mas."""

    source: str
    apodizer: str
    fpm: str
    lyot: str
    band: str
    telescope_offset: complex
    wfs_offset: complex
    apodizer_offset: complex
    lyot_offset: complex
    camera_offset: complex
    """Of the Lyot wheel's axis, to which the pupil viewer is fixed."""
    star_mas: complex
    """From the hole."""
    hole_mas: complex
    """From the middle of the IFS."""
