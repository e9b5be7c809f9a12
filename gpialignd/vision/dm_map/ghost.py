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
_NEAR_RINGS = 2
_CELLS_ACROSS = 100
_MARGIN_CELLS = 3
_HARD_EDGE = 0.2
"""The light falls by this share of itself, or more, from one cell to the next."""
_FAINTEST_WING = 0.07
_CHANCE_POWER = 25
"""What the best of many ghosts explains of pure noise, in variances of one cell."""
_LEAST_DARK_SHARE = 0.1
_LEAST_EXPLAINED = 0.6


@dataclass(frozen=True)
class Ghost:
    fraction: float
    """Of the image's brightness."""
    shift_px: Point
    blur_px: float = 0.0
    """A Gaussian sigma."""

    def removed_from(self, image: Image) -> Image:
        """Subtracting takes out the ghost's own ghost too, so that is put back."""
        once = self.made_from(image)
        return np.asarray(image - once + self.made_from(once))

    def made_from(self, image: Image) -> Image:
        copy = self.fraction * shifted(image, complex(*self.shift_px))
        return ndimage.gaussian_filter(copy, self.blur_px, truncate=3) if self.blur_px else copy


@dataclass(frozen=True)
class GhostSearch:
    ghost: Ghost | None
    faintest: float
    """One that is a smaller fraction of the light would not have been seen."""
    suspect_px: float = 0.0
    """If the stray light on one side is a ghost after all, how far it drags the light's centre."""


NOT_SOUGHT = GhostSearch(None, faintest=1.0)


def shifted(image: Image, by: complex) -> Image:
    return np.asarray(ndimage.shift(np.nan_to_num(image), (by.imag, by.real), order=1))


def ghost_in_the_dark(light: Image) -> GhostSearch:
    """From the light that spills beside the image, whose peak must be about 1.

    Only beyond a hard edge is that sure to be a ghost, and only there is a faint one ruled out.
    """
    if not (cell_px := round(np.sqrt(np.count_nonzero(light > 0.1)) / _CELLS_ACROSS)):
        return NOT_SOUGHT  # So small an image would hide the crescent in its edge.
    cells = reduced(light, cell_px)[0]
    known, cells = np.isfinite(cells), np.nan_to_num(cells)
    lit, is_hard = _lit(cells)
    dark = known & ~ndimage.binary_dilation(lit, iterations=_MARGIN_CELLS)
    if dark.sum() < _LEAST_DARK_SHARE * lit.sum():
        return NOT_SOUGHT
    ghost, share, faintest = _crescent(cells, dark)
    faintest = max(faintest, LEAST_FRACTION)
    shift = complex(*ghost.shift_px)
    is_clear = share > _LEAST_EXPLAINED and ghost.fraction > faintest
    if is_hard and is_clear and abs(shift) > _MARGIN_CELLS + 1:
        in_pixels = Ghost(ghost.fraction, as_point(shift * cell_px), ghost.blur_px * cell_px)
        return GhostSearch(in_pixels, faintest)
    suspect_px = share * max(ghost.fraction, 0) * abs(shift) * cell_px
    return GhostSearch(None, faintest if is_hard else NOT_SOUGHT.faintest, suspect_px)


def _lit(cells: Image) -> tuple[NDArray[np.bool_], bool]:
    """Where the light is, and whether it ends at a hard edge."""
    smooth = ndimage.uniform_filter(cells, 3)
    nearby = ndimage.maximum_filter(smooth, _CELLS_ACROSS // 5)
    lit = smooth > np.maximum(0.3 * nearby, 0.12)
    outline = lit & ~ndimage.binary_erosion(lit, border_value=1)
    falls = (np.hypot(*np.gradient(cells)) / np.maximum(nearby, 0.1))[outline]
    if falls.size and np.median(falls) > _HARD_EDGE:
        return lit, True
    return smooth > _FAINTEST_WING, False


def _crescent(cells: Image, dark: NDArray[np.bool_]) -> tuple[Ghost, float, float]:
    """The best ghost in cells, the share of the stray light that it explains, and the faintest."""
    source, values = cells * ~dark, cells[dark]
    # Diffraction and scatter also light the dark, but alike on every side.
    blurs = [ndimage.gaussian_filter(source, width, truncate=3) for width in (1.5, 3, 7)]
    tails = [each[dark] for each in (*blurs, np.ones_like(cells))]
    stray = np.zeros_like(cells)
    stray[dark] = _regressed(values, tails)[1]
    correlation = _Correlation(cells.shape)
    matched, power = correlation(stray, source), correlation(dark.astype(np.float32), source**2)
    scores = matched / np.sqrt(np.maximum(power, 0.01 * power.max()))
    best = np.unravel_index(
        (scores * correlation.is_between(_MARGIN_CELLS + 1)).argmax(), scores.shape
    )
    shift, fraction, blur = complex(best[1], best[0]) - correlation.middle, 0.0, 0.0
    for _ in range(6):
        ghost = Ghost(1.0, as_point(shift), blur)
        copy = ghost.made_from(source - fraction * ghost.made_from(source) * ~dark)
        terms = (copy, *np.gradient(copy), ndimage.laplace(copy))
        (*_, fraction, down, across, spread), left = _regressed(
            values, [*tails, *(each[dark] for each in terms)]
        )
        if fraction < LEAST_FRACTION:
            break
        step = complex(*np.clip([across / fraction, down / fraction], -2, 2))
        was, shift = blur, shift - step
        blur = float(np.sqrt(np.clip(blur**2 + 2 * spread / fraction, 0, (blur + 1.5) ** 2)))
        if abs(step) + abs(blur - was) < 0.1:
            break
    noise_power, power_left = float(np.sum(np.diff(left) ** 2)) / 2, float(left @ left)
    explained = max(
        float(np.sum(stray**2)) - power_left - _CHANCE_POWER * noise_power / left.size, 0
    )
    share = explained / (explained + max(power_left - noise_power, 0) + 1e-30)
    faintest = 4 * _LEAST_SIGMAS * np.sqrt(noise_power / left.size / power.max())
    return Ghost(float(fraction), as_point(shift), blur), share, float(faintest)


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
    # Neighbouring pixels err together, so the scores are scaled by their own spread at each range.
    rings = (correlation.distances / (2 * nearest)).astype(np.intp)
    spread = np.bincount(rings.ravel(), np.abs(scores).ravel()) / np.bincount(rings.ravel())
    scores /= np.sqrt(np.pi / 2) * spread[np.maximum(rings, _NEAR_RINGS)] + 1e-9
    # Nearer than that, misfit outweighs all else, but it is the same on both sides.
    opposite = np.roll(scores[::-1, ::-1], [1 - side % 2 for side in scores.shape], (0, 1))
    scores = np.where(rings < _NEAR_RINGS, (scores - opposite) / 2, scores)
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
