"""The flaws that a bench can be given, each at a size drawn from its seed."""

from collections.abc import Iterable

import numpy as np

from gpialign_hardware.sim.chance import stream

SCIENCE_FLAWS = ("aberration", "amplitude_errors", "jitter", "smear")
"""Those that only the lab bench's science camera sees."""
FLAWS = (
    "fringes",
    "dust",
    "print_through",
    "ghost",
    "fibre",
    "polish",
    "seeing",
    "bright",
    "dim",
    "shake",
    "distortion",
    "far_defocus",
    "spatial_filter",
    "slant",
    "dead_actuators",
    "dm_nonlinearity",
    "wheel_seating",
    "backlash",
    "uneven_steps",
    "drift",
    "amplitude_speckles",
    "dark_hole",
    *SCIENCE_FLAWS,
)
CONTRADICTIONS = (("bright", "dim"), ("far_defocus", "spatial_filter"))
USUAL_FLAWS = ("fringes", "dust", "print_through")
_SIZES = (0.5, 1.2)


class Flaws:
    """Each has its own streams, so it is the same whichever others the bench has."""

    def __init__(self, seed: int, names: Iterable[str]) -> None:
        self._seed, self.names = seed, tuple(names)

    def __contains__(self, name: str) -> bool:
        assert name in FLAWS, name
        return name in self.names

    def stream(self, name: str, where: str = "") -> np.random.Generator:
        return stream(self._seed, f"flaw {name} {where}")

    def size(self, name: str, where: str = "") -> float:
        """As a multiple of the flaw's nominal size; 0 if the bench is free of it."""
        return self.stream(name, f"size {where}").uniform(*_SIZES) if name in self else 0.0
