"""What the vanes of a stop, taken together, say of its centre and its rotation."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from gpialignd.vision.lines import Line
from gpialignd.vision.masks.consensus import Estimate
from gpialignd.vision.masks.ellipse import Ellipse, as_points
from gpialignd.vision.masks.outline import robust_fit
from gpialignd.vision.masks.vanes import Vane

_MAX_PAIR_KINK_DEG = 1.5
_GRID_BIAS_PX = 0.03
_NEGLIGIBLE_SWIRL_RAD = np.radians(0.3)


def vanes_center(vanes: Sequence[Vane], outline: Ellipse) -> Estimate | None:
    """The point about which a half turn swaps the vanes; None if they have no such symmetry.

    Opposite vanes need not be in line. On GPI they are parallel, and pass either side of it.
    """
    half, odd = divmod(len(vanes), 2)
    if odd or half < 2:
        return None
    offsets, normals, own_terms = [], [], []
    for one, other in zip(vanes[:half], vanes[half:], strict=True):
        first, second = one.line(outline), other.line(outline)
        if first.direction @ second.direction > -np.cos(np.radians(_MAX_PAIR_KINK_DEG)):
            return None
        points = as_points(outline.to_mask(np.concatenate([one.midline, other.midline])))
        side = np.repeat([1.0, -1.0], [one.midline.size, other.midline.size])
        offsets.append(points @ first.normal)
        normals.append(np.tile(first.normal, (side.size, 1)))
        own_terms.append(np.column_stack([side, points @ first.direction / outline.radius]))
    design = np.hstack([np.vstack(normals), block_diag(*own_terms)])
    fit = robust_fit(design, np.concatenate(offsets), rounds=3)
    center = outline.to_frame(np.array(complex(*fit.solution[:2])))
    # A vane that runs along the pixel grid meets every pixel at the same phase.
    slants = [vane.midline[-1] - vane.midline[0] for vane in vanes]
    pixels_crossed = min(min(abs(slant.real), abs(slant.imag)) for slant in slants)
    grid_sigma_px = _GRID_BIAS_PX / max(1.0, pixels_crossed)
    return Estimate(complex(center), float(np.hypot(fit.sigma_px, grid_sigma_px)))


def rotation_deg(vanes: Sequence[Vane], outline: Ellipse) -> float:
    """The vanes' mean turn from an even fan whose first arm lies along the +x, +y diagonal."""
    if not vanes:
        return 0.0
    lines = [vane.line(outline) for vane in vanes]
    pitch_rad = 2 * np.pi / len(lines)
    turns_rad = np.array([line.angle_rad - k * pitch_rad for k, line in enumerate(lines)])
    turn_rad = turns_rad.mean() + _turn_from_positions_rad(lines) - np.pi / 4
    return float(np.degrees((turn_rad + pitch_rad / 2) % pitch_rad - pitch_rad / 2))


def _turn_from_positions_rad(lines: Sequence[Line]) -> float:
    """What to add to the vanes' mean slope so that their positions, a far longer lever, count.

    That needs vanes that pass the centre as much on one side as on the other, as they do on any
    stop with a mirror line. On a pinwheel they all swirl one way, and their slopes must serve.
    """
    misses_px = np.array([line.normal @ line.point for line in lines])
    levers_px = np.array([line.direction @ line.point for line in lines])
    swirls_rad = (misses_px + np.roll(misses_px, 1)) / (levers_px + np.roll(levers_px, 1))
    if swirls_rad.min() > _NEGLIGIBLE_SWIRL_RAD or swirls_rad.max() < -_NEGLIGIBLE_SWIRL_RAD:
        return 0.0
    return float(misses_px.sum() / levers_px.sum())
