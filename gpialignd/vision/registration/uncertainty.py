"""How far a fit may be wrong, judged from its own residuals and from rival fits of its parts."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions

if TYPE_CHECKING:
    from gpialignd.vision.registration.fit import TemplateFit


@dataclass(frozen=True)
class Covariance:
    """Of a fit's parameters. They begin with its warp's, real and imaginary parts in turn."""

    of_noise: Image
    """If every pixel erred by itself."""
    of_sectors: Image
    """From how the fit moves without each sector, which sees fringes, dust and misfit too."""
    of_rivals: float
    """The variance that the inner and the outer half add by disagreeing on the shift."""

    def of_place(self, terms: Positions) -> float:
        """The variance, along each axis of the source, of a sum of the coefficients."""
        return (self.along(terms) + self.along(-1j * terms)) / 2 + self.of_rivals

    def along(self, terms: Positions) -> float:
        """The variance of the real part of ``terms @ coefficients``."""
        weights = terms.astype(np.complex128).conj().view(float)
        weights = np.pad(weights, (0, len(self.of_noise) - weights.size))
        return max(float(weights @ each @ weights) for each in (self.of_noise, self.of_sectors))


def covariance_of(fit: "TemplateFit") -> Covariance:
    equations = fit.equations
    residuals, inverse = equations.residuals_after_step(), equations.inverse
    normals, pulls = [], []
    for first, last in pairwise(fit.pixels.sector_starts):
        rows, phases = equations.rows[:, first:last], fit.pixels.sector_phases[first:last]
        normals.append(rows @ rows.T)
        pulls.append(rows @ (residuals[first:last] * np.array([1 - phases, phases])).T)
    moves = [equations.unsettled / 3]  # A fit that is still moving has a little further to go.
    # Sectors fade into each other. A cut along a strut would part two misfits that cancel.
    for k, normal in enumerate(normals):
        without = equations.normal - (normal + normals[k - 1]) / 3
        moves.append(np.sqrt(1.5) * np.linalg.solve(without, pulls[k][:, 0] + pulls[k - 1][:, 1]))
    of_sectors = np.transpose(moves) @ moves + (inverse * equations.precision) @ inverse
    return Covariance(inverse, of_sectors, _of_rivals(fit, residuals))


def _of_rivals(fit: "TemplateFit", residuals: Image) -> float:
    """A beam that clips the rim, or a hub that is off centre, moves one half and not the other."""
    shifts = fit.equations.rows[:2]
    information = np.sum(shifts**2, axis=0)
    rings = (64 * np.abs(fit.pixels.positions - fit.warp.origin) / fit.warp.radius_px).astype(
        np.intp
    )
    shares = np.cumsum(np.bincount(rings, information)) / information.sum()
    last_ring = int(np.abs(shares - 0.5).argmin())
    if not 0.1 < (inner := float(shares[last_ring])) < 0.9:
        return 0.0
    weights = np.where(rings <= last_ring, 1 / inner, -1 / (1 - inner)) * 2 / information.sum()
    totals = np.cumsum(np.pad(shifts * (residuals * weights), ((0, 0), (1, 0))), axis=1)
    gaps = np.diff(totals[:, fit.pixels.sector_starts])
    return max(float(np.sum(gaps.sum(axis=1) ** 2) - 2 * np.sum(gaps**2)), 0.0) / 8
