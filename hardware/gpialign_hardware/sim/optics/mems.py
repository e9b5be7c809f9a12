"""The surface that a MEMS mirror really takes."""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import stream, vector
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.optics.arrays import Complex, Real
from gpialign_hardware.sim.specs import MirrorSpec

_SAMPLES_PER_PITCH = 8
_GAIN_ERROR = 0.03
_FLAT_ERROR_UM = 0.001
_DEAD_OFFSET_UM = 0.03
_SLANTS_DEG = (40, 50)
_PRINT_THROUGH_UM = 0.012
_UNLISTED_DEAD = 6
_UNLISTED_OFFSET_UM = 0.08
_USUAL_POKE_RADIUS = 0.275
"""In pupil diameters."""
_PUSH_EXCESS = 0.3
_CROSSTALK = 0.3
_NONLINEAR_UM = 0.3
"""The stroke at which the two effects above level off."""
_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


class Mems:
    def __init__(self, seed: int, spec: MirrorSpec, flaws: Flaws) -> None:
        self._spec = spec
        self._obliquity, self.pupil_pitches = _slant(spec, flaws)
        self._print_through_um = flaws.size("print_through") * _PRINT_THROUGH_UM
        self._nonlinearity = flaws.size("dm_nonlinearity")
        rng = stream(seed, "mems")
        self._gains = rng.normal(1, _GAIN_ERROR, spec.shape)
        self._rest_um = rng.normal(0, _FLAT_ERROR_UM, spec.shape)
        for x, y in spec.dead_actuators:
            self._gains[y, x] = 0
            self._rest_um[y, x] = rng.uniform(-_DEAD_OFFSET_UM, _DEAD_OFFSET_UM)
        self.unlisted_dead = self._kill_actuators(flaws) if "dead_actuators" in flaws else []
        samples = np.arange(spec.actuators * _SAMPLES_PER_PITCH) / _SAMPLES_PER_PITCH
        pitches = np.abs(samples[:, None] - np.arange(spec.actuators))
        # Cut off, as subnormal numbers would slow the products down.
        gaussian = np.where(pitches < 3, gpi.ACTUATOR_COUPLING ** np.minimum(pitches, 3) ** 2, 0)
        self._influence = gaussian.astype(np.float32)
        self._surface_um = lru_cache(maxsize=4)(self._compute_surface_um)

    def wavefront_um(self, command: bytes, points: Complex) -> Real:
        """The reflected wavefront at points given in pupil diameters from the pupil's centre."""
        x, y = self._to_actuators(points)
        at = [y * _SAMPLES_PER_PITCH, x * _SAMPLES_PER_PITCH]
        return 2 * self._obliquity * ndimage.map_coordinates(self._surface_um(command), at, order=1)

    def print_through_um(self, points: Complex) -> Real:
        """The wavefront that the actuators' posts leave in the face sheet, whatever the command."""
        x, y = (np.cos(math.tau * each) for each in self._to_actuators(points))
        return np.asarray(2 * self._obliquity * self._print_through_um * (x + y + x * y / 2))

    def _to_actuators(self, points: Complex) -> tuple[Real, Real]:
        (across, down), (x, y) = self.pupil_pitches, self._spec.pupil_center
        return points.real * across + x, points.imag * down + y

    def _kill_actuators(self, flaws: Flaws) -> list[tuple[int, int]]:
        """The first lies on or beside one of the four pokes of a default configuration."""
        rng, count = flaws.stream("dead_actuators"), flaws.size("dead_actuators") * _UNLISTED_DEAD
        points = [math.sqrt(rng.uniform()) * vector(rng, 0.47, 0.47) for _ in range(round(count))]
        xs, ys = self._to_actuators(np.array(points, np.complex64))
        arm = _USUAL_POKE_RADIUS * self._spec.pupil_diameter_actuators * 1j ** int(rng.integers(4))
        beside = complex(*self._spec.pupil_center) + arm + vector(rng, 0.5, 1)
        xs[0], ys[0] = beside.real, beside.imag
        dead = [(round(float(x)), round(float(y))) for x, y in zip(xs, ys, strict=True)]
        for x, y in dead:
            self._gains[y, x] = 0
            self._rest_um[y, x] = rng.uniform(-_UNLISTED_OFFSET_UM, _UNLISTED_OFFSET_UM)
        return dead

    def _compute_surface_um(self, command: bytes) -> Real:
        strokes_um = np.frombuffer(command).reshape(self._gains.shape).copy()
        if self._spec.coupled_actuators:
            xs, ys = np.transpose(self._spec.coupled_actuators)
            strokes_um[ys, xs] = strokes_um[ys, xs].mean()
        if self._nonlinearity:
            # A push goes further than a pull, and a stretched face sheet holds an actuator back.
            load = np.tanh(strokes_um / _NONLINEAR_UM)
            stretch = np.abs(load - ndimage.correlate(load, _NEIGHBOURS)) / 2
            strokes_um *= 1 + self._nonlinearity * (_PUSH_EXCESS * load - _CROSSTALK * stretch)
        heights_um = (strokes_um * self._gains + self._rest_um).astype(np.float32)
        return np.asarray(self._influence @ heights_um @ self._influence.T, np.float32)


def _slant(spec: MirrorSpec, flaws: Flaws) -> tuple[float, tuple[float, float]]:
    """The cosine of the angle of incidence, and the actuators across the pupil in x and in y."""
    most = spec.pupil_diameter_actuators
    if "slant" not in flaws:
        return 1.0, (most, most)
    rng = flaws.stream("slant")
    cosine = math.cos(math.radians(rng.uniform(*_SLANTS_DEG)))
    return cosine, ((most, most * cosine) if rng.random() < 0.5 else (most * cosine, most))
