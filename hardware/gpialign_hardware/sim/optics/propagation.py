"""Fourier optics: defocus, the far field, and the hole in the focal plane mask."""

import numpy as np
from scipy import fft

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.optics.arrays import Complex, Real, centered, phasor, plane
from gpialign_hardware.sim.optics.masks import edge

_HOLE_SAMPLES = 40
_HOLE_RADIUS_SAMPLES = 18


def fresnel_transfer(samples: int, wavelength_times_distance: float) -> Complex:
    """The transfer function of a defocus, given as λz in square samples."""
    frequency = fft.fftfreq(samples).astype(np.float32)
    return phasor(-np.pi * wavelength_times_distance * (frequency**2 + frequency[:, None] ** 2))


def pinhole_transfer(samples: int, cycles_per_sample: float) -> Complex:
    """The transfer function of a relay that is in focus, with a round hole at its focal plane."""
    frequency = fft.fftfreq(samples)
    inside = cycles_per_sample - np.hypot(frequency, frequency[:, None])
    return edge(inside, 0.5 / samples).astype(np.complex64)


def defocus(field: Complex, transfer: Complex) -> Complex:
    return np.asarray(fft.ifft2(fft.fft2(field) * transfer, overwrite_x=True), np.complex64)


def far_field(field: Complex, step: float, angles: Real, axis: complex) -> Complex:
    """The image of a pupil sampled every ``step`` diameters.

    The image is sampled at ``angles`` in x and y, and is centred on ``axis``; both are in λ/D.
    """
    across, down = _kernels(len(field), step, angles, axis)
    return np.asarray(down @ field @ across.T * step**2, np.complex64)


def occult(
    field: Complex, step: float, fpm: str, star_mas: complex, wavelength_um: float
) -> Complex:
    """The next pupil, less the light that fell through the hole (Babinet's principle)."""
    if fpm not in gpi.HOLE_DIAMETERS_MAS:
        return field
    resolution_mas = gpi.lambda_over_d_mas(wavelength_um)
    angle_step = gpi.HOLE_DIAMETERS_MAS[fpm] / 2 / resolution_mas / _HOLE_RADIUS_SAMPLES
    samples = centered(_HOLE_SAMPLES)
    hole = edge(_HOLE_RADIUS_SAMPLES - np.abs(plane(samples, samples)), 0.4)
    across, down = _kernels(len(field), step, samples * angle_step, star_mas / resolution_mas)
    lost = down @ field @ across.T * hole * (step * angle_step) ** 2
    return np.asarray(field - down.conj().T @ lost @ across.conj(), np.complex64)


def _kernels(samples: int, step: float, angles: Real, axis: complex) -> tuple[Complex, Complex]:
    """The matrices of a discrete Fourier transform in x and in y."""
    phase_per_angle = (-2 * np.pi * step * centered(samples)).astype(np.float32)
    across, down = (
        phasor(np.outer((angles - center).astype(np.float32), phase_per_angle))
        for center in (axis.real, axis.imag)
    )
    return across, down
