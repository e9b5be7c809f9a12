"""The two spots that a sine wave on the DM adds to a star's image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import as_image, median3, robust_sigma
from gpialignd.vision.measurement import MarkerShape, Measurement, Point, Shape, as_point
from gpialignd.vision.squares import brightest_peaks

_LEAST_SIGMAS = 30.0
_MOST_IMBALANCE = 2.0
_CLEAR_OF_THE_REST = 4.0
_SAME_SPOT = 0.15
"""Of the distance between the two: a peak so near is part of a spot's rings."""
_WIDTHS_PX = (1.0, 2.0)


@dataclass(frozen=True)
class SpotPair(Measurement):
    spots: tuple[Point, Point]
    radius_px: float

    def overlay(self) -> list[Shape]:
        return [
            *(MarkerShape(shape="spot", center=spot) for spot in self.spots),
            *super().overlay(),
        ]


def find_spot_pair(change: ArrayLike) -> SpotPair:
    """``change`` is the image with the wave, less that without. Two spots must stand alone."""
    image = as_image(change)
    if not (is_seen := np.isfinite(image)).any():
        raise NotFound("the frame has no values")
    image = median3(np.where(is_seen, image - np.median(image[is_seen]), 0))
    narrow, wide = (_pair(ndimage.gaussian_filter(image, width), is_seen) for width in _WIDTHS_PX)
    radius_px, other_px = (abs(first - second) / 2 for first, second in (narrow, wide))
    # The two filters weigh whatever lies beside a spot differently.
    sigma_px = float(np.hypot(radius_px - other_px, 1 / _LEAST_SIGMAS))
    first, second = narrow
    return SpotPair(
        as_point((first + second) / 2), sigma_px, (as_point(first), as_point(second)), radius_px
    )


def _pair(smooth: np.ndarray, is_seen: np.ndarray) -> tuple[complex, complex]:
    places, heights = brightest_peaks(smooth, 0.0, 200)
    apart = np.flatnonzero(np.abs(places - places[:1]) > 4 * _WIDTHS_PX[-1])
    if apart.size:
        first, second, height = places[0], places[apart[0]], heights[apart[0]]
        distances = np.minimum(np.abs(places - first), np.abs(places - second))
        rest = heights[distances > _SAME_SPOT * abs(first - second)].max(initial=0)
        noise = robust_sigma(smooth[is_seen])
        if height > max(
            heights[0] / _MOST_IMBALANCE, _CLEAR_OF_THE_REST * rest, _LEAST_SIGMAS * noise
        ):
            return complex(first), complex(second)
    raise NotFound("no two spots stand out")
