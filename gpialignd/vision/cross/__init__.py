"""A poked row and column of actuators, which mark the centre of the deformable mirror."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import as_image
from gpialignd.vision.cross.faint import find_faint_lines
from gpialignd.vision.cross.fit import fit_cross
from gpialignd.vision.cross.legs import find_legs
from gpialignd.vision.difference import difference
from gpialignd.vision.measurement import LineShape, Measurement, Point, Shape

__all__ = ["Cross", "Leg", "find_cross"]


@dataclass(frozen=True)
class Leg:
    """The part of a poked line that shows on one side of the centre, from the inside out."""

    start: Point
    end: Point
    length_px: float


@dataclass(frozen=True)
class Cross(Measurement):
    rotation_deg: float
    """The direction of the first leg, from -22.5 to 67.5: near 0 for a ``+``, 45 for an ``x``."""
    legs: tuple[Leg, ...]
    """By increasing angle."""

    def overlay(self) -> list[Shape]:
        lines = [LineShape(shape="line", start=leg.start, end=leg.end) for leg in self.legs]
        return [*lines, *super().overlay()]


def find_cross(frame: ArrayLike, flat: ArrayLike, dark: ArrayLike | None = None) -> Cross:
    """Locate a poked cross of actuators, bright or dark.

    Args:
        frame: A pupil image with the actuators poked.
        flat: The same view with nothing poked.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        Where the lines cross, their rotation and the four legs.

    Raises:
        NotFound: A frame is blank, or the change is not four legs at right angles.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    changed = difference(frame, flat, dark)
    unpoked = as_image(flat, dark)
    try:
        fit = fit_cross(changed, unpoked, find_legs(changed))
    except NotFound:
        faint = find_faint_lines(changed)
        if faint is None:
            raise
        fit = fit_cross(changed, unpoked, faint)
    x, y = fit.center
    angles_deg = np.degrees(fit.angles_rad)
    turn_deg = (np.mean(angles_deg - [0, 90, 180, 270]) + 22.5) % 90 - 22.5
    legs = []
    for index in np.argsort((angles_deg - turn_deg + 45) % 360):
        angle_rad, (inner, outer) = math.radians(angles_deg[index]), fit.spans_px[index]
        start, end = (
            (x + reach * math.cos(angle_rad), y + reach * math.sin(angle_rad))
            for reach in (inner, outer)
        )
        legs.append(Leg(start, end, outer - inner))
    return Cross((x, y), fit.sigma_px, float(turn_deg), tuple(legs))
