"""The static errors of the coronagraph's path, which make speckles and waffle spots."""

import math

import numpy as np
from scipy import fft

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import vector
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.optics.arrays import Complex, Real, along, plane
from gpialign_hardware.sim.optics.screens import power_law_screen

_POWER_AT_10_CYCLES_UM2 = 2.0e-7
"""Per square cycle per pupil."""
_POWER_LAW = -1.7
_LOWEST_CYCLES = 3
_WAFFLE_UM = 0.006
_AMPLITUDE_RMS = 0.1
_DARK_HOLE_CYCLES = (2, gpi.PUPIL_PITCHES / 2)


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


def amplitude_errors(flaws: Flaws, samples: int, step: float) -> Real:
    """As a share of the field. A dark hole has them too: without them it would have two sides."""
    size = flaws.size("amplitude_speckles") or flaws.size("dark_hole")
    if not size:
        return np.zeros((samples, samples), np.float32)
    screen = power_law_screen(flaws.stream("amplitude_speckles"), samples, step, _POWER_LAW)
    return size * _AMPLITUDE_RMS * screen


def dark_hole_um(flaws: Flaws, amplitude: Real, wavefront_um: Real, step: float) -> Real:
    """The wavefront that cancels the H band's speckles on one side, and adds to the other's."""
    rad_per_um = math.tau / gpi.MODES["H"].wavelength_um
    frequencies = fft.fftfreq(len(amplitude), step)
    cycles, (inner, outer) = plane(frequencies, frequencies), _DARK_HOLE_CYCLES
    side = vector(flaws.stream("dark_hole"), 1, 1)
    hole = (along(cycles, side) > inner) & (np.abs(cycles) < outer)
    speckles = fft.fft2(amplitude + 1j * rad_per_um * wavefront_um)
    return np.asarray(2 * fft.ifft2(1j * speckles * hole).real / rad_per_um, np.float32)
