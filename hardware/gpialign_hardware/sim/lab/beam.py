"""The lab bench's beam, which both of its cameras see."""

import numpy as np

from gpialign_hardware.sim.chance import stream, turn
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.lab.masks import MASKS, obscuration
from gpialign_hardware.sim.lab.scene import Placement
from gpialign_hardware.sim.optics.arrays import Complex, Real
from gpialign_hardware.sim.optics.masks import edge

_RADII = (0.5, 0.54)


class Beam:
    def __init__(self, build: Build) -> None:
        rng = stream(build.seed, "lab beam")
        self.radius = rng.uniform(*_RADII)
        self.focal_mask = build.focal_mask or "vortex"
        self.focal_mask_turn_deg = rng.uniform(0, 90)
        self._is_obscured = build.obscured

    def amplitude(self, points: Complex, blur: float, apodizer: Placement) -> Real:
        """Before the focal plane, at points in pupil diameters from the DM's pupil centre."""
        amplitude = edge(self.radius - np.abs(points), blur) * placed(apodizer, points, blur)
        return amplitude * obscuration(points, blur) if self._is_obscured else amplitude


def placed(placement: Placement, points: Complex, blur: float) -> Real:
    if not placement.is_in:
        return np.ones(points.shape, np.float32)
    on_mask = (points - placement.offset) * np.complex64(turn(-placement.rotation_deg))
    return MASKS[placement.mask].draw(on_mask, blur)
