"""One centre from several features of a mask, any of which the beam may have spoilt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_AGREEMENT_SIGMAS = 4.0
_SHARE_OF_GAP = 0.6


@dataclass(frozen=True)
class Estimate:
    center: complex
    sigma_px: float

    def agrees_with(self, other: "Estimate") -> bool:
        allowed_px = _AGREEMENT_SIGMAS * np.hypot(self.sigma_px, other.sigma_px)
        return bool(abs(self.center - other.center) <= allowed_px)


def weighted_mean(estimates: Sequence[Estimate]) -> Estimate:
    """Its uncertainty grows if the estimates scatter by more than their own allow."""
    centers = np.array([estimate.center for estimate in estimates])
    weights = np.array([estimate.sigma_px**-2 for estimate in estimates])
    center = complex(np.average(centers, weights=weights))
    excess = weights @ np.abs(centers - center) ** 2 / max(2 * (len(estimates) - 1), 1)
    return Estimate(center, float(np.sqrt(max(excess, 1) / weights.sum())))


def consensus(estimates: Sequence[Estimate]) -> Estimate:
    """The mean of the largest group that agrees. In a tie, the earlier estimate is believed.

    A dissenter may yet be right, so the uncertainty covers what its own does not explain.
    """
    groups = [[other for other in estimates if other.agrees_with(one)] for one in estimates]
    mean = weighted_mean(max(groups, key=len))
    excess = max(abs(each.center - mean.center) ** 2 - 9 * each.sigma_px**2 for each in estimates)
    return Estimate(
        mean.center, float(np.sqrt(mean.sigma_px**2 + _SHARE_OF_GAP**2 * max(excess, 0)))
    )
