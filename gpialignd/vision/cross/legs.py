"""The four legs of a cross, to about a pixel (Savransky et al. 2013, section 3)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.difference import Difference
from gpialignd.vision.lines import Line, cluster_arms, crossing, fit_line
from gpialignd.vision.measurement import Point

_LEG_WIDTHS_IN_PUPIL = 40
_LEAST_CONTRAST = 2.0  # of the smoothed power over the noise's
_LEAST_ELONGATION = 1.3
_MOST_SKEW_RAD = np.radians(20)


@dataclass(frozen=True)
class RoughCross:
    lines: tuple[Line, Line]
    """Both from the crossing; the second is about a quarter turn on from the first."""
    spread_px: float
    """The root mean square distance of the changed light from the lines."""
    reach_px: tuple[float, float]
    """The nearest and the furthest that the legs come to the crossing."""


def find_legs(changed: Difference) -> RoughCross:
    """Cluster the changed pixels into four legs, and join opposite legs into two lines."""
    points, power = _changed_pixels(changed)
    middle = np.average(points, axis=0, weights=power)
    labels = cluster_arms(points, (middle[0], middle[1]))
    first, second = (fit_line(points[labels % 2 == n], power[labels % 2 == n]) for n in (0, 1))
    skew_rad = (second.angle_rad - first.angle_rad) % np.pi - np.pi / 2
    if abs(skew_rad) > _MOST_SKEW_RAD:
        raise NotFound("the change is not a cross: its legs are not at right angles")
    center = crossing([first, second])
    lines = Line(center, first.angle_rad), Line(center, first.angle_rad + np.pi / 2 + skew_rad)
    across = np.min([abs(line.across(points)) for line in lines], axis=0)
    spread_px = float(np.sqrt(np.average(across**2, weights=power)))
    _require_elongated(points, power, labels, center, spread_px)
    nearest, furthest = np.percentile(np.hypot(*(points - center).T), [0.5, 99.5])
    return RoughCross(lines, max(spread_px, 0.5), (float(nearest), float(furthest)))


def usual_leg_px(changed: Difference) -> float:
    """The width that a leg would have on a pupil of this size."""
    return max(float(np.sqrt(4 * changed.lit.sum() / np.pi)) / _LEG_WIDTHS_IN_PUPIL, 1.0)


def _changed_pixels(changed: Difference) -> tuple[Image, Image]:
    """Squared, a leg and its side lobes of the other sign make one ridge, bright or dark."""
    leg_px = usual_leg_px(changed)
    lit = ndimage.uniform_filter(changed.lit.astype(np.float32), int(2 * leg_px) + 1) > 0.6
    if not lit.any():
        raise NotFound("the unpoked frame shows no pupil")
    change = ndimage.gaussian_filter(changed.change, 0.3 * (leg_px - 1))
    noise = max(robust_sigma(change[lit]), 0.1 * changed.noise / leg_px)
    # The cap keeps a hot pixel on a leg from outweighing the other legs.
    capped = np.minimum(abs(change), np.percentile(abs(change[lit]), 98))
    power = ndimage.gaussian_filter((capped / noise) ** 2, 0.9 * leg_px) * lit
    threshold = max(_LEAST_CONTRAST, 0.08 * np.percentile(power[lit], 98))
    labels, _ = ndimage.label(power > threshold, np.ones((3, 3)))
    totals = np.bincount(labels.ravel(), (power - 1).ravel())
    totals[0] = 0
    if totals.max() < 25 * leg_px**2:
        raise NotFound("no cross shows: the two frames differ by no more than their noise")
    rows, columns = np.nonzero((totals > 0.1 * totals.max())[labels])
    return np.column_stack([columns, rows]).astype(float), power[rows, columns] - 1


def _require_elongated(
    points: Image, power: Image, labels: np.ndarray, center: Point, spread_px: float
) -> None:
    radii = np.hypot(*(points - center).T)
    means = np.bincount(labels, radii * power) / np.bincount(labels, power)
    length_px = np.sqrt(np.average((radii - means[labels]) ** 2, weights=power))
    if length_px < _LEAST_ELONGATION * spread_px:
        raise NotFound("the change is not a cross: it has no four thin legs")
