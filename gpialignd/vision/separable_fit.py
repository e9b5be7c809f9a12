"""Least squares for a model that is linear in its amplitudes, and not in its geometry."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma

Design = Callable[[Image], Image]
"""From the geometry to the model's terms: one row for each sample, one column for each term."""

_OUTLIER_SIGMAS = 4.5
_MAX_ROUNDS = 4
_MAX_STEPS = 30
_DERIVATIVE_STEP = 1e-5


@dataclass(frozen=True)
class SeparableFit:
    geometry: Image
    """It starts with the centre, x then y."""
    amplitudes: Image
    model: Image
    residuals: Image
    """Data less model, over the noise given; zero for a sample that was left out."""
    kept: NDArray[np.bool_]
    influence: Image
    """How far each residual moves the centre: shape (2, samples)."""
    leverage: Image
    """The share of each sample's error that the fit absorbs."""

    @property
    def center(self) -> tuple[float, float]:
        return float(self.geometry[0]), float(self.geometry[1])

    @property
    def sigma_px(self) -> float:
        """From each sample's own residual, so that uneven noise and fixed errors both count."""
        variances = self.residuals**2 / np.maximum(1 - self.leverage, 0.05)
        return float(np.sqrt(np.mean(self.influence**2 @ variances)))


def fit_separable(
    design: Design, data: Image, start: ArrayLike, noise: ArrayLike = 1.0, slack: float = 0.0
) -> SeparableFit:
    """Fit the geometry, solving for the amplitudes at each step, and leaving out outliers.

    ``noise`` need only be right in proportion. A misfit up to ``slack``, in the units of
    ``data``, is put down to the model, so that quiet frames do not lose their best samples.
    """
    geometry = np.array(start, dtype=float)
    weights = np.broadcast_to(1 / np.asarray(noise, dtype=float), data.shape)
    kept = np.ones(data.size, dtype=bool)

    def solve(geometry: Image) -> tuple[Image, Image]:
        terms = design(geometry)
        return terms, solve_linear(terms, data, weights * kept)

    def residuals(geometry: Image) -> Image:
        terms, amplitudes = solve(geometry)
        return np.asarray((data - terms @ amplitudes) * weights * kept)

    for round_number in range(_MAX_ROUNDS):
        terms, amplitudes = solve(geometry)
        misfit = (data - terms @ amplitudes) * weights
        limit = _OUTLIER_SIGMAS * robust_sigma(misfit) + slack * weights
        before, kept = kept, np.abs(misfit - np.median(misfit)) <= limit
        if round_number and np.array_equal(before, kept):
            break
        if kept.sum() < 2 * (geometry.size + amplitudes.size):
            raise NotFound(f"only {kept.sum()} usable pixels are left to fit")
        geometry = least_squares(
            residuals, geometry, method="lm", ftol=1e-6, max_nfev=_MAX_STEPS * geometry.size
        ).x

    terms, amplitudes = solve(geometry)
    model = terms @ amplitudes
    steps = _DERIVATIVE_STEP * np.eye(geometry.size)
    slopes = [(design(geometry + step) @ amplitudes - model) / _DERIVATIVE_STEP for step in steps]
    jacobian = np.column_stack([*slopes, terms]) * (weights * kept)[:, None]
    lengths = np.linalg.norm(jacobian, axis=0)
    if not (lengths[:2] > 0).all():
        raise NotFound("nothing in the frame fixes a position")
    jacobian /= np.where(lengths > 0, lengths, 1)
    inverse = np.linalg.pinv(jacobian)
    return SeparableFit(
        geometry,
        amplitudes,
        model,
        (data - model) * weights * kept,
        kept,
        inverse[:2] / lengths[:2, None],
        np.einsum("ij,ji->i", jacobian, inverse),
    )


def solve_linear(terms: Image, data: Image, weights: Image) -> Image:
    """The amplitudes of ``terms`` that best give ``data``; weights are inverse noise."""
    weighted = terms * weights[:, None]
    normal = weighted.T @ weighted
    lengths = np.sqrt(normal.diagonal()) + np.finfo(float).eps
    balanced = normal / np.outer(lengths, lengths) + 1e-12 * np.eye(lengths.size)
    return np.asarray(np.linalg.solve(balanced, (data * weights) @ weighted / lengths) / lengths)


def polynomial_terms(x: Image, y: Image, degree: int) -> Image:
    """Every product of powers of ``x`` and ``y`` up to ``degree``, the constant first."""
    powers = [(total - up, up) for total in range(degree + 1) for up in range(total + 1)]
    return np.column_stack([x**across * y**up for across, up in powers])


def noise_by_light(data: Image, model: Image, least_share: float) -> Image:
    """Each sample's error, which flat-field errors make grow from the dark to the bright.

    The dark is given at least ``least_share`` of the bright's, for the model is not exact either.
    """
    if not np.ptp(model) > 0:
        raise NotFound("the frame shows no edge")
    light = (model - model.min()) / np.ptp(model)
    dark, bright = (robust_sigma((data - model)[part]) for part in (light < 0.3, light > 0.5))
    bright = max(bright, 1e-3 * float(np.ptp(model)))
    dark = max(dark, least_share * bright)
    relative = light / np.median(light[light > 0.5])
    return np.asarray(np.sqrt(dark**2 + max(bright**2 - dark**2, 0) * relative**2))
