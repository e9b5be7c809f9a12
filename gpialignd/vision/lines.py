"""Pixels into arms by k-means, arms into lines by PCA (Savransky et al. 2013, section 3).

``points`` are arrays of shape (n, 2) holding ``(x, y)``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.measurement import Point

_MAX_KMEANS_ROUNDS = 20
_MIN_CROSSING_SPREAD = 1e-3


@dataclass(frozen=True)
class Line:
    """A straight line through ``point``, whose direction is ``angle_rad`` from +x toward +y."""

    point: Point
    angle_rad: float

    @property
    def direction(self) -> Image:
        return np.array([np.cos(self.angle_rad), np.sin(self.angle_rad)])

    @property
    def normal(self) -> Image:
        """The direction, a quarter turn on."""
        return np.array([-np.sin(self.angle_rad), np.cos(self.angle_rad)])

    def along(self, points: Image) -> Image:
        """Distances from ``point`` in the direction of the line."""
        return (points - self.point) @ self.direction

    def across(self, points: Image) -> Image:
        """Signed distances from the line."""
        return (points - self.point) @ self.normal

    def pointing_away_from(self, origin: Point) -> "Line":
        """The same line, reversed if it ran toward ``origin``; its angle is in [0, 2 pi)."""
        turn_rad = np.pi if self.along(np.array(origin)) > 0 else 0.0
        return Line(self.point, float((self.angle_rad + turn_rad) % (2 * np.pi)))


def cluster_arms(points: Image, center: Point, arms: int = 4) -> NDArray[np.intp]:
    """The arm, 0 to ``arms - 1`` in order of angle, that each point belongs to.

    Seeds in the four quadrants would suit an ``x`` and split a ``+``. Here they start at the turn
    that the points' own angular harmonic gives, so any turn will do and no draw is random.
    """
    offsets = (points[:, 0] - center[0]) + 1j * (points[:, 1] - center[1])
    if offsets.size < 2 * arms:
        raise NotFound(f"only {offsets.size} pixels to make {arms} arms from")
    turn_rad = np.angle(np.exp(1j * arms * np.angle(offsets)).sum()) / arms
    means = np.abs(offsets).mean() * np.exp(1j * (turn_rad + 2 * np.pi * np.arange(arms) / arms))
    labels = k_means(offsets, means)
    visible = np.count_nonzero(np.bincount(labels) >= 2)
    if visible < arms:
        raise NotFound(f"only {visible} of {arms} arms are visible")
    return labels


def k_means(places: Positions, means: Positions) -> NDArray[np.intp]:
    """The cluster of each place, ``x + iy``, by Lloyd's algorithm from the given means."""
    labels = np.full(places.size, -1)
    for _ in range(_MAX_KMEANS_ROUNDS):
        previous, labels = labels, np.abs(places[:, None] - means).argmin(axis=1)
        counts = np.bincount(labels, minlength=means.size)
        if counts.min() == 0 or np.array_equal(labels, previous):
            break
        sums = np.bincount(labels, places.real) + 1j * np.bincount(labels, places.imag)
        means = np.asarray(sums / counts, complex)
    return labels


def fit_line(points: Image, weights: Image | None = None) -> Line:
    """The line nearest the points: through their mean, along their first principal component."""
    mean = np.average(points, axis=0, weights=weights)
    offsets = points - mean
    (xx, xy), (_, yy) = offsets.T @ (offsets if weights is None else offsets * weights[:, None])
    return Line((float(mean[0]), float(mean[1])), float(0.5 * np.arctan2(2 * xy, xx - yy)))


def crossing(lines: Sequence[Line]) -> Point:
    """The point with the least sum of squared distances to the lines."""
    normals = np.array([line.normal for line in lines])
    distances = np.array([line.normal @ line.point for line in lines])
    spread = normals.T @ normals
    if np.linalg.eigvalsh(spread)[0] < _MIN_CROSSING_SPREAD:
        raise NotFound("the lines are parallel and do not cross")
    x, y = np.linalg.solve(spread, normals.T @ distances)
    return float(x), float(y)
