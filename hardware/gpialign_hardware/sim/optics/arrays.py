"""Single-precision arrays, and the grids they are sampled on."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float32]
Complex = NDArray[np.complex64]


def plane(xs: NDArray[np.float64], ys: NDArray[np.float64]) -> Complex:
    """The points x + iy, indexed ``[y, x]``."""
    return np.add(xs, 1j * ys[:, None], dtype=np.complex64)


def centered(count: int) -> NDArray[np.float64]:
    """Unit steps either side of zero."""
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def along(points: Complex, direction: complex) -> Real:
    """The dot product."""
    return np.add(points.real * direction.real, points.imag * direction.imag, dtype=np.float32)


def phasor(phase_rad: Real) -> Complex:
    """``exp(i phase)``, several times faster than numpy's complex exponential."""
    result = np.empty(phase_rad.shape, np.complex64)
    result.real, result.imag = np.cos(phase_rad), np.sin(phase_rad)
    return result


def intensity(field: Complex) -> Real:
    return np.add(np.square(field.real), np.square(field.imag), dtype=np.float32)
