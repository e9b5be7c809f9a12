"""The AO Shack-Hartmann, as its real-time computer reports it: intensity and phase maps."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import small_turn, turn
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.optics.arrays import Real, centered, plane
from gpialign_hardware.sim.optics.masks import INTERNAL_BEAM_RADIUS
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.scene import GpiScene
from gpialign_hardware.sim.sensors.sensor import Sensor, illumination, noisy, xy

_SIZE = 48
_MIDDLE = 23.5 + 23.5j
_PHASE_SAMPLES = 5
_VANE_SAMPLES = (1000, 5)
_PHOTONS = 8000
_FULL_WELL = 32000
_GAIN_ERROR = 0.02
_LEAST_LIT = 0.25
_PHASE_NOISE_UM = 0.5
"""At a signal-to-noise ratio of one."""


class ShackHartmann(Sensor[GpiScene]):
    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        self._mems, harsh = mems, build.harsh
        self._magnification = gpi.PUPIL_PITCHES * rng.uniform(0.995, 1.005) * small_turn(rng, 0.5)
        radii = plane(centered(_SIZE), centered(_SIZE)) / np.float32(gpi.PUPIL_PITCHES / 2)
        gains = rng.normal(1, _GAIN_ERROR, radii.shape)
        self._photons = _PHOTONS * illumination(rng, radii, harsh) * gains
        self._read_noise = 160 if harsh else 40
        steps = centered(_SIZE * _PHASE_SAMPLES) / _PHASE_SAMPLES
        self._points = plane(steps, steps) / np.complex64(self._magnification)
        # Integrating slopes piles their noise up at low spatial frequencies.
        frequency = np.hypot(fft.fftfreq(_SIZE)[:, None], fft.rfftfreq(_SIZE))
        self._noise_filter = 0.25 / np.clip(frequency, 1 / _SIZE, 0.25)

    def light(self, scene: GpiScene, checkpoint: Callable[[], None]) -> Real:
        diameter = abs(self._magnification)
        lit: Real
        if scene.source == "telescope":
            center = self._to_pixels(scene, scene.telescope_offset)
            hole = disc_coverage(center, diameter / 2 * gpi.OBSCURATION_M / gpi.TELESCOPE_M)
            lit = disc_coverage(center, diameter / 2) - hole - self._vane_coverage(center)
        else:
            lit = disc_coverage(self._to_pixels(scene, 0), diameter * INTERNAL_BEAM_RADIUS)
        fine_um = self._mems.wavefront_um(scene.dm, self._points + scene.wfs_offset)
        phase_um = fine_um.reshape(_SIZE, _PHASE_SAMPLES, _SIZE, _PHASE_SAMPLES).mean(axis=(1, 3))
        return np.array([np.maximum(lit, 0) * self._photons, phase_um], np.float32)

    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        rate, true_um = np.zeros((2, _SIZE, _SIZE), np.float32) if light is None else light
        photons = rate * dose
        measured = np.minimum(noisy(photons, self._read_noise, 1, rng), _FULL_WELL)
        lit = photons > max(_LEAST_LIT * _PHOTONS * dose, 3 * self._read_noise)
        phase_um = np.full(lit.shape, np.nan)
        if lit.any():
            noise = fft.irfft2(fft.rfft2(rng.standard_normal(lit.shape)) * self._noise_filter)
            usable = np.minimum(photons[lit], _FULL_WELL)
            sigma_um = _PHASE_NOISE_UM * np.sqrt(usable + self._read_noise**2) / usable
            phase_um[lit] = true_um[lit] + sigma_um * noise[lit]
            phase_um -= phase_um[lit].mean()
        return np.array([measured, phase_um], np.float32)

    def landmarks(self, scene: GpiScene) -> dict[str, Any]:
        return {
            "mems": xy(self._to_pixels(scene, 0)),
            "telescope": xy(self._to_pixels(scene, scene.telescope_offset)),
            "mems_rotation_deg": math.degrees(cmath.phase(self._magnification)),
        }

    def _to_pixels(self, scene: GpiScene, offset: complex) -> complex:
        return _MIDDLE + (offset - scene.wfs_offset) * self._magnification

    def _vane_coverage(self, center: complex) -> Real:
        """Each vane is cut into tiles, from the obscuration to the rim, which are then binned."""
        lengthwise, crosswise = (centered(count) / count for count in _VANE_SAMPLES)
        coverage = np.zeros(_SIZE * _SIZE)
        for angle_deg, width_m in zip(gpi.VANE_ANGLES_DEG, gpi.VANE_WIDTHS_M, strict=True):
            miss = (gpi.vane_vertex(angle_deg) / turn(angle_deg)).imag
            inner = math.sqrt((gpi.OBSCURATION_M / gpi.TELESCOPE_M / 2) ** 2 - miss**2)
            length, width = math.sqrt(0.25 - miss**2) - inner, width_m / gpi.TELESCOPE_M
            tiles = plane(inner + length * (lengthwise + 0.5), miss + width * crosswise).ravel()
            pixels = center + tiles * (turn(angle_deg) * self._magnification)
            x, y = np.rint(pixels.real).astype(int), np.rint(pixels.imag).astype(int)
            seen = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < _SIZE)
            tile_area = length * width * abs(self._magnification) ** 2 / tiles.size
            coverage += tile_area * np.bincount((y * _SIZE + x)[seen], minlength=coverage.size)
        return coverage.reshape(_SIZE, _SIZE)


def disc_coverage(center: complex, radius: float) -> Real:
    """The exact fraction of each subaperture that lies inside a circle."""
    corners = np.arange(_SIZE + 1) - 0.5
    x, y = (corners - center.real) / radius, (corners[:, None] - center.imag) / radius
    width, height = np.minimum(np.abs(x), 1), np.minimum(np.abs(y), 1)
    # The unit disc's area between its centre and each corner: a rectangle, then under the arc.
    knee = np.minimum(width, np.sqrt(1 - height**2))
    area = knee * height + _area_under_arc(width) - _area_under_arc(knee)
    signed = np.sign(x) * np.sign(y) * area * radius**2
    return np.asarray(np.diff(np.diff(signed, axis=0), axis=1))


def _area_under_arc(x: Real) -> Real:
    return np.asarray((x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2)
