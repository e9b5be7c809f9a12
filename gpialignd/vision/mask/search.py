"""Where a design lies in a frame, to a pixel or so, at any scale, turn and mirror image."""

import numpy as np

from gpialignd.errors import NotFound, WrongMask
from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask.design import Design, likely_turns
from gpialignd.vision.mask.placement import Placement, freedom
from gpialignd.vision.mask.view import Cells, View
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.registration.fit import Solution, TemplateFit
from gpialignd.vision.registration.light import extent
from gpialignd.vision.registration.warp import Linear

_CELLS_PER_RADIUS = (20, 45)
_SMALLEST_RADIUS_PX = 6
_LEAST_SHADED_SHARE = 0.002
_LEAST_DECIDED = 0.25
"""Of the gain in cost that the true turn should have over a rival."""
_CHANCE_PIXELS = 100
_SAME_TURN_DEG = 12.0
_MOST_TURNS = 4
_LEAST_LIKENESS = 0.6
"""Of the best turn's."""


def search_mask(view: View, design: Design) -> tuple[Placement, Image, float]:
    """The light's moments give the size, and correlation in angle the turn; then fits decide.

    With the place comes the polynomial of the lighting, and the angle in degrees to any other turn
    that the frame does not rule out.
    """
    lit_px = np.count_nonzero(view.image > 0.25)
    cells = view.cells(np.sqrt(lit_px) / 50)
    if not (transmission := cells.transmission()).max() > 0:
        raise NotFound("the frame is dark wherever the unmasked frame is lit")
    if view.unmasked is not None:
        _check_mask_shows(transmission[cells.light > 0.25])
    middle, rms_radius_px = extent(transmission, cells.positions)
    scale = rms_radius_px / design.rms_radius
    if (radius_px := scale * design.radius) < _SMALLEST_RADIUS_PX:
        raise NotFound("the light covers too few pixels for a mask")
    about, best = (
        design.middle,
        Placement(middle + scale * (design.center - design.middle), Linear(scale)),
    )
    lighting = None
    for count in _CELLS_PER_RADIUS:
        cells = view.cells(radius_px / count)
        pixels = cells.within(middle, 1.15 * radius_px + abs(best.center - middle))
        templates = design.blurred(0.7 * cells.size_px / scale, 2.0 * cells.size_px / scale)
        fits = [
            TemplateFit(
                pixels,
                templates,
                Solution(each.warp(design), None, lighting),
                freedom(view, design),
            )
            for each in _turns(cells, design, best, about)
        ]
        for fit in fits:
            fit.settle(0.1 * cells.size_px, most_steps=8 if lighting is None else 4)
        fit = min(fits, key=lambda fit: fit.cost)
        about, best, lighting = design.center, Placement.of(fit.warp, design), fit.lighting
        if not best.is_plausible(scale):
            raise WrongMask("no size or turn of the design is like the light")
    doubts_deg = [_angle_if_as_good(rival, fit, design) for rival in fits if rival is not fit]
    return best, fit.lighting, max(doubts_deg, default=0.0)


def _check_mask_shows(through: Image) -> None:
    if through.size and np.mean(through < 0.7 * np.percentile(through, 90)) < _LEAST_SHADED_SHARE:
        raise NotFound("the light is the same as in the unmasked frame: is the mask in the beam?")


def _angle_if_as_good(rival: TemplateFit, best: TemplateFit, design: Design) -> float:
    """What tells two turns apart, such as one bump, may be missing or out of view."""
    difference = float(np.mean((rival.model - best.model) ** 2))
    chance = _CHANCE_PIXELS * best.cost / best.model.size
    if rival.cost - best.cost > max(_LEAST_DECIDED * difference, chance):
        return 0.0
    own = Placement.of(best.warp, design).to_frame
    other = Placement.of(rival.warp, design).nearest_to(own, design).to_frame
    angle_deg = abs(float(np.angle(other(1 + 0j) / own(1 + 0j), deg=True)))
    return angle_deg if angle_deg > _SAME_TURN_DEG else 0.0


def _turns(cells: Cells, design: Design, start: Placement, about: complex) -> list[Placement]:
    """The likeliest turns about a point of the design, leaving out those that look the same."""
    if design.is_round:
        return [start]
    pivot = start.center + start.to_frame(about - design.center)
    rings = pivot + start.to_frame(design.rings(about) - about)
    seen = sample(cells.transmission(), (rings - cells.positions[0, 0]) / cells.size_px)
    peaks = likely_turns(design.polar(about), np.nan_to_num(seen))
    turns: list[Linear] = []
    for likeness, turn in peaks:
        if likeness < _LEAST_LIKENESS * peaks[0][0] or len(turns) == _MOST_TURNS:
            break
        twins = (each.after(symmetry) for each in turns for symmetry in design.symmetries)
        if all(abs(twin(1 + 0j) - turn(1 + 0j)) + abs(twin(1j) - turn(1j)) > 0.1 for twin in twins):
            turns.append(turn)
    maps = [start.to_frame.after(turn) for turn in turns or [Linear(1)]]
    return [Placement(pivot + each(design.center - about), each) for each in maps]
