"""A library of pupil masks, after the kinds that coronagraphs use.

Each is drawn as field amplitude, at ``points`` in pupil diameters from its centre.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import turn
from gpialign_hardware.sim.optics import masks
from gpialign_hardware.sim.optics.arrays import Complex, Real, along, centered, intensity, plane
from gpialign_hardware.sim.optics.masks import distance_to_segment, edge

DESIGN_PUPIL_PX = 240
_DESIGN_PX = 256
_DESIGN_OVERSAMPLING = 3
_DESIGN_LEVELS = 256


class Mask(NamedTuple):
    draw: Callable[[Complex, float], Real]
    """From the points, and the width over which edges are smooth."""
    recipe_without_design: Literal["apodizer", "lyot"]
    """The recipe that someone with no design would try."""
    is_round: bool
    """If so, it has no rotation to measure."""


@cache
def design(name: str) -> Real:
    """Intensity transmission, centred on the array's middle, with x along the DM's x."""
    n = _DESIGN_OVERSAMPLING
    step = 1 / (DESIGN_PUPIL_PX * n)
    steps = centered(_DESIGN_PX * n) * step
    fine = MASKS[name].draw(plane(steps, steps), 0.4 * step) ** 2
    pixels = fine.reshape(_DESIGN_PX, n, _DESIGN_PX, n).mean(axis=(1, 3))
    image = np.asarray(np.round(pixels * _DESIGN_LEVELS) / _DESIGN_LEVELS, np.float32)
    image.flags.writeable = False
    return image


def _band(distance: Real, half_width: float | Real, blur: float) -> Real:
    """Both edges count, so a band that is thinner than the blur keeps its area."""
    return edge(half_width - distance, blur) - edge(-half_width - distance, blur)


def _ring(points: Complex, inner: float, outer: float, blur: float) -> Real:
    return _band(np.abs(points) - (inner + outer) / 2, (outer - inner) / 2, blur)


def _struts(
    points: Complex, struts: Iterable[tuple[complex, float]], width: float, blur: float
) -> Real:
    """Each runs outward from its starting point, at its angle in degrees."""
    distances = [distance_to_segment(points - start, turn(angle), 1) for start, angle in struts]
    return 1 - _band(np.minimum.reduce(distances), width / 2, blur)


def obscuration(points: Complex, blur: float) -> Real:
    """A secondary mirror of 30 %, on four vanes."""
    vanes = [(0j, angle) for angle in (45, 135, 225, 315)]
    return edge(np.abs(points) - 0.15, blur) * _struts(points, vanes, 0.01, blur)


def _gpi_stop(points: Complex, blur: float) -> Real:
    name = gpi.MODES["H"].lyot
    return masks.lyot_stop(points * turn(gpi.LYOT_STOPS[name].rotation_deg), name, blur)


def _circle(points: Complex, blur: float) -> Real:
    return edge(0.48 - np.abs(points), blur)


def _annulus(points: Complex, blur: float) -> Real:
    return _ring(points, 0.17, 0.45, blur)


def _thin_vanes(points: Complex, blur: float) -> Real:
    vanes = [(0j, angle) for angle in (0, 90, 180, 270)]
    return _ring(points, 0.12, 0.475, blur) * _struts(points, vanes, 0.007, blur)


def _six_struts(points: Complex, blur: float) -> Real:
    """They miss the centre, and no turn or mirror image maps them on to themselves."""
    starts_and_angles = ((8, 33), (95, 71), (118, 147), (205, 184), (242, 262), (338, 309))
    struts = [(0.12 * turn(start), angle) for start, angle in starts_and_angles]
    return _ring(points, 0.19, 0.455, blur) * _struts(points, struts, 0.032, blur)


def _three_struts(points: Complex, blur: float) -> Real:
    struts = [(0j, angle) for angle in (90, 210, 330)]
    return _ring(points, 0.11, 0.44, blur) * _struts(points, struts, 0.025, blur)


def _bump(points: Complex, blur: float) -> Real:
    vanes = [(0.03, 47), (-0.03, 133), (-0.03, 227), (0.03, 313)]
    bump = edge(np.abs(points - 0.03 - 0.33 * turn(47)) - 0.07, blur)
    return _ring(points, 0.2, 0.46, blur) * _struts(points, vanes, 0.04, blur) * bump


def _hexagons(points: Complex, blur: float) -> Real:
    """Three rings of segments round a missing one."""
    pitch, gap = 0.134, 0.012
    # Cube coordinates: the nearest segment's three are whole numbers that add up to nothing.
    exact = [along(points, turn(angle)) / (pitch * math.sqrt(0.75)) for angle in (0, 120, 240)]
    a, b, c = (np.rint(each) for each in exact)
    da, db, dc = (np.abs(whole - each) for whole, each in zip((a, b, c), exact, strict=True))
    excess, worst_a = a + b + c, (da >= db) & (da >= dc)
    a -= excess * worst_a
    b -= excess * (~worst_a & (db >= dc))
    c = -a - b
    u, v, w = (each - whole for whole, each in zip((a, b, c), exact, strict=True))
    outward = np.maximum.reduce([np.abs(u - v), np.abs(v - w), np.abs(w - u)])
    to_border = (1 - outward) * (pitch / 2)
    ring = (np.abs(a) + np.abs(b) + np.abs(c)) / 2
    return np.asarray(edge(to_border - gap / 2, blur) * ((ring >= 1) & (ring <= 3)), np.float32)


def _gpi_apodizer(points: Complex, blur: float) -> Real:
    return masks.apodizer(points, gpi.APODIZERS["APOD_H"], blur)


def _bell(points: Complex, blur: float) -> Real:
    return np.exp(-6 * intensity(points)) * edge(0.49 - np.abs(points), blur)


def _ring_pupil(points: Complex, blur: float) -> Real:
    rings = ((0.07, 0.24), (0.26, 0.335), (0.365, 0.41), (0.445, 0.47))
    return np.asarray(sum(_ring(points, inner, outer, blur) for inner, outer in rings))


def _ripple_pupil(points: Complex, blur: float) -> Real:
    """Slots along x that taper toward the rim."""
    taper = np.exp(-7 * points.real**2)
    slots = ((0.085, 0.062), (0.225, 0.05), (0.335, 0.032), (0.42, 0.017))
    above, below = (
        sum(_band(side * points.imag - height, half * taper, blur) for height, half in slots)
        for side in (1, -1)
    )
    return np.asarray((above + below) * edge(0.48 - np.abs(points), blur))


MASKS = {
    "gpi_stop": Mask(_gpi_stop, "lyot", is_round=False),
    "circle": Mask(_circle, "lyot", is_round=True),
    "annulus": Mask(_annulus, "lyot", is_round=True),
    "thin_vanes": Mask(_thin_vanes, "lyot", is_round=False),
    "six_struts": Mask(_six_struts, "lyot", is_round=False),
    "three_struts": Mask(_three_struts, "lyot", is_round=False),
    "bump": Mask(_bump, "lyot", is_round=False),
    "hexagons": Mask(_hexagons, "lyot", is_round=False),
    "gpi_apodizer": Mask(_gpi_apodizer, "apodizer", is_round=True),
    "bell": Mask(_bell, "apodizer", is_round=True),
    "ring_pupil": Mask(_ring_pupil, "apodizer", is_round=True),
    "ripple_pupil": Mask(_ripple_pupil, "apodizer", is_round=False),
}
