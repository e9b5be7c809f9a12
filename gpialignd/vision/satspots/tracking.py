"""Search a few slices of a cube blindly, then follow their spots from slice to slice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.satspots.field import Field, prepare_field
from gpialignd.vision.satspots.image import find_star
from gpialignd.vision.satspots.locate import Star, locate_star
from gpialignd.vision.squares import square_arm

_SEARCH_ORDER = (0.5, 0.25, 0.75, 0.1, 0.9, 0.4, 0.6)  # through the cube; its ends are dim
_LARGEST_UNKNOWN_STEP = 1.2
_LEAST_CONTRAST = 4.0
_SURROUND = 3 * compass(8)


def track_spots(
    cube: NDArray[Any], wavelengths: Image | None, radius_px: float | None
) -> tuple[dict[int, Star], dict[int, str]]:
    """The star in each slice that shows it, and the reason for each that does not."""
    first, first_star = _reference(cube, wavelengths, radius_px)
    stars, reasons = {first: first_star}, {}
    for onward in (range(first + 1, len(cube)), range(first - 1, -1, -1)):
        last = first
        for index in onward:
            try:
                field = prepare_field(as_image(cube[index]))
                if wavelengths is None:
                    arms = _grown_arms(field, stars[last], first_star.center)
                else:
                    arms = first_star.arms * wavelengths[index] / wavelengths[first]
                stars[index], last = _follow(field, arms, first_star), index
            except NotFound as failure:
                reasons[index] = str(failure)
    return stars, reasons


def _reference(
    cube: NDArray[Any], wavelengths: Image | None, radius_px: float | None
) -> tuple[int, Star]:
    """A slice whose square another slice confirms, or failing that the clearest one."""
    count = len(cube)
    colors = np.ones(count) if wavelengths is None else wavelengths / wavelengths[count // 2]
    lit = [index for index in range(count) if _varies(cube[index])]
    if not lit:
        raise NotFound("every slice of the cube is blank")
    found: dict[int, Star] = {}
    failures = []
    for index in dict.fromkeys(lit[int(part * len(lit))] for part in _SEARCH_ORDER):
        try:
            hint_px = None if radius_px is None else radius_px * colors[index]
            star = find_star(prepare_field(as_image(cube[index])), hint_px)
        except NotFound as failure:
            failures.append(failure)
            continue
        for other, earlier in found.items():
            growth = abs(square_arm(star.corners) / square_arm(earlier.corners))
            mismatch = abs(np.log(growth * colors[other] / colors[index]))
            same_size = mismatch < (0.25 if wavelengths is None else 0.03)
            if same_size and abs(star.center - earlier.center) < star.widths_px.max():
                return other, earlier
        found[index] = star
    if len(failures) > 2 * len(found):  # one find among many tries may be chance
        raise failures[0]
    return max(found.items(), key=lambda each: each[1].contrast)


def _varies(image: NDArray[Any]) -> bool:
    finite = image[np.isfinite(image)]
    return bool(finite.size and finite.min() < finite.max())


def _grown_arms(field: Field, near: Star, center: complex) -> Positions:
    """The arms of a neighbouring slice's square, scaled until they end on spots."""
    arms, width_px = near.arms, near.widths_px.min()
    reach = np.log(_LARGEST_UNKNOWN_STEP)
    scales = np.exp(np.arange(-reach, reach, 0.4 * width_px / np.abs(arms).mean()))
    places = center + scales[:, None] * arms
    surround = sample(field.image, places[..., None] + width_px * _SURROUND).mean(axis=-1)
    heights = np.nan_to_num(sample(field.image, places) - surround)
    return np.asarray(arms * scales[np.argmax(np.sqrt(np.maximum(heights, 0)).sum(axis=1))])


def _follow(field: Field, arms: Positions, reference: Star) -> Star:
    start = reference.center + arms
    if not field.holds(start).all():
        raise NotFound("a spot falls outside the field or on bad pixels")
    growth = abs(square_arm(start) / square_arm(reference.corners))
    star = locate_star(field, start, growth * reference.widths_px)
    if star.contrast < _LEAST_CONTRAST:
        raise NotFound("the spots are lost in the speckles and noise")
    return star
