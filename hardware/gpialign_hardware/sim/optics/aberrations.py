"""The static wavefront error of the coronagraph's path, which makes speckles and waffle spots."""

import numpy as np
from scipy import fft

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.optics.arrays import Complex, Real

_POWER_AT_10_CYCLES_UM2 = 2.0e-7
"""Per square cycle per pupil."""
_POWER_LAW = -1.7
_LOWEST_CYCLES = 3
_WAFFLE_UM = 0.006


def static_wavefront_um(
    rng: np.random.Generator, points: Complex, step: float, strength: float
) -> Real:
    """``points`` lie on a square grid, ``step`` pupil diameters apart."""
    samples = len(points)
    cycles = np.hypot(fft.fftfreq(samples, step)[:, None], fft.rfftfreq(samples, step))
    # The AO and calibration loops leave little of the lowest orders, and no tilt.
    corrected = np.minimum(cycles / _LOWEST_CYCLES, 1) ** 4
    power = _POWER_AT_10_CYCLES_UM2 * (np.maximum(cycles, _LOWEST_CYCLES) / 10) ** _POWER_LAW
    spectrum = fft.rfft2(rng.standard_normal(points.shape)) * np.sqrt(power * corrected) / step
    phase_rad = np.pi * gpi.PUPIL_PITCHES * points
    waffle_um = _WAFFLE_UM * np.sin(phase_rad.real) * np.sin(phase_rad.imag)
    return np.asarray(strength * (fft.irfft2(spectrum) + waffle_um), np.float32)
