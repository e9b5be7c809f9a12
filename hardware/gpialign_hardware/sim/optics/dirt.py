"""What spoils an even beam. ``points`` are in pupil diameters."""

import math

import numpy as np

from gpialign_hardware.sim.chance import vector
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.optics.arrays import Complex, Real, along, intensity, phasor
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.screens import power_law_screen

_FRINGE_CONTRAST = 0.10
_FRINGE_PERIODS = (0.15, 0.6)
_FINE_FRINGE_CONTRAST = 0.07
_FINE_FRINGE_PERIODS = (0.05, 0.12)
_MOST_FRINGE_CURVATURE = 0.6
"""One over the radius of the fringes' arcs."""
_SPECKS = (5, 8)
_SPECK_CONTRAST = 0.35
_SPECK_RADII = (0.012, 0.035)
_HAZE_RMS = 0.1
_HAZE_POWER_LAW = -3
_FIBRE_RIM_INTENSITY = 1 / 3
_FIBRE_DECENTER = (0.05, 0.15)
_POLISH_RMS_UM = 0.04
_POLISH_POWER_LAW = -2.5


def blemishes(flaws: Flaws, place: str, points: Complex) -> Real:
    """The intensity that fringes and dust leave. The beam and each camera have their own."""
    light = np.ones(points.shape, np.float32)
    if "fringes" in flaws:
        rng, size = flaws.stream("fringes", place), flaws.size("fringes", place)
        light *= _fringes(rng, points, size * _FRINGE_CONTRAST, _FRINGE_PERIODS)
        light *= _fringes(rng, points, size * _FINE_FRINGE_CONTRAST, _FINE_FRINGE_PERIODS)
    if "dust" in flaws:
        rng = flaws.stream("dust", place)
        for speck in range(rng.integers(*_SPECKS)):
            _add_speck(light, rng, points, flaws.size("dust", f"{place} {speck}") * _SPECK_CONTRAST)
    return light


def flawed_beam(
    flaws: Flaws, mems: Mems, points: Complex, step: float, wavelength_um: float
) -> Complex:
    """The field that leaves a flat DM, on a square grid whose samples are ``step`` apart."""
    light = blemishes(flaws, "beam", points)
    if "dust" in flaws:
        # Specks far from focus overlap, and mottle the whole beam.
        haze = power_law_screen(flaws.stream("dust", "haze"), len(points), step, _HAZE_POWER_LAW)
        light *= np.exp(flaws.size("dust", "haze") * _HAZE_RMS * haze)
    if "fibre" in flaws:
        from_peak = points - vector(flaws.stream("fibre"), *_FIBRE_DECENTER)
        light *= _FIBRE_RIM_INTENSITY ** (4 * flaws.size("fibre") * intensity(from_peak))
    wavefront_um = mems.print_through_um(points)
    if "polish" in flaws:
        screen = power_law_screen(flaws.stream("polish"), len(points), step, _POLISH_POWER_LAW)
        wavefront_um += flaws.size("polish") * _POLISH_RMS_UM * screen
    field = phasor(wavefront_um * (math.tau / wavelength_um))
    field *= np.sqrt(light)
    return field


def _fringes(
    rng: np.random.Generator, points: Complex, contrast: float, periods: tuple[float, float]
) -> Real:
    """Two faces of a window interfere. Neither is quite flat, so the fringes curve."""
    period = vector(rng, *periods)
    path = along(points, period / abs(period))
    path += rng.uniform(-1, 1) * _MOST_FRINGE_CURVATURE / 2 * intensity(points)
    return 1 + contrast * np.cos(path * (math.tau / abs(period)) + rng.uniform(0, math.tau))


def _add_speck(light: Real, rng: np.random.Generator, points: Complex, contrast: float) -> None:
    """A speck out of focus casts Fresnel rings, which crowd and fade outward."""
    center = math.sqrt(rng.uniform(0, 1)) * vector(rng, 0.5, 0.5)
    zones = intensity(points - center) / rng.uniform(*_SPECK_RADII) ** 2
    near = zones < 12
    rings = np.sin(np.pi * zones[near] + rng.uniform(0, np.pi))
    light[near] *= 1 - contrast * rings * np.exp(-zones[near] / 2.5)
