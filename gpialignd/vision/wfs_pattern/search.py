"""The cross-correlation of a poked pattern with its phase (Savransky et al. 2013, section 1)."""

import numpy as np
from scipy import fft, ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.separable_fit import polynomial_terms, solve_linear

_FEWEST_LIT = 60
_LEAST_CORRELATION = 0.45
_LEAST_CHANCE_SIGMAS = 8.0


def correlation_peak(change: Image, commands: Image) -> complex:
    """The shift, to half a subaperture, at which the commands best match, in either sign."""
    lit = np.isfinite(change)
    if lit.sum() < _FEWEST_LIT:
        raise NotFound("too few subapertures are lit in both phase maps")
    drift = drift_terms(lit)
    detail = np.zeros(change.shape)
    detail[lit] = change[lit] - drift @ solve_linear(drift, change[lit], np.ones(len(drift)))
    # High-pass both, as a reconstructed phase is noisiest at low frequencies.
    expected = ndimage.gaussian_filter(commands, 0.6)
    detail, expected = (each - ndimage.gaussian_filter(each, 2) for each in (detail, expected))
    limit = np.percentile(abs(detail[lit]), 99)
    detail = np.clip(detail * lit, -limit, limit)

    padded = tuple(2 * length for length in change.shape)
    product = fft.fftshift(fft.fft2(detail, padded) * fft.fft2(expected, padded).conj())
    finer = fft.ifftshift(np.pad(product, [(length, length) for length in change.shape]))
    correlation = abs(4 * fft.ifft2(finer).real)
    least = max(_LEAST_CORRELATION, min(_LEAST_CHANCE_SIGMAS / np.sqrt(lit.sum()), 0.8))
    if not correlation.max() > least * np.linalg.norm(detail) * np.linalg.norm(expected):
        raise NotFound("the pattern does not show in the change of phase")
    peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    down, across = ((peak + padded) % correlation.shape - padded) / 2
    return complex(across, down)


def drift_terms(used: np.ndarray) -> Image:
    """Piston, tilt and the next few shapes, which may change between the two maps."""
    rows, columns = np.nonzero(used)
    return polynomial_terms(columns / used.shape[1] - 0.5, rows / used.shape[0] - 0.5, 3)
