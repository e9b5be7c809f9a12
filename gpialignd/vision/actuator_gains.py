"""How far each actuator moves, from pupil images of sparse patterns that between them poke all.

The images are resampled on the DM's own grid. Each is then the sum of its pokes, which all have
one shape. That shape and every actuator's share of it are solved for in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.dm_map import DmMap
from gpialignd.vision.masks.scene import sample

_SAMPLES = 3
"""For each actuator, along each side."""
_REACH = 3
"""Of a poke's image, in actuators."""
_ROUNDS = 2
_LEAST_COVERED = 0.8


class Gains(NamedTuple):
    values: Image
    """Over the usual; NaN for an actuator that was not poked, or is not wholly in the light."""
    sigmas: Image
    at_rest: Image
    """How much like a whole poke each actuator looks with the DM flat."""


def find_gains(
    patterns: Image, changes: Image, light: Image, dm: DmMap, shift: complex = 0j
) -> Gains:
    """``changes`` has what each of ``patterns``, of ones and zeros, did to ``light``.

    The map's lattice was poked ``shift`` actuators along.
    """
    shape = patterns.shape[1:]
    places = _pixels_of_grid(dm, shape, shift)
    blur_px = dm.to_frame.scales[0] / _SAMPLES / 2

    def on_grid(image: Image) -> Image:
        return np.nan_to_num(sample(ndimage.gaussian_filter(np.nan_to_num(image), blur_px), places))

    peak = np.percentile(light[light > 0.2 * np.nanmax(light)], 90)
    lit = on_grid(light) / peak
    nearby = ndimage.maximum_filter(ndimage.uniform_filter(lit, _SAMPLES), 4 * _SAMPLES)
    is_lit = ndimage.uniform_filter(lit, _SAMPLES) > np.maximum(0.3 * nearby, 0.03)
    seen = _levelled(np.array([on_grid(each) for each in changes]), lit) * is_lit
    model = _Model(patterns, lit * is_lit)
    gains: Image = np.ones(shape)
    for _ in range(_ROUNDS):
        model.fit_shape(seen, gains)
        gains = model.fit_gains(seen)
    strength = model.strength()
    noise = np.std((seen - model.images(gains))[:, is_lit])
    covered = _at_actuators(ndimage.uniform_filter(is_lit.astype(float), _SAMPLES))
    is_known = patterns.any(axis=0) & (covered > _LEAST_COVERED)
    # Optics change a poke's strength smoothly over the pupil, and faults do not.
    usual = _local_median(np.where(is_known, gains, np.nan))
    values = np.where(is_known & (usual > 0.3), gains / np.maximum(usual, 0.3), np.nan)
    formal = noise / np.sqrt(strength + 1e-30) / np.maximum(usual, 0.3)
    scaled = ((values - 1) / formal)[np.isfinite(values)]
    sigmas = formal * robust_sigma(scaled) if scaled.size else formal
    smooth = ndimage.gaussian_filter(lit * is_lit, 1.5 * _SAMPLES) / (
        ndimage.gaussian_filter(1.0 * is_lit, 1.5 * _SAMPLES) + 1e-6
    )
    return Gains(values, sigmas, model.likeness(peak * (lit - smooth) * is_lit))


class _Model:
    def __init__(self, patterns: Image, light: Image) -> None:
        self._patterns, self._light = patterns.astype(np.float32), light.astype(np.float32)
        self._size = tuple(fft.next_fast_len(n + _REACH * _SAMPLES, real=True) for n in light.shape)
        lags = [np.abs(fft.fftfreq(n, 1 / n)) for n in self._size]
        self._support = np.hypot(lags[0][:, None], lags[1]) <= _REACH * _SAMPLES
        self._shape = np.zeros(self._size, np.float32)

    def images(self, gains: Image) -> Image:
        return self._lit(self._spectra(self._patterns * gains) * fft.rfft2(self._shape))

    def fit_shape(self, seen: Image, gains: Image) -> None:
        pokes = self._spectra(self._patterns * gains)

        def back(images: Image) -> Image:
            total = np.sum(fft.rfft2(images * self._light, self._size) * pokes.conj(), axis=0)
            return np.asarray(fft.irfft2(total, self._size)[self._support])

        def forth(values: Image) -> Image:
            self._shape[self._support] = values
            return self._lit(pokes * fft.rfft2(self._shape))

        forth(_solved(lambda it: back(forth(it)), back(seen), self._shape[self._support], 10))

    def fit_gains(self, seen: Image) -> Image:
        ones = np.ones(self._patterns.shape[1:])
        scale = 1 / np.sqrt(self.strength() + 0.01 * self.strength().max())

        def back(images: Image) -> Image:
            return np.asarray(
                np.sum(self._matched(images * self._light) * self._patterns, axis=0) * scale
            ).ravel()

        def normal(values: Image) -> Image:
            return back(self.images(values.reshape(ones.shape) * scale)) + 0.01 * values

        excess = _solved(normal, back(seen - self.images(ones)), np.zeros(ones.size), 6)
        return np.asarray(1 + excess.reshape(ones.shape) * scale)

    def strength(self) -> Image:
        """The sum of the squares of all that each actuator does."""
        power = self._correlated(self._light**2, self._shape**2)
        return np.asarray(np.maximum(power, 0) * self._patterns.sum(axis=0))

    def likeness(self, image: Image) -> Image:
        power = self._correlated(self._light**2, self._shape**2)
        return np.asarray(self._matched(image * self._light) / (power + 0.01 * power.max()))

    def _spectra(self, heights: Image) -> NDArray[np.complex64]:
        fine = np.zeros((len(heights), *self._size), np.float32)
        rows, columns = self._light.shape
        fine[:, 1:rows:_SAMPLES, 1:columns:_SAMPLES] = heights
        return np.asarray(fft.rfft2(fine))

    def _lit(self, spectra: NDArray[np.complex64]) -> Image:
        rows, columns = self._light.shape
        return np.asarray(fft.irfft2(spectra, self._size)[:, :rows, :columns] * self._light)

    def _matched(self, images: Image) -> Image:
        return self._correlated(images, self._shape)

    def _correlated(self, images: Image, shape: Image) -> Image:
        rows, columns = self._light.shape
        spectra = fft.rfft2(images.astype(np.float32), self._size) * fft.rfft2(shape).conj()
        return _at_actuators(fft.irfft2(spectra, self._size)[..., :rows, :columns])


def _solved(normal: Callable[[Any], Image], wanted: Image, start: Image, steps: int) -> Image:
    operator = LinearOperator((wanted.size,) * 2, normal, dtype=np.float64)
    return np.asarray(cg(operator, wanted.astype(float), start.astype(float), maxiter=steps)[0])


def _at_actuators(fine: Image) -> Image:
    return fine[..., 1::_SAMPLES, 1::_SAMPLES]


def _pixels_of_grid(dm: DmMap, shape: tuple[int, ...], shift: complex) -> NDArray[np.complex128]:
    y, x = (np.indices([_SAMPLES * side for side in shape]) - 1) / _SAMPLES
    warp, wanted = dm.basis.fit.warp, x + 1j * y - shift
    linear = pixels = complex(*dm.center) + dm.to_frame(wanted - complex(*dm.basis.lattice.center))
    for _ in range(3):
        pixels = pixels + dm.to_frame(wanted - warp(pixels))
    # Far outside the light, the distortion is not known.
    return np.where(np.abs(linear - warp.origin) < 1.3 * warp.radius_px, pixels, -1)


def _levelled(changes: Image, light: Image) -> Image:
    """Less what a change of the camera's gain or bias, or a shake, leaves."""
    terms = np.array([light, np.ones_like(light), *np.gradient(light)]).reshape(4, -1)
    flat = changes.reshape(len(changes), -1)
    return np.asarray(
        (flat - np.linalg.lstsq(terms.T, flat.T)[0].T @ terms).reshape(changes.shape), np.float32
    )


def _local_median(values: Image) -> Image:
    """Of those among each 5x5 that are known. Sorting puts the others last."""
    windows = sliding_window_view(np.pad(values, 2, constant_values=np.nan), (5, 5))
    ordered = np.sort(windows.reshape(*values.shape, -1))
    middles = np.isfinite(ordered).sum(axis=2, keepdims=True) // 2
    return np.take_along_axis(ordered, middles, axis=2)[..., 0]
