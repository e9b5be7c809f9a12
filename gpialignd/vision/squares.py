"""The pruned search for squares among bright peaks (Savransky et al. 2013, section 4).

Points are complex, ``x + iy``, so that a quarter turn is a product with ``1j``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import LineShape, MarkerShape, Point, Shape

Points = NDArray[np.complexfloating[Any, Any]]

_QUARTER_TURNS = np.array([1, 1j, -1, -1j])


def brightest_peaks(image: Image, above: float, most: int) -> tuple[Points, Image]:
    """The sub-pixel places and the heights of the highest local maxima, highest first."""
    rows, columns = np.nonzero(image[1:-1, 1:-1] > above)
    width = image.shape[1]
    index = (rows + 1) * width + columns + 1
    for step in (1, width, width - 1, width + 1):
        here = image.take(index)
        index = index[(here > image.take(index - step)) & (here >= image.take(index + step))]
    index = index[np.argsort(-image.take(index), kind="stable")[:most]]
    heights = image.take(index)

    def vertex(step: int) -> Image:
        before, after = heights - image.take(index - step), heights - image.take(index + step)
        return np.asarray((before - after) / (2 * (before + after)))

    return index % width + vertex(1) + 1j * (index // width + vertex(width)), heights


def find_squares(
    points: Points, tolerance_px: float, *, stretch: float = 0.0, least_radius_px: float = 0.0
) -> NDArray[np.intp]:
    """Every square among ``points``, as rows of four indices in order of increasing angle.

    Each pair is tried as a diagonal. It is pruned unless a third point makes a right isosceles
    triangle with it, and only the survivors are searched for a fourth. ``stretch`` is the
    fraction by which the image may be longer one way than another. That keeps a parallelogram
    a parallelogram, so the fourth corner is held to ``tolerance_px`` alone.
    """
    first, third = np.triu_indices(len(points), 1)
    arm = (points[first] - points[third]) / 2
    wide = np.abs(arm) > max(least_radius_px, 2 * tolerance_px)
    first, third, arm = first[wide], third[wide], arm[wide]
    miss = np.abs((points[third] + arm + 1j * arm)[:, None] - points)
    pair, second = np.nonzero(miss <= (tolerance_px + stretch * np.abs(arm))[:, None])
    first, third = first[pair], third[pair]
    miss = np.abs((points[first] + points[third] - points[second])[:, None] - points)
    triangle, fourth = np.nonzero(miss <= tolerance_px)
    squares = np.column_stack([first[triangle], second[triangle], third[triangle], fourth])
    _, once = np.unique(np.sort(squares, axis=1), axis=0, return_index=True)
    return squares[once]


def square_arm(corners: Points) -> complex:
    """From the centre to the first corner of the true square that best fits four corners."""
    return complex(np.mean(corners / _QUARTER_TURNS))


def square_corners(center: complex, arm: complex) -> Points:
    return center + arm * _QUARTER_TURNS


def turn_from_diagonals_deg(arm: complex) -> float:
    """How far the corners are turned from the image diagonals, from -45 to 45."""
    return float(np.degrees(np.angle(arm)) % 90 - 45)


def as_point(place: complex) -> Point:
    return float(place.real), float(place.imag)


def by_increasing_x(corners: Points) -> tuple[Point, ...]:
    return tuple(sorted(as_point(corner) for corner in corners))


def square_overlay(spots: tuple[Point, ...]) -> list[Shape]:
    """Markers and diagonals for four spots sorted by x."""
    center = np.mean(spots, axis=0)
    around = sorted(spots, key=lambda spot: np.arctan2(spot[1] - center[1], spot[0] - center[0]))
    return [
        *(LineShape(shape="line", start=around[k], end=around[k + 2]) for k in (0, 1)),
        *(MarkerShape(shape="spot", center=spot) for spot in spots),
    ]
