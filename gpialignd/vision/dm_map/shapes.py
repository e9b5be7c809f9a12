"""The shapes that a poke's image is made of: a core and rings, whose sum can be any round
shape, and two that make it oval, as a slanted mirror does.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from gpialignd.vision.cleaning import Image
from gpialignd.vision.registration.templates import Templates

_RADII = np.arange(7) * 0.42
_THICKNESS = 0.27
_STEP = 0.2
_SURFACE_WIDTHS = (0.52, 0.75)
"""Influence functions lie between these. All four are in pokes' widths."""


def ring_templates(heights: Image, poke_width: int) -> Templates:
    margin = (_RADII[-1] + 4 * _THICKNESS) * poke_width
    core = Templates.blurring(heights, [_THICKNESS * poke_width], _STEP * poke_width, margin)
    rows, columns = core.images.shape[1:]
    size = fft.next_fast_len(max(rows, columns), real=True)
    rings = fft.irfft2(fft.rfft2(core.images[0], (size, size)) * _ring_spectra(size), (size, size))
    return core.with_more(list(rings[:, :rows, :columns]))


def surface_templates(heights: Image, poke_width: int) -> Templates:
    return Templates.blurring(
        heights, [each * poke_width for each in _SURFACE_WIDTHS], poke_width / 4
    )


@lru_cache(maxsize=4)
def _ring_spectra(size: int) -> Image:
    cycles = fft.rfftfreq(size, _STEP) + 1j * fft.fftfreq(size, _STEP)[:, None]
    rings = special.j0(2 * np.pi * _RADII[1:, None, None] * abs(cycles))
    oval = cycles**2 * np.exp(
        -2 * np.pi**2 * (_SURFACE_WIDTHS[0] ** 2 - _THICKNESS**2) * abs(cycles) ** 2
    )
    return np.array([*rings, 10 * oval.real, 10 * oval.imag], np.float32)
