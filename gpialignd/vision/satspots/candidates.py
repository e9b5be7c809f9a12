"""Squares of peaks at one spot width, each weighed against the light around it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.vision.blobs import Band
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.satspots.clutter import between_corners, scatter
from gpialignd.vision.satspots.field import Field
from gpialignd.vision.squares import (
    brightest_peaks,
    fourth_corners,
    right_triangles,
    square_arm,
)

_PEAKS = 60
_CROWD = 1000
_FEWEST_ON_RING = 40
_SQUARES = 12
_LEAST_PEAK_CONTRAST = 2.0
_CLEAR_PEAK_CONTRAST = 6.0
_TOLERANCE_WIDTHS = 1.3
_STRETCH = 0.02
_LEAST_RADIUS_WIDTHS = 11.0
_NEIGHBOURHOOD_PX = 17  # of the binned response
_ROOT_TO_SIGMA = 1.48  # from the squared mean root of Gaussian noise
_NUDGES = np.append(0, 0.8 * compass(6))


@dataclass(frozen=True)
class Candidate:
    corners: Positions
    band: Band
    heights: Image
    """The filter's response at each corner."""
    clutter: float
    """The scatter of that response elsewhere at the same distance from the centre."""
    halo: float
    """The scatter nearer the centre, over ``clutter``. Well above 1 around a star."""
    outshone: float
    """The greatest scatter anywhere in the frame, over that at the corners."""
    ridge: float
    """The typical response along the diagonals, within or beyond the corners, over theirs."""
    isolation: float
    """The typical height over the scatter close by. Low on an edge, a line or a ring."""
    chance: float
    """How many squares as good would arise if the frame's clear peaks were strewn at random."""

    @property
    def width_px(self) -> float:
        return self.band.width_px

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


class BandSearch:
    """Peaks are ranked against their own surroundings, or the star's halo would fill the list."""

    def __init__(self, field: Field, band: Band) -> None:
        self._band = band
        inside = band.binned(field.inside)
        response = band.response * inside
        self._floor = max(0.1 * field.noise / band.width_px, 1e-5 * float(response.max()))
        # From the mean square root, which a spot in the neighbourhood raises little.
        roots, share = (
            ndimage.uniform_filter(each, _NEIGHBOURHOOD_PX)
            for each in (np.sqrt(np.abs(response)), inside.astype(np.float32))
        )
        local = _ROOT_TO_SIGMA * (roots / np.maximum(share, 0.1)) ** 2
        self._local_scatter = np.maximum(local, self._floor)
        self._contrast = response / self._local_scatter
        self._response = np.where(inside, response, np.nan)
        self._area_px = inside.sum() * band.binning**2
        places, self._peak_contrasts = brightest_peaks(self._contrast, _LEAST_PEAK_CONTRAST, _CROWD)
        self._peaks = band.in_frame(places)

    def candidates(self, least_radius_px: float, most_radius_px: float) -> list[Candidate]:
        """The most promising squares, each once.

        Three corners must be among the peaks. The fourth is read from the image, as a speckle may
        have dimmed it.
        """
        band, peaks = self._band, self._peaks[:_PEAKS]
        triples = right_triangles(
            peaks,
            _TOLERANCE_WIDTHS * band.width_px,
            stretch=_STRETCH,
            least_radius_px=max(least_radius_px, _LEAST_RADIUS_WIDTHS * band.width_px),
        )
        squares = np.column_stack([peaks[triples], fourth_corners(peaks[triples])])
        squares = squares[np.abs(squares[:, 0] - squares[:, 2]) < 2 * most_radius_px]
        nearby = squares[..., None] + band.width_px * _NUDGES
        merits = _diagonal_heights(band.sample(self._contrast, nearby).max(axis=-1)).min(axis=-1)
        heights = band.sample(self._response, nearby).max(axis=-1)

        found: list[Candidate] = []
        for index in np.argsort(-merits):
            known = any(
                np.abs(squares[index, :, None] - each.corners).min(axis=1).max() < 3 * band.width_px
                for each in found
            )
            if not known and np.isfinite(heights[index]).all():
                found.append(self._weighed(squares[index], heights[index]))
            if len(found) == _SQUARES:
                break
        return found

    def _weighed(self, corners: Positions, heights: Image) -> Candidate:
        band, center = self._band, corners.mean()
        arms, height = corners - center, max(heights.mean(), self._floor)
        step = band.width_px / np.abs(arms).mean()

        ring = between_corners(corners, band.width_px, clear_widths=6)
        local = band.sample(self._local_scatter, corners)
        on_ring = band.sample(self._response, ring)
        clutter = max(scatter(on_ring), self._floor)
        if np.isfinite(on_ring).sum() < _FEWEST_ON_RING:  # the field is cut close round the spots
            clutter = float(local.mean())
        inner_rings = center + np.outer(ring[:, 2] - center, [0.1, 0.2, 0.3, 0.4])
        beyond = np.linspace(min(5 * step, 0.35), 0.4, 12)
        diagonals = center + np.multiply.outer(arms, [1 - beyond, 1 + beyond])
        on_diagonals = np.nan_to_num(band.sample(self._response, diagonals)).mean(axis=0)
        return Candidate(
            corners,
            band,
            heights,
            clutter,
            halo=scatter(band.sample(self._response, inner_rings)) / clutter,
            outshone=self._local_scatter.max() / local.max(),
            ridge=float(np.median(on_diagonals, axis=-1).max() / height),
            isolation=float(np.median(heights / local)),
            chance=self._chance(corners, heights),
        )

    def _chance(self, corners: Positions, heights: Image) -> float:
        """Any two peaks make a diagonal. The other two corners, and even heights, are luck."""
        nearest = np.abs(corners[:, None] - self._peaks).argmin(axis=1)
        least = max(0.7 * np.sort(self._peak_contrasts[nearest])[1], _CLEAR_PEAK_CONTRAST)
        crowd = np.sum(self._peak_contrasts > least)
        first, second, third, fourth = self._peaks[nearest]
        misses_px = np.abs(
            [(first + third + 1j * (first - third)) / 2 - second, first + third - second - fourth]
        )
        areas_px = np.pi * (misses_px**2 + (0.3 * self._band.width_px) ** 2)
        luck = np.minimum(crowd * areas_px / self._area_px, 0.05).prod()
        spread = np.log(max(heights.max(), self._floor) / max(heights.min(), self._floor))
        return float(crowd**2 / 4 * luck * np.clip(spread / 2, 0.2, 1) ** 3)


def _diagonal_heights(heights: Image) -> Image:
    """A speckle adds to one spot's field what it takes from the opposite one, so mean the roots."""
    amplitudes = np.sqrt(np.maximum(heights, 0))
    return np.asarray(((amplitudes[..., :2] + amplitudes[..., 2:]) / 2) ** 2)
