"""Robust least squares on points along an edge, with an uncertainty from their residuals."""

from dataclasses import dataclass

import numpy as np

from gpialignd.vision.cleaning import MAD_TO_SIGMA, Image
from gpialignd.vision.masks.consensus import Estimate
from gpialignd.vision.masks.ellipse import Ellipse, Positions

_MIN_SCATTER_PX = 0.01
_RUNS = 32
_SAMPLING_SIGMA_PX = 0.002
"""What the pixel grid leaves in a centre, however low the noise."""


@dataclass(frozen=True)
class OutlineFit:
    ellipse: Ellipse
    sigma_px: float
    scatter_px: float
    """Of the points about the ellipse."""

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.ellipse.center, self.sigma_px)


def tukey_weights(deviations: Image) -> Image:
    """Weights that fall smoothly to nothing as deviations, in sigmas, outgrow the noise."""
    return np.asarray(np.maximum(1 - (deviations / 4.7) ** 2, 0) ** 2)


def fit_outline(start: Ellipse, points: Positions, rounds: int = 6) -> OutlineFit:
    """The ellipse through ``points``, which run in order along an edge near ``start``."""
    ellipse, weights = start, None
    for rounds_now in (rounds // 2, rounds - rounds // 2):
        in_mask = ellipse.to_mask(points)
        design = np.column_stack([ellipse.radial_response(in_mask), np.ones(points.size)])
        fit = robust_fit(design, np.abs(in_mask), rounds_now, weights)
        ellipse, weights = ellipse.moved(fit.solution, max(fit.solution[-1], 1.0)), fit.weights
    return OutlineFit(ellipse, fit.sigma_px, fit.scatter)


@dataclass(frozen=True)
class RobustFit:
    solution: Image
    weights: Image
    scatter: float
    pulls: Image
    """How far each residual moved each of the first two parameters, a centre's x and y."""

    @property
    def sigma_px(self) -> float:
        """From the pull of whole runs of points, because neighbours err together."""
        starts = np.unique(np.linspace(0, self.weights.size, _RUNS, endpoint=False).astype(int))
        variances = (np.add.reduceat(self.pulls, starts, axis=1) ** 2).sum(axis=1)
        freedom = max(starts.size - self.solution.size, 1) / starts.size
        # Reweighting hides part of each residual's pull; the factor is from simulated frames.
        return float(np.hypot(1.3 * np.sqrt(variances.max() / freedom), _SAMPLING_SIGMA_PX))


def robust_fit(
    design: Image, values: Image, rounds: int, weights: Image | None = None
) -> RobustFit:
    """Solve ``design @ solution = values`` by iteratively reweighted least squares."""
    weights = np.ones(values.size) if weights is None else weights
    for _ in range(rounds):
        weighted = design.T * weights
        influence = np.linalg.inv(weighted @ design + 1e-9 * np.eye(design.shape[1])) @ weighted
        solution = influence @ values
        residuals = values - design @ solution
        scatter = max(MAD_TO_SIGMA * np.sort(np.abs(residuals))[values.size // 2], _MIN_SCATTER_PX)
        weights = tukey_weights(residuals / scatter)
    return RobustFit(solution, weights, float(scatter), influence[:2] * residuals)
