"""The surface that the MEMS mirror really takes."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import stream
from gpialign_hardware.sim.optics.arrays import Complex, Real

_SAMPLES_PER_PITCH = 8
_GAIN_ERROR = 0.03
_FLAT_ERROR_UM = 0.001
_DEAD_OFFSET_UM = 0.03


class Mems:
    def __init__(self, seed: int) -> None:
        rng = stream(seed, "mems")
        shape = (gpi.ACTUATORS, gpi.ACTUATORS)
        self._gains = rng.normal(1, _GAIN_ERROR, shape)
        self._rest_um = rng.normal(0, _FLAT_ERROR_UM, shape)
        for x, y in gpi.DEAD_ACTUATORS:
            self._gains[y, x] = 0
            self._rest_um[y, x] = rng.uniform(-_DEAD_OFFSET_UM, _DEAD_OFFSET_UM)
        samples = np.arange(gpi.ACTUATORS * _SAMPLES_PER_PITCH) / _SAMPLES_PER_PITCH
        pitches = np.abs(samples[:, None] - np.arange(gpi.ACTUATORS))
        # Cut off, as subnormal numbers would slow the products down.
        gaussian = np.where(pitches < 3, gpi.ACTUATOR_COUPLING ** np.minimum(pitches, 3) ** 2, 0)
        self._influence = gaussian.astype(np.float32)
        self._surface_um = lru_cache(maxsize=3)(self._compute_surface_um)

    def wavefront_um(self, command: bytes, points: Complex) -> Real:
        """The reflected wavefront at points given in pupil diameters from the pupil's centre."""
        at = (points * gpi.PUPIL_PITCHES + gpi.PUPIL_CENTER_ACTUATOR) * _SAMPLES_PER_PITCH
        surface_um = ndimage.map_coordinates(self._surface_um(command), [at.imag, at.real], order=1)
        return 2 * surface_um

    def _compute_surface_um(self, command: bytes) -> Real:
        strokes_um = np.frombuffer(command).reshape(self._gains.shape).copy()
        xs, ys = np.transpose(gpi.COUPLED_ACTUATORS)
        strokes_um[ys, xs] = strokes_um[ys, xs].mean()
        heights_um = (strokes_um * self._gains + self._rest_um).astype(np.float32)
        return np.asarray(self._influence @ heights_um @ self._influence.T, np.float32)
