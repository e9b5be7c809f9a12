"""Robust least squares for a warped picture under uneven light.

value = light * exp(lighting polynomial) * (sum of templates, warped) + sum of nuisances
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.registration.equations import DAMPING, Equations
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.uncertainty import Covariance
from gpialignd.vision.registration.warp import AFFINE, Warp

_SECTORS = 16
_FEWEST_PIXELS = 100
_OUTLIER_SIGMAS = 3.0
_BEYOND_THE_SHIFT = 5
"""The other terms may be this much less settled at the rim. A scale trades slowly with a blur."""
_LEAST_NOISE = 2e-4
"""Of the light. A drawn picture has none, and still cannot be fitted exactly."""
_NOISE_SAMPLES = 3000


@dataclass(frozen=True)
class Pixels:
    """What is fitted, in order of sector. Values are scaled to about 1."""

    index: NDArray[np.intp]
    """Into the flattened image."""
    positions: Positions
    values: Image
    light: Image
    sector_starts: NDArray[np.intp]
    cell_px: float
    """How many of the frame's pixels each spans."""
    sector_phases: Image
    """From 0 to 1 across its sector."""
    textures: Image | None = None
    """Further terms of the lighting's logarithm, besides its polynomial."""

    @classmethod
    def of(
        cls, image: Image, light: Image, positions: Positions, used: NDArray[np.bool_], hub: complex
    ) -> "Pixels":
        index = np.flatnonzero(used & np.isfinite(image + light))
        if index.size < _FEWEST_PIXELS:
            raise NotFound(f"only {index.size} pixels are left to fit")
        places = positions.take(index).astype(np.complex64)
        turns = np.angle(places - np.complex64(hub)) / np.float32(2 * np.pi) + np.float32(0.5)
        turns *= _SECTORS - 1e-3
        order = np.argsort(sectors := turns.astype(np.uint8), kind="stable")
        starts = np.searchsorted(sectors[order], np.arange(_SECTORS + 1))
        index, cell_px = index[order], float(abs(positions[0, 1] - positions[0, 0]))
        values, phases = image.take(index), (turns - sectors)[order]
        return cls(index, places[order], values, light.take(index), starts, cell_px, phases)

    def thinned(self, most: int) -> "Pixels":
        """Enough of them to come near the answer."""
        step = self.index.size // most | 1
        arrays: dict[str, Any] = {
            name: np.ascontiguousarray(array[..., ::step])
            for name, array in vars(self).items()
            if isinstance(array, np.ndarray)
        }
        return replace(replace(self, **arrays), sector_starts=-(-self.sector_starts // step))

    def as_image(self, values: Image, shape: tuple[int, ...]) -> Image:
        image = np.zeros(shape, np.float32)
        image.ravel()[self.index] = values
        return image


@dataclass(frozen=True)
class Freedom:
    """How far each parameter is expected to stray."""

    warp: Positions
    """Of each term's real and imaginary part, over the source's radius. Distortion strays from
    nil, and the rest from the start. A term with no freedom stays as it starts."""
    lighting: tuple[float, ...]
    """From even light, for each degree of its polynomial."""


@dataclass(frozen=True)
class Solution:
    warp: Warp
    amplitudes: Image | None = None
    lighting: Image | None = None


class TemplateFit:
    """Gauss-Newton steps. The parameters are, in order: warp, amplitudes, lighting, nuisances."""

    def __init__(
        self,
        pixels: Pixels,
        templates: Templates,
        start: Solution,
        freedom: Freedom,
        nuisances: Image | None = None,
        doubt: Image | None = None,
    ) -> None:
        """``doubt`` is anything besides the light that a pixel's error may grow with."""
        self._doubts = [] if doubt is None else [doubt]
        self.pixels, self.templates, self.warp = pixels, templates, start.warp
        self._terms = start.warp.terms(pixels.positions).astype(np.complex64)
        self._polynomial = _polynomial(self._terms[1], len(freedom.lighting))
        lighting_spreads = np.repeat(freedom.lighting, np.arange(len(freedom.lighting)) + 2)
        if pixels.textures is not None:
            self._polynomial = np.vstack([self._polynomial, pixels.textures], dtype=np.float32)
        self._nuisances = np.ones((1, pixels.index.size), np.float32)
        if nuisances is not None:
            self._nuisances = np.vstack([self._nuisances, nuisances], dtype=np.float32)
        counts = [2 * len(self._terms), len(templates.images), len(self._polynomial)]
        self._parameters = np.zeros(sum(counts) + len(self._nuisances))
        self._cuts = np.cumsum(counts)
        self._moved, self.amplitudes, self.lighting, self.nuisances = np.split(
            self._parameters, self._cuts
        )
        self.distortion_terms = slice(2 * AFFINE, counts[0])
        self.lighting_terms = slice(self._cuts[1], self._cuts[1] + lighting_spreads.size)
        bent = start.warp.coefficients * (freedom.warp != 0)
        self._moved[2 * AFFINE :] = bent[AFFINE:].view(float)
        self._source_radius = float(np.abs(start.warp.coefficients[1:3]).max())
        spreads = [
            freedom.warp.astype(np.complex128).view(float) * self._source_radius,
            np.full(counts[1], 100.0),
            np.pad(lighting_spreads, (0, counts[2] - lighting_spreads.size), constant_values=1.0),
            np.full(len(self._nuisances), 100.0),
        ]
        self._precision = np.maximum(np.concatenate(spreads), 1e-7) ** -2
        self._rows = np.empty((self._parameters.size, pixels.index.size), np.float32)
        if start.lighting is not None:
            self.lighting[: start.lighting.size] = start.lighting[: self.lighting.size]
        if start.amplitudes is None:
            self._guess_amplitudes()
        else:
            self.amplitudes[:] = start.amplitudes

    @property
    def solution(self) -> Solution:
        return Solution(self.warp, self.amplitudes.copy(), self.lighting.copy())

    @property
    def cost(self) -> float:
        """For choosing between fits of the same pixels."""
        return float(np.mean(self.residuals**2))

    def settle(self, within_px: float, most_steps: int) -> None:
        """Step until the picture moves less than ``within_px``, or than noise would move it."""
        size = self._moved.size
        within = np.full(size, within_px * self._source_radius / self.warp.radius_px)
        within[2:] *= _BEYOND_THE_SHIFT
        for _ in range(most_steps):
            self.equations = self._linearised()
            self._move(self.equations.step)
            sigmas = np.sqrt(self.equations.inverse.diagonal()[:size])
            if (np.abs(self.equations.step[:size]) < np.maximum(within, sigmas / 2)).all():
                break

    def restrain(self, covariance: Covariance, terms: slice) -> None:
        """Shrink each of these terms that the frame does not clearly show, to lessen its error."""
        of_noise = covariance.of_noise.diagonal()[terms]
        variances = np.maximum(of_noise, covariance.of_sectors.diagonal()[terms])
        # The fit takes its pixels for independent, so its prior must be tighter by as much.
        self.tighten(
            terms, np.maximum(self._parameters[terms] ** 2 / variances - 2, 0.3) * of_noise
        )

    def tighten(self, terms: slice, variances: Image | float) -> None:
        """Make the last step again, with these terms held nearer to nil."""
        precision, before = self._precision.copy(), self.equations.step
        precision[terms] = np.maximum(precision[terms], 1 / variances)
        self.equations.solve(precision)
        self._move(self.equations.step - before)

    def variance_without(self, terms: slice) -> float:
        """That of the shift, from noise, if these terms were known."""
        kept = np.delete(np.arange(self._parameters.size), terms)
        return float(np.linalg.inv(self.equations.normal[np.ix_(kept, kept)])[0, 0])

    def _move(self, step: Image) -> None:
        self._parameters += step
        self.warp = self.warp.moved(step[: self._moved.size].view(np.complex128))

    def _guess_amplitudes(self) -> None:
        light = self.pixels.light * np.exp(self.lighting.astype(np.float32) @ self._polynomial)
        rows = np.vstack([self._sample()[0] * light, self._nuisances])
        normal = (rows @ rows.T).astype(float)
        normal += np.diag(DAMPING * normal.diagonal() + 1e-9)
        self.amplitudes[:], self.nuisances[:] = np.split(
            np.linalg.solve(normal, rows @ self.pixels.values), [self.amplitudes.size]
        )

    def _sample(self) -> tuple[Image, Positions]:
        places = self.warp.coefficients.astype(np.complex64) @ self._terms
        return self.templates.sample(places, self.amplitudes)

    def _linearised(self) -> Equations:
        _, amplitudes, lighting, nuisances = np.split(
            self._parameters.astype(np.float32), self._cuts
        )
        sampled, slope = self._sample()
        self.sampled = sampled
        self.light = self.pixels.light * np.exp(np.clip(lighting @ self._polynomial, -6, 6))
        self.model = amplitudes @ sampled * self.light
        self.residuals = self.pixels.values - self.model - nuisances @ self._nuisances
        slope *= self.light
        self.noise = _noise(self.residuals, [self.light, np.abs(self.model), *self._doubts])
        # No sum of templates fits an edge exactly, and edges say the most: they are no outliers.
        allowed = _OUTLIER_SIGMAS * self.noise + np.float32(self.templates.step) * np.abs(slope)
        self.weights = weights = 1 / (self.noise * np.sqrt(1 + (self.residuals / allowed) ** 2))
        of_warp, of_amplitudes, of_lighting, of_nuisances = np.split(self._rows, self._cuts)
        along = self._terms.conj() * (slope * weights)
        of_warp[0::2], of_warp[1::2] = along.real, along.imag
        np.multiply(sampled, self.light * weights, out=of_amplitudes)
        np.multiply(self._polynomial, self.model * weights, out=of_lighting)
        np.multiply(self._nuisances, weights, out=of_nuisances)
        return Equations(self._rows, self.residuals * weights, self._precision, self._parameters)


def _polynomial(z: Positions, degree: int) -> Image:
    """Every product of powers of x and y, but for the constant."""
    rows, last = [], [np.ones_like(z.real)]
    for _ in range(degree):
        last = [*(each * z.real for each in last), last[-1] * z.imag]
        rows += last
    return np.array(rows, np.float32).reshape(-1, z.size)


def _noise(residuals: Image, causes: list[Image]) -> Image:
    """Each pixel's usual error, as a sum of what makes it grow."""
    some = np.s_[:: residuals.size // _NOISE_SAMPLES | 1]
    sizes = np.abs(residuals[some])
    terms = np.column_stack([np.ones_like(sizes), *(cause[some] for cause in causes)])
    usual = np.full_like(sizes, sizes.mean() + _LEAST_NOISE)
    for _ in range(2):
        shares = nnls(terms / usual[:, None], np.minimum(sizes / usual, 4))[0].astype(np.float32)
        shares[0] = max(shares[0], 0.1 * usual.mean(), _LEAST_NOISE)
        usual = terms @ shares
    shares *= np.sqrt(np.pi / 2)
    return np.asarray(shares[0] + shares[1:] @ np.array(causes))
