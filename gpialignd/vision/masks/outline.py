"""One centre and stretch, fitted to points on all the edges of a mask at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Ellipse, Positions

_SHARED = 4
_MIN_SCATTER_PX = 0.01
_RUNS_PER_TRACE = 24


@dataclass(frozen=True)
class Trace:
    """Points along one edge, in order, as linear equations: ``offsets = shared @ p + own @ q``."""

    offsets: Image
    shared: Image
    """The response to the shift and the stretch, which all edges of a mask have in common."""
    own: Image
    """The response to what belongs to this edge alone, such as its radius."""


@dataclass(frozen=True)
class OutlineFit:
    ellipse: Ellipse
    """That of the first trace."""
    sigma_px: float
    scatter_px: float
    """Of the first trace's points about the ellipse."""


def tukey_weights(deviations: Image) -> Image:
    """Weights that fall smoothly to nothing as deviations, in sigmas, outgrow the noise."""
    return np.maximum(1 - (deviations / 4.7) ** 2, 0) ** 2


def circle_trace(ellipse: Ellipse, points: Positions) -> Trace:
    """Points on a circle about the mask's centre, of any radius."""
    in_mask = ellipse.to_mask(points)
    return Trace(np.abs(in_mask), ellipse.radial_response(in_mask), np.ones((points.size, 1)))


def fit_outline(start: Ellipse, traces: Sequence[Trace], rounds: int = 8) -> OutlineFit:
    """Robust least squares. Traces are weighted by their scatter, so a poor one counts little."""
    offsets = np.concatenate([trace.offsets for trace in traces])
    design = np.hstack(
        [np.vstack([trace.shared for trace in traces]), block_diag(*(t.own for t in traces))]
    )
    sizes = [trace.offsets.size for trace in traces]
    ends = np.cumsum(sizes)[:-1]
    weights = np.ones(offsets.size)
    for _ in range(rounds):
        weighted = design.T * weights
        normal = weighted @ design
        influence = np.linalg.inv(normal + 1e-12 * np.diag(np.diag(normal) + 1)) @ weighted
        solution = influence @ offsets
        residuals = offsets - design @ solution
        scatters = [
            max(1.4826 * np.sort(part)[part.size // 2], _MIN_SCATTER_PX)
            for part in np.split(np.abs(residuals), ends)
        ]
        scatter = np.repeat(scatters, sizes)
        weights = (tukey_weights(residuals / scatter) + 1e-9) / scatter**2
    sigma_px = _sigma_from_runs(influence[:2] * residuals, sizes)
    return OutlineFit(start.moved(solution, solution[_SHARED]), sigma_px, scatters[0])


def _sigma_from_runs(pulls: Image, sizes: Sequence[int]) -> float:
    """The centre's error, from the pull of whole runs of points, as neighbours err together."""
    starts = np.cumsum([0, *sizes])
    run_starts = np.unique(np.linspace(starts[:-1], starts[1:], _RUNS_PER_TRACE, False).astype(int))
    variances = (np.add.reduceat(pulls, run_starts, axis=1) ** 2).sum(axis=1)
    # The fit absorbs five degrees of freedom, and reweighting hides a fifth of each residual.
    return float(1.2 * np.sqrt(variances.max() * _RUNS_PER_TRACE / (_RUNS_PER_TRACE - 5)))
