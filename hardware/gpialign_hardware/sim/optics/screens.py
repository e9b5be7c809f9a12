"""Random, smooth patterns, such as a polished surface or a layer of air."""

import numpy as np
from scipy import fft

from gpialign_hardware.sim.optics.arrays import Real

_KNEE_CYCLES = 3


def power_law_screen(rng: np.random.Generator, samples: int, step: float, power: float) -> Real:
    """A periodic square of unit rms, sampled every ``step`` pupil diameters."""
    cycles = np.hypot(fft.fftfreq(samples, step)[:, None], fft.rfftfreq(samples, step))
    weights = np.maximum(cycles, _KNEE_CYCLES) ** (power / 2) * (cycles > 0)
    screen = fft.irfft2(fft.rfft2(rng.standard_normal((samples, samples))) * weights)
    return np.asarray(screen / screen.std(), np.float32)
