"""A faint, shifted copy of the whole image. It drags a graded mask's centre by its whole weight.

Beyond a hard edge it shows as a crescent. Where there is none, the pokes show it as a second peak
of their correlation with the pattern.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Point, as_point
from gpialignd.vision.registration.light import reduced
from gpialignd.vision.squares import brightest_peaks

LEAST_FRACTION = 0.005
_LEAST_SIGMAS = 5.5
_FURTHEST = 0.3
"""Of the image's width."""
_CELLS_ACROSS = 100
_MARGIN_CELLS = 3
_HARD_EDGE = 0.2
"""The light falls by this share of itself, or more, from one cell to the next."""
_LEAST_DARK_SHARE = 0.1
_LEAST_EXPLAINED = 0.6


@dataclass(frozen=True)
class Ghost:
    fraction: float
    """Of the image's brightness."""
    shift_px: Point

    def removed_from(self, image: Image) -> Image:
        """Subtracting takes out the ghost's own ghost too, so that is put back."""
        once = self.fraction * shifted(image, complex(*self.shift_px))
        return np.asarray(image - once + self.fraction * shifted(once, complex(*self.shift_px)))


@dataclass(frozen=True)
class GhostSearch:
    ghost: Ghost | None
    faintest: float
    """One that is a smaller fraction of the light would not have been seen."""


def shifted(image: Image, by: complex) -> Image:
    return np.asarray(ndimage.shift(np.nan_to_num(image), (by.imag, by.real), order=1))


def ghost_beyond_edges(light: Image) -> GhostSearch | None:
    """None if the light has no hard edge with darkness beyond it. Its peak must be about 1."""
    if not (cell_px := round(np.sqrt(np.count_nonzero(light > 0.1)) / _CELLS_ACROSS - 0.1)):
        return None  # So small an image would hide the crescent in its edge.
    cells = reduced(light, cell_px)[0]
    known, cells = np.isfinite(cells), np.nan_to_num(cells)
    smooth = ndimage.uniform_filter(cells, 3)
    nearby = ndimage.maximum_filter(smooth, _CELLS_ACROSS // 5)
    lit = smooth > np.maximum(0.3 * nearby, 0.12)
    outline = lit & ~ndimage.binary_erosion(lit, border_value=1)
    dark = known & ~ndimage.binary_dilation(lit, iterations=_MARGIN_CELLS)
    if not outline.any() or dark.sum() < _LEAST_DARK_SHARE * lit.sum():
        return None
    if np.median((np.hypot(*np.gradient(cells)) / np.maximum(nearby, 0.1))[outline]) < _HARD_EDGE:
        return None
    source = cells * ~dark
    # Diffraction and scatter also light the dark, but alike on every side.
    tails = [ndimage.gaussian_filter(source, width, truncate=3) for width in (1.5, 3, 7)]
    tails.append(np.ones_like(cells))
    residuals = np.zeros_like(cells)
    residuals[dark] = _regressed(cells[dark], [each[dark] for each in tails])[1]
    correlation = _Correlation(cells.shape)
    matched, power = correlation(residuals, source), correlation(dark.astype(np.float32), source**2)
    scores = matched / np.sqrt(np.maximum(power, 0.01 * power.max()))
    places, _ = brightest_peaks(scores * correlation.is_between(_MARGIN_CELLS + 1), 0.0, 1)
    if places.size == 0:
        return GhostSearch(None, LEAST_FRACTION)
    shift, fraction = complex(places[0]) - correlation.middle, 0.0
    for _ in range(3):
        copy = shifted(source - fraction * shifted(source, shift) * ~dark, shift)
        terms = [each[dark] for each in (*tails, copy, *np.gradient(copy))]
        (*_, fraction, down, across), left = _regressed(cells[dark], terms)
        if fraction < LEAST_FRACTION:
            break
        shift -= complex(*np.clip([across / fraction, down / fraction], -2, 2))
    noise_power = float(np.sum(np.diff(left) ** 2)) / 2
    power_left = float(left @ left)
    explained, unexplained = np.sum(residuals**2) - power_left, max(power_left - noise_power, 0)
    faintest = 2 * _LEAST_SIGMAS * np.sqrt(noise_power / left.size / (0.25 * power.max()))
    faintest = max(float(faintest), LEAST_FRACTION)
    is_crescent = abs(shift) > _MARGIN_CELLS + 1 and explained > _LEAST_EXPLAINED * (
        explained + unexplained
    )
    if is_crescent and fraction > faintest:
        return GhostSearch(Ghost(float(fraction), as_point(shift * cell_px)), faintest)
    return GhostSearch(None, faintest)


def second_peak(
    residuals: Image, clear: NDArray[np.bool_], code: Image, nearest: float
) -> tuple[complex | None, float]:
    """The shift, in cells, at which the image of the pattern's ``code`` shows in the residuals.

    With it comes the fraction of the faintest ghost that would have been seen. Only what is
    ``clear`` of the pokes is used, since one that is dead or weak matches any other.
    """
    correlation, seen = _Correlation(code.shape), residuals * clear
    matched, variance = correlation(seen, code), correlation(seen**2, code**2)
    scores = matched / np.sqrt(np.maximum(variance, 0.05 * variance.max()))
    # Neighbouring pixels err together, and more so at short range, where misfit is like the code.
    rings = (correlation.distances / (2 * nearest)).astype(np.intp)
    spread = np.bincount(rings.ravel(), np.abs(scores).ravel()) / np.bincount(rings.ravel())
    scores /= np.sqrt(np.pi / 2) * spread[rings] + 1e-9
    within = correlation.is_between(nearest)
    places, _ = brightest_peaks(scores * within, _LEAST_SIGMAS, 1)
    close = within & (correlation.distances < correlation.furthest / 2)
    fractions = matched[close] / correlation(clear.astype(np.float32), code**2)[close]
    faintest = _LEAST_SIGMAS * float(np.sqrt(np.pi / 2) * np.mean(np.abs(fractions)))
    return complex(places[0] - correlation.middle) if places.size else None, faintest


class _Correlation:
    """Of two images, at every shift that a ghost may have."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.furthest = _FURTHEST * max(shape)
        self._shape = [fft.next_fast_len(int(side + self.furthest) + 2, True) for side in shape]
        self.middle = complex(self._shape[1] // 2, self._shape[0] // 2)
        y, x = np.indices(self._shape, np.float32, sparse=True)
        self.distances = np.hypot(x - self.middle.real, y - self.middle.imag)

    def __call__(self, first: Image, second: Image) -> Image:
        product = fft.rfft2(first, self._shape) * fft.rfft2(second, self._shape).conj()
        return np.asarray(fft.fftshift(fft.irfft2(product, self._shape)))

    def is_between(self, nearest: float) -> NDArray[np.bool_]:
        return np.asarray((self.distances > nearest) & (self.distances < self.furthest))


def _regressed(values: Image, terms: list[Image]) -> tuple[Image, Image]:
    """The least-squares amount of each term, and what they leave."""
    columns = np.array(terms, float)
    amounts = np.linalg.lstsq(columns @ columns.T, columns @ values)[0]
    return amounts, values - amounts @ columns
