"""Squares of peaks at one spot width, each weighed against the speckles around it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.vision.blobs import Band
from gpialignd.vision.cleaning import Image
from gpialignd.vision.satspots.field import Field
from gpialignd.vision.squares import (
    Points,
    brightest_peaks,
    fourth_corners,
    right_triangles,
    square_arm,
)

_PEAKS = 60
_SQUARES = 12
_STRETCH = 0.02
_LEAST_RADIUS_WIDTHS = 11.0
_NEIGHBOURHOOD_PX = 17  # of the binned response
_MEAN_TO_SIGMA = 1.25  # from the mean absolute value of Gaussian noise
_NUDGES = np.append(0, 0.8 * np.exp(2j * np.pi * np.arange(6) / 6))


@dataclass(frozen=True)
class Candidate:
    corners: Points
    width_px: float
    heights: Image
    """The filter's response at each corner."""
    clutter: float
    """The scatter of that response elsewhere at the same distance from the centre."""
    halo: float
    """The scatter nearer the centre, over ``clutter``. Well above 1 around a star."""
    ridge: float
    """The typical response along the diagonals, within or beyond the corners, over theirs."""

    @property
    def center(self) -> complex:
        return complex(self.corners.mean())

    @property
    def arm(self) -> complex:
        return square_arm(self.corners)

    @property
    def diagonals(self) -> Image:
        return _diagonal_heights(self.heights)

    @property
    def contrast(self) -> float:
        """How far the fainter diagonal stands above the clutter."""
        return float(self.diagonals.min() / self.clutter)


def candidates(field: Field, band: Band, radii_px: tuple[float, float]) -> list[Candidate]:
    """The most promising squares with a radius between ``radii_px``.

    Peaks are ranked against their own surroundings, or the star's halo would fill the list. Three
    corners must be in the list; the fourth is read from the image, as a speckle may have dimmed it.
    """
    inside = band.binned(field.inside)
    response = band.response * inside
    floor = max(0.1 * field.noise / band.width_px, 1e-5 * float(response.max()))
    contrast = response / np.maximum(_local_scatter(response, inside), floor)
    peaks = band.in_frame(brightest_peaks(contrast, 2.0, _PEAKS)[0])
    least_radius_px = max(radii_px[0], _LEAST_RADIUS_WIDTHS * band.width_px)
    triangles = peaks[
        right_triangles(
            peaks, 1.3 * band.width_px, stretch=_STRETCH, least_radius_px=least_radius_px
        )
    ]
    squares = np.column_stack([triangles, fourth_corners(triangles)])
    squares = squares[np.abs(squares[:, 0] - squares[:, 2]) < 2 * radii_px[1]]
    nearby = squares[..., None] + band.width_px * _NUDGES
    merit = _diagonal_heights(Band(contrast, band.binning, band.width_px).at(nearby).max(axis=-1))
    seen = Band(np.where(inside, response, np.nan), band.binning, band.width_px)
    heights = seen.at(nearby).max(axis=-1)

    found: list[Candidate] = []
    for index in np.argsort(-merit.min(axis=-1)):
        corners = squares[index]
        known = any(
            np.abs(corners[:, None] - each.corners).min(axis=1).max() < 3 * band.width_px
            for each in found
        )
        if not known and np.isfinite(heights[index]).all():
            found.append(_weighed(seen, corners, heights[index], floor))
        if len(found) == _SQUARES:
            break
    return found


def _diagonal_heights(heights: Image) -> Image:
    """A speckle adds to one spot's field what it takes from the opposite one, so mean the roots."""
    amplitudes = np.sqrt(np.maximum(heights, 0))
    return np.asarray(((amplitudes[..., :2] + amplitudes[..., 2:]) / 2) ** 2)


def _local_scatter(response: Image, inside: Image) -> Image:
    """From the mean square root, which a spot in the neighbourhood raises little."""
    total, share = (
        ndimage.uniform_filter(each, _NEIGHBOURHOOD_PX)
        for each in (np.sqrt(np.abs(response)), inside.astype(np.float32))
    )
    return np.asarray(1.48 * (total / np.maximum(share, 0.1)) ** 2)


def between_corners(corners: Points, width_px: float, clear_widths: float) -> Points:
    """Places on a broad ring through the corners, clear of the spots themselves."""
    arms = corners - corners.mean()
    step = width_px / np.abs(arms).mean()
    clear = min(clear_widths * step, 0.5)
    turns = np.exp(1j * np.arange(clear, np.pi / 2 - clear, max(step, 0.01)))
    ring = np.outer(np.outer(arms, turns), 1 + step * np.arange(-4, 5, 2))
    return np.asarray(corners.mean() + ring)


def _weighed(band: Band, corners: Points, heights: Image, floor: float) -> Candidate:
    center = corners.mean()
    ring = between_corners(corners, band.width_px, clear_widths=6)
    inner_rings = center + np.outer(ring[:, 2] - center, [0.1, 0.2, 0.3, 0.4])
    clutter, inner = (scatter(band.at(each)) for each in (ring, inner_rings))
    clutter = max(clutter, floor)
    steps = np.linspace(min(5 * band.width_px / abs(corners[0] - center), 0.35), 0.4, 12)
    along = band.at(center + (corners - center)[:, None, None] * (1 + np.array([-steps, steps])))
    inward_and_outward = np.median(np.nan_to_num(along).mean(axis=0), axis=-1)
    ridge = float(inward_and_outward.max() / max(heights.mean(), floor))
    return Candidate(corners, band.width_px, heights, clutter, inner / clutter, ridge)


def scatter(values: Image) -> float:
    """The spread about zero of the finite values, less moved by a bright one than their rms."""
    finite = values[np.isfinite(values)]
    return _MEAN_TO_SIGMA * float(np.abs(finite).mean()) if finite.size else 0.0
