"""Interference fringes, as plane waves in the lighting. Lengths are in radii of the ring."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions

FRINGE_VARIANCES = np.array([0.15, 0.15, 1.0, 1.0]) ** 2
"""Of a wave's two amplitudes, and of one step in its two wavenumbers."""
_LEAST_DEPTH = 0.008
_LEAST_SNR = 6.0
_LEAST_WAVENUMBER = 2.0


@dataclass(frozen=True)
class Fringe:
    """The light is multiplied by ``1 + real(amplitude * exp(i * wavevector . position))``."""

    amplitude: complex
    wavevector: complex

    def linearised(self, x: Image, y: Image) -> tuple[Image, Image]:
        """The factor, and the derivatives of its logarithm by the parameters of ``moved``."""
        phase = self.wavevector.real * x + self.wavevector.imag * y
        cosine, sine = np.cos(phase), np.sin(phase)
        factor = np.maximum(1 + self.amplitude.real * cosine - self.amplitude.imag * sine, 0.1)
        slope = -self.amplitude.real * sine - self.amplitude.imag * cosine
        return factor, np.array([cosine, -sine, slope * x, slope * y]) / factor

    def moved(self, step: Image) -> "Fringe":
        """Only as far as the derivatives hold, and never so long as to be a mere gradient."""
        turn = complex(*step[2:])
        share = 1 / max(1.0, abs(turn))
        wavevector = self.wavevector + share * turn
        wavevector *= max(1.0, _LEAST_WAVENUMBER / (abs(wavevector) + 1e-9))
        return Fringe(self.amplitude + share * complex(*step[:2]), wavevector)


def strongest_fringe(
    places: Positions, pitch: float, residuals: Image, sensitivities: Image
) -> Fringe | None:
    """The highest peak of the periodogram, if it is clear.

    ``places`` lie on a square grid. Both other arrays are in sigmas: the residuals, and their
    change if the light doubled.
    """
    corner = complex(places.real.min(), places.imag.min())
    steps = np.round((places - corner) / pitch)
    columns, rows = steps.real.astype(int), steps.imag.astype(int)
    size = fft.next_fast_len(2 * int(max(rows.max(), columns.max()) + 1), real=True)
    grid = np.zeros((size, size), np.float32)
    grid[rows, columns] = residuals * sensitivities
    weight = max(float(sensitivities @ sensitivities) / 2, 1e-9)
    amplitudes = fft.rfft2(grid) / weight
    row, column = np.unravel_index(np.abs(amplitudes).argmax(), amplitudes.shape)
    if abs(amplitudes[row, column]) < max(_LEAST_DEPTH, _LEAST_SNR / np.sqrt(weight)):
        return None
    wavevector = 2 * np.pi / pitch * complex(column / size, fft.fftfreq(size)[row])
    turn = np.exp(-1j * (wavevector * corner.conjugate()).real)
    return Fringe(complex(amplitudes[row, column] * turn), wavevector)
