"""Single-precision arrays, and the grids they are sampled on."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complex64]


def plane(xs: Real, ys: Real) -> Complex:
    """The points x + iy, indexed ``[y, x]``."""
    return np.asarray(xs + 1j * ys[:, None], np.complex64)


def centered(count: int) -> Real:
    """Unit steps either side of zero."""
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def along(points: Complex, direction: complex) -> Real:
    """The dot product."""
    return points.real * direction.real + points.imag * direction.imag


def phasor(phase_rad: Real) -> Complex:
    """``exp(i phase)``, several times faster than numpy's complex exponential."""
    result = np.empty(phase_rad.shape, np.complex64)
    result.real, result.imag = np.cos(phase_rad), np.sin(phase_rad)
    return result


def intensity(field: Complex) -> Real:
    return field.real**2 + field.imag**2


def window_on(
    shape: tuple[int, int], center: complex, side: int
) -> tuple[complex, tuple[slice, ...], tuple[slice, ...]]:
    """A square of whole pixels: its first pixel, and what it shares with a frame, in each."""
    top, left = (round(middle - (side - 1) / 2) for middle in (center.imag, center.real))
    in_frame, in_window = [], []
    for start, size in zip((top, left), shape, strict=True):
        in_frame.append(slice(*np.clip([start, start + side], 0, size)))
        in_window.append(slice(*np.clip([-start, size - start], 0, side)))
    return complex(left, top), tuple(in_frame), tuple(in_window)


def shifted(image: NDArray[Any], by: complex, beyond: Literal["edge", "wrap"]) -> NDArray[Any]:
    """Cubic convolution, which moves a centroid exactly. It is ten times faster than a spline."""
    for distance in (by.imag, by.real):
        whole = math.floor(-distance)
        t, margin = -distance - whole, abs(whole) + 2
        weights = (
            -t * (1 - t) ** 2 / 2,
            1 - t**2 * (5 - 3 * t) / 2,
            t * (1 + 4 * t - 3 * t**2) / 2,
            -(t**2) * (1 - t) / 2,
        )
        padded = np.pad(image, ((margin, margin), (0, 0)), beyond)[margin + whole - 1 :]
        total = weights[0] * padded[: len(image)]
        for tap in (1, 2, 3):
            total += weights[tap] * padded[tap : tap + len(image)]
        image = total.T
    return image
