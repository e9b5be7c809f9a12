"""The shapes that a poke's image is made of: a core and rings, whose sum can be any round
shape, and two that make it oval, as a slanted mirror does.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from gpialignd.vision.cleaning import Image
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.warp import Linear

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


class SpatialFilter:
    """In focus, pokes show only by the light that they scatter past a stop, whatever their sign."""

    def __init__(self, heights: Image, like: Templates, to_frame: Linear) -> None:
        """The images are sampled ``like`` those templates."""
        self._rows, self._columns = like.images.shape[1:]
        y, x = np.ogrid[: self._rows, : self._columns]
        places = (like.corner + like.step * (x + 1j * y)).astype(np.complex64)
        phase = Templates.blurring(heights, _SURFACE_WIDTHS[:1], 0.15).sample(
            places.ravel(), np.ones(1)
        )[0]
        self._size = (fft.next_fast_len(max(places.shape), real=True),) * 2
        self._spectra = fft.rfft2(np.array([phase, phase**2]).reshape(2, *places.shape), self._size)
        waves = (
            fft.rfftfreq(self._size[0], like.step)
            + 1j * fft.fftfreq(self._size[0], like.step)[:, None]
        )
        # The stop is round as the camera sees it, and so not on a slanted DM.
        back = to_frame.inverse()
        self._cycles = (
            np.abs(Linear(back.direct.conjugate(), back.reflected)(waves)) * to_frame.mean_scale
        )

    def at(self, cutoff: float) -> Image:
        """The change of the light, and one of its two parts. ``cutoff`` is in cycles a pitch."""
        passed = np.clip((cutoff - self._cycles) * 50 + 0.5, 0, 1).astype(np.float32)
        phase, square = fft.irfft2(self._spectra * passed, self._size)[
            :, : self._rows, : self._columns
        ]
        return np.array([phase**2 - square, phase**2])


@lru_cache(maxsize=4)
def _ring_spectra(size: int) -> Image:
    cycles = fft.rfftfreq(size, _STEP) + 1j * fft.fftfreq(size, _STEP)[:, None]
    rings = special.j0(2 * np.pi * _RADII[1:, None, None] * abs(cycles))
    oval = cycles**2 * np.exp(
        -2 * np.pi**2 * (_SURFACE_WIDTHS[0] ** 2 - _THICKNESS**2) * abs(cycles) ** 2
    )
    return np.array([*rings, 10 * oval.real, 10 * oval.imag], np.float32)
