"""Satellite spots in one image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import BadInput
from gpialignd.vision.cleaning import as_image
from gpialignd.vision.measurement import Measurement, Point, Shape, as_point
from gpialignd.vision.satspots.field import Field, prepare_field
from gpialignd.vision.satspots.fit import fit_spots
from gpialignd.vision.satspots.locate import Star, locate_star, mean_sigma_px
from gpialignd.vision.satspots.search import search_spots
from gpialignd.vision.squares import (
    by_increasing_x,
    square_arm,
    square_overlay,
    turn_from_diagonals_deg,
)


@dataclass(frozen=True)
class SatSpots(Measurement):
    spots: tuple[Point, ...]
    """Sorted by increasing x. Their mean is ``center``."""
    fluxes: tuple[float, ...]
    """Each spot's peak above its background, in the frame's units."""
    radius_px: float
    """From the centre to a spot."""
    rotation_deg: float
    """The turn of the spots from the image diagonals, from -45 to 45."""

    def overlay(self) -> list[Shape]:
        return [*square_overlay(self.spots), *super().overlay()]


def find_satspots(
    frame: ArrayLike, dark: ArrayLike | None = None, *, radius_px: float | None = None
) -> SatSpots:
    """Locate a star behind a coronagraph by its four satellite spots.

    Args:
        frame: A focal-plane image. Outside the field may be NaN or zero.
        dark: A frame of the same shape with no light, to subtract.
        radius_px: If given, only spots within 10 % of this distance from their centre will do.

    Returns:
        The star's position, and the spots with their fluxes, radius and rotation.

    Raises:
        NotFound: No square of spots stands out from speckles, diffraction spikes, a lattice of
            spots or the corners of the field.
        BadInput: An array is not 2-D, the shapes differ, or the radius is not positive.
    """
    check_radius(radius_px)
    star = find_star(prepare_field(as_image(frame, dark)), radius_px)
    arm = square_arm(star.corners)
    return SatSpots(
        as_point(star.center),
        mean_sigma_px([star]),
        by_increasing_x(star.corners),
        sorted_fluxes(star),
        abs(arm),
        turn_from_diagonals_deg(arm),
    )


def find_star(field: Field, radius_px: float | None) -> Star:
    square = search_spots(field, radius_px)
    corners, widths_px = square.corners, np.full(2, square.width_px)
    for _ in range(2):  # the window grows until it holds a smeared spot
        fit = fit_spots(field, corners, widths_px)
        corners, widths_px = fit.corners, fit.widths_px
    return locate_star(field, corners, widths_px)


def sorted_fluxes(star: Star) -> tuple[float, ...]:
    return tuple(star.peaks[np.argsort(star.corners)].tolist())


def check_radius(radius_px: float | None) -> None:
    if radius_px is not None and not 0 < radius_px < np.inf:
        raise BadInput(f"the spots' radius must be a positive number of pixels, not {radius_px}")
