"""Shapes to poke. Each has a peak of 1 and spares the bad actuators.

A defocused camera does not see a poke that is shared between actuators at its centroid. So the
four pokes and the cross use whole actuators, about the nearest point that allows it. If the pupil's
centre lies elsewhere, they are poked again one actuator along, and the centres are interpolated.
"""

import math

import numpy as np
from scipy import ndimage

from gpialignd.alignment.acquisition.frames import Shot
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import Refused
from gpialignd.vision.wfs_pattern import make_pattern

_CLEARANCE_ACTUATORS = 2.0
"""A bad actuator nearer than this would distort a poke."""
_SEARCH_ACTUATORS = 3


def square_arm(dm: MirrorSettings, radius: float, angle_deg: float) -> complex:
    """From the pupil's centre to one of four pokes, in actuators; quarter turns give the rest."""
    center = _quarter_turn_center(dm)
    wanted = radius * dm.diameter / 2 * np.exp(1j * math.radians(angle_deg))
    nearest = complex(round((center + wanted).real), round((center + wanted).imag))
    span = range(-_SEARCH_ACTUATORS, _SEARCH_ACTUATORS + 1)
    arms = [nearest + complex(dx, dy) - center for dx in span for dy in span]
    for arm in sorted(arms, key=lambda arm: abs(arm - wanted)):
        if all(_is_clear(dm, center + arm * 1j**turn) for turn in range(4)):
            return arm
    raise Refused("no square of working actuators lies near the configured pokes")


def four_pokes(dm: MirrorSettings, arm: complex) -> Surface:
    center = _quarter_turn_center(dm)
    pattern = np.zeros(dm.shape)
    for turn in range(4):
        corner = center + arm * 1j**turn
        pattern[round(corner.imag), round(corner.real)] = 1.0
    return pattern


def cross(dm: MirrorSettings, angle_deg: float) -> Surface:
    """A ``+`` of rows and columns, or near 45 degrees an ``x``."""
    center = _quarter_turn_center(dm)
    rows, columns = np.indices(dm.shape)
    dx, dy = np.abs(columns - center.real), np.abs(rows - center.imag)
    diagonal = round(angle_deg / 45) % 2 == 1
    on_a_leg = dx == dy if diagonal else np.minimum(dx, dy) <= 0.5
    in_the_pupil = np.hypot(dx, dy) <= dm.diameter / 2
    return _spare_the_bad((on_a_leg & in_the_pupil).astype(np.float64), dm)


def random_field(dm: MirrorSettings) -> Surface:
    center = _quarter_turn_center(dm)
    field = make_pattern(dm.shape, (center.real, center.imag), dm.diameter / 2)
    # Phase is linear in the stroke, so this pattern can be slid on to the pupil's very centre.
    remainder = complex(*dm.center) - center
    slid = ndimage.shift(field, (remainder.imag, remainder.real), order=1, output=np.float64)
    return _spare_the_bad(slid / np.abs(slid).max(), dm)


def further_shots(dm: MirrorSettings) -> dict[Shot, float]:
    """For each axis that needs a second poke, how far the pupil's centre lies from the first."""
    remainder = complex(*dm.center) - _quarter_turn_center(dm)
    shots: dict[Shot, float] = {"poked_x": remainder.real, "poked_y": remainder.imag}
    return {shot: actuators for shot, actuators in shots.items() if actuators}


def one_actuator_along(pattern: Surface, dm: MirrorSettings, shot: Shot) -> Surface:
    """Toward the pupil's centre."""
    step = math.copysign(1, further_shots(dm)[shot])
    shift = (0, step) if shot == "poked_x" else (step, 0)
    return _spare_the_bad(ndimage.shift(pattern, shift, order=0, output=np.float64), dm)


def on_the_wfs(
    pattern: Surface, dm: MirrorSettings, wfs: WfsGeometry, pupil_px: float, shape: tuple[int, ...]
) -> Surface:
    """The pattern as an aligned wavefront sensor would sample it."""
    rows, columns = np.indices(shape)
    from_center = (columns - wfs.center[0]) + 1j * (rows - wfs.center[1])
    actuators_per_px = dm.diameter / pupil_px
    on_dm = from_center * actuators_per_px * np.exp(-1j * math.radians(wfs.rotation_deg))
    on_dm = (-on_dm.conj() if wfs.mirrored else on_dm) + complex(*dm.center)
    return ndimage.map_coordinates(pattern, [on_dm.imag, on_dm.real], order=3, output=np.float64)


def _quarter_turn_center(dm: MirrorSettings) -> complex:
    """The nearest point to the pupil's centre about which the grid has four-fold symmetry."""
    x, y = dm.center
    on_an_actuator = complex(round(x), round(y))
    between_four = complex(math.floor(x) + 0.5, math.floor(y) + 0.5)
    return min(on_an_actuator, between_four, key=lambda point: abs(point - complex(x, y)))


def _is_clear(dm: MirrorSettings, actuator: complex) -> bool:
    columns, rows = dm.actuators
    return (
        1 <= actuator.real < columns - 1
        and 1 <= actuator.imag < rows - 1
        and all(abs(actuator - complex(*bad)) > _CLEARANCE_ACTUATORS for bad in dm.bad_actuators)
    )


def _spare_the_bad(pattern: Surface, dm: MirrorSettings) -> Surface:
    for x, y in dm.bad_actuators:
        pattern[y, x] = 0.0
    return pattern
