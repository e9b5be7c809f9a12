"""One centre from several features of a mask, any of which the beam may have spoilt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_AGREEMENT_SIGMAS = 4.0
_DISSENT_FACTOR = 1.5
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
    """The mean of the largest group that agrees. In a tie, the earlier estimate is believed."""
    groups = [[other for other in estimates if other.agrees_with(one)] for one in estimates]
    largest = max(groups, key=len)
    mean = weighted_mean(largest)
    if len(largest) == len(estimates):
        return mean
    if len(largest) > 1:
        # What spoilt one feature has probably touched the others.
        return Estimate(mean.center, _DISSENT_FACTOR * mean.sigma_px)
    # Nothing bears the first out, so the next nearest may as well be right.
    first, *others = estimates
    gap_px = min(abs(other.center - first.center) for other in others)
    return Estimate(first.center, float(np.hypot(first.sigma_px, _SHARE_OF_GAP * gap_px)))
