"""Focal-plane masks, each as the convolution that it makes of the pupil's field."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from gpialign_hardware.sim.chance import turn
from gpialign_hardware.sim.optics.arrays import Complex, centered, plane
from gpialign_hardware.sim.optics.masks import edge

_SPOT_RADIUS_LOD = 3.0
_FINE_SAMPLES = 1024


def _spot(angles: Complex, blur: float) -> Complex:
    return edge(np.abs(angles) - _SPOT_RADIUS_LOD, blur).astype(np.complex64)


def _vortex(angles: Complex, blur: float) -> Complex:
    return np.asarray(angles / angles.conj(), np.complex64)


def _four_quadrant(angles: Complex, blur: float) -> Complex:
    across, down = (2 * edge(each, blur) - 1 for each in (angles.real, angles.imag))
    return np.asarray(across * down, np.complex64)


FOCAL_MASKS: dict[str, Callable[[Complex, float], Complex]] = {
    "spot": _spot,
    "vortex": _vortex,
    "four_quadrant": _four_quadrant,
}
"""Each gives its transmission at angles in λ/D, with edges that are smooth over a blur."""


def through_focal_mask(
    field: Complex, step: float, kind: str, turn_deg: float, wavelength_ratio: float = 1.0
) -> Complex:
    """The next pupil. ``field`` is sampled every ``step`` diameters, and is tilted already."""
    transfer = _transfer(len(field), step, kind, turn_deg, wavelength_ratio)
    result = fft.ifft2(fft.fft2(field, transfer.shape) * transfer, overwrite_x=True)
    return np.asarray(result[: len(field), : len(field)], np.complex64)


@lru_cache(maxsize=8)
def _transfer(samples: int, step: float, kind: str, turn_deg: float, ratio: float) -> Complex:
    """A vortex throws light far outside the pupil, so the kernel is made on a much wider grid."""
    angle_step = ratio / (_FINE_SAMPLES * step)
    steps = centered(_FINE_SAMPLES) * angle_step
    mask = FOCAL_MASKS[kind](plane(steps, steps) * np.complex64(turn(-turn_deg)), angle_step / 2)
    side = fft.next_fast_len(2 * samples)
    lags = np.rint(fft.fftfreq(side, 1 / side)).astype(int)
    centring = np.exp(-1j * np.pi * lags * (_FINE_SAMPLES - 1) / _FINE_SAMPLES)
    kernel = fft.ifft2(mask)[np.ix_(lags, lags)] * np.outer(centring, centring)
    return np.asarray(fft.fft2(kernel), np.complex64)
