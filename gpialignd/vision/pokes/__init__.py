"""Four poked actuators, which mark the centre of the deformable mirror in a pupil image."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from gpialignd.vision.difference import difference
from gpialignd.vision.measurement import Measurement, Point, Shape, as_point
from gpialignd.vision.pokes.fit import fit_pokes
from gpialignd.vision.pokes.search import search_pokes
from gpialignd.vision.squares import (
    by_increasing_x,
    square_arm,
    square_overlay,
    turn_from_diagonals_deg,
)

__all__ = ["Pokes", "find_pokes"]


@dataclass(frozen=True)
class Pokes(Measurement):
    spots: tuple[Point, ...]
    """Sorted by increasing x."""
    radius_px: float
    """From the centre to a spot."""
    rotation_deg: float
    """The turn of the spots from the image diagonals, from -45 to 45."""

    def overlay(self) -> list[Shape]:
        return [*square_overlay(self.spots), *super().overlay()]


def find_pokes(frame: ArrayLike, flat: ArrayLike, dark: ArrayLike | None = None) -> Pokes:
    """Locate a square of four poked actuators, bright or dark.

    Args:
        frame: A pupil image with the actuators poked.
        flat: The same view with nothing poked.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        The square's centre, corners, radius and rotation.

    Raises:
        NotFound: A frame is blank, a poke is missing, or the square is part of a lattice of spots
            or the corners of a field.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    changed = difference(frame, flat, dark)
    corners, center, sigma_px = fit_pokes(changed, *search_pokes(changed))
    arm = square_arm(corners)
    return Pokes(
        as_point(center), sigma_px, by_increasing_x(corners), abs(arm), turn_from_diagonals_deg(arm)
    )
