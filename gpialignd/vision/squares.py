"""The pruned search for squares among bright peaks (Savransky et al. 2013, section 4).

Points are complex, ``x + iy``, so that a quarter turn is a product with ``1j``.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions, as_points
from gpialignd.vision.measurement import LineShape, MarkerShape, Point, Shape, as_point

QUARTER_TURNS = np.array([1, 1j, -1, -1j])


def brightest_peaks(image: Image, above: float, most: int) -> tuple[Positions, Image]:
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


def right_triangles(
    points: Positions, tolerance_px: float, *, stretch: float = 0.0, least_radius_px: float = 0.0
) -> NDArray[np.intp]:
    """Every three of ``points`` that could be corners of a square, as rows of indices.

    The right angle is at the second, and the angle about the centre rises along the row.
    ``stretch`` is the fraction by which the image may be longer one way than another.
    """
    first, third = np.nonzero(
        np.abs(points[:, None] - points) > 2 * max(least_radius_px, 2 * tolerance_px)
    )
    arm = (points[first] - points[third]) / 2
    wanted = points[third] + arm + 1j * arm
    miss_px, second = KDTree(as_points(points)).query(as_points(wanted))
    triangles = np.column_stack([first, second, third])
    return np.asarray(triangles[miss_px <= tolerance_px + stretch * np.abs(arm)])


def fourth_corners(triangles: Positions) -> Positions:
    """The corner that each triangle lacks. A stretched square is still a parallelogram."""
    return triangles[:, 0] + triangles[:, 2] - triangles[:, 1]


def find_squares(
    points: Positions, tolerance_px: float, *, stretch: float = 0.0, least_radius_px: float = 0.0
) -> NDArray[np.intp]:
    """Every square among ``points``, as rows of four indices in order of increasing angle.

    Only right isosceles triangles are searched for a fourth corner, which prunes nearly all.
    """
    triangles = right_triangles(
        points, tolerance_px, stretch=stretch, least_radius_px=least_radius_px
    )
    miss_px, fourth = KDTree(as_points(points)).query(as_points(fourth_corners(points[triangles])))
    squares = np.column_stack([triangles, fourth])[miss_px <= tolerance_px]
    _, once = np.unique(np.sort(squares, axis=1), axis=0, return_index=True)
    return squares[once]


def square_arm(corners: Positions) -> complex:
    """From the centre to the first corner of the true square that best fits four corners."""
    return complex(np.mean(corners / QUARTER_TURNS))


def turn_from_diagonals_deg(arm: complex) -> float:
    """How far the corners are turned from the image diagonals, from -45 to 45."""
    return float(np.degrees(np.angle(arm)) % 90 - 45)


def by_increasing_x(corners: Positions) -> tuple[Point, ...]:
    return tuple(sorted(as_point(corner) for corner in corners))


def square_overlay(spots: tuple[Point, ...]) -> list[Shape]:
    """Markers and diagonals for four spots sorted by x."""
    center = np.mean(spots, axis=0)
    around = sorted(spots, key=lambda spot: np.arctan2(spot[1] - center[1], spot[0] - center[0]))
    return [
        *(LineShape(shape="line", start=around[k], end=around[k + 2]) for k in (0, 1)),
        *(MarkerShape(shape="spot", center=spot) for spot in spots),
    ]
