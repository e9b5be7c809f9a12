"""Where the deformable mirror lies on the wavefront sensor, from the phase of a poked pattern."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import BadInput
from gpialignd.vision.cleaning import as_image, matching
from gpialignd.vision.measurement import Measurement, Point
from gpialignd.vision.wfs_pattern.fit import fit_pattern
from gpialignd.vision.wfs_pattern.pattern import make_pattern
from gpialignd.vision.wfs_pattern.search import correlation_peak

__all__ = ["WfsPattern", "find_wfs_pattern", "make_pattern"]


@dataclass(frozen=True)
class WfsPattern(Measurement):
    """A pixel here is a subaperture. Turn and scale are the mirror's, against the template."""

    rotation_deg: float
    scale: float


def find_wfs_pattern(
    poked_phase: ArrayLike, flat_phase: ArrayLike, template: ArrayLike, template_center: Point
) -> WfsPattern:
    """Locate a pattern on the deformable mirror in a wavefront sensor's phase maps.

    Args:
        poked_phase: The phase with the pattern applied. Unlit subapertures are NaN.
        flat_phase: The phase without it.
        template: The commanded pattern on the same grid, in any unit and of either sign.
        template_center: The point of the template to locate, as (x, y).

    Returns:
        Where that point lies, in subapertures, with the mirror's rotation and scale.

    Raises:
        NotFound: Too few subapertures are lit, or the pattern does not show.
        BadInput: The shapes differ, or the template is blank or not finite.
    """
    change = as_image(poked_phase)
    change -= matching(change, flat_phase, "flat phase")
    commands = matching(change, template, "template")
    nominal = complex(*template_center)
    if not (np.isfinite(commands).all() and commands.any() and cmath.isfinite(nominal)):
        raise BadInput("the template and its centre must be finite, and the template not blank")
    commands /= abs(commands).max()
    shift = correlation_peak(change, commands)
    center, sigma_px, magnification = fit_pattern(change, commands, nominal, shift)
    turn_deg = math.degrees(cmath.phase(magnification))
    return WfsPattern(center, sigma_px, turn_deg, abs(magnification))
