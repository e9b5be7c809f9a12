"""What the vanes of a stop, taken together, say of its centre and its rotation."""

from collections.abc import Sequence

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.masks.ellipse import Ellipse, as_points
from gpialignd.vision.masks.outline import Trace
from gpialignd.vision.masks.vanes import Vane


def opposite_vane_traces(vanes: Sequence[Vane], outline: Ellipse) -> list[Trace]:
    """A trace for each pair of vanes that a half turn swaps: the centre is midway between."""
    traces = []
    half = len(vanes) // 2
    for one, other in zip(vanes[:half], vanes[half:], strict=False):
        first, second = one.line(outline), other.line(outline)
        if first.direction @ second.direction > -np.cos(np.radians(1.0)):
            continue
        points = as_points(outline.to_mask(np.concatenate([one.midline, other.midline])))
        side = np.repeat([1.0, -1.0], [one.midline.size, other.midline.size])
        shared = np.tile([*first.normal, 0, 0], (side.size, 1))
        own = np.column_stack([side, points @ first.direction / outline.radius])
        traces.append(Trace(points @ first.normal, shared, own))
    return traces


def rotation_deg(vanes: Sequence[Vane], outline: Ellipse) -> float:
    """The vanes' mean turn from an even fan whose first arm lies along the +x, +y diagonal."""
    lines = [vane.line(outline) for vane in vanes]
    pitch_rad = 2 * np.pi / len(lines)
    turns_rad = np.array([line.angle_rad - k * pitch_rad for k, line in enumerate(lines)])
    if np.ptp(turns_rad) > pitch_rad / 2:
        raise NotFound(f"the {len(lines)} spiders are unevenly spread: is one hidden?")
    # If the vanes pass the centre as much on one side as on the other, as on any stop with a
    # mirror line, then their positions give the turn, with a far longer lever than their slopes.
    offsets_px, variance = [], 0.0
    for vane, line in zip(vanes, lines, strict=True):
        points = as_points(outline.to_mask(vane.midline))
        offsets_px.append((line.normal @ line.point, line.direction @ line.point))
        variance += line.across(points).var() / (line.along(points) ** 2).sum()
    misses_px, levers_px = np.transpose(offsets_px)
    correction_rad = misses_px.sum() / levers_px.sum()
    if abs(correction_rad) > 6 * np.sqrt(variance) / len(lines):
        correction_rad = 0.0
    turn_rad = turns_rad.mean() + correction_rad - np.pi / 4
    return float(np.degrees((turn_rad + pitch_rad / 2) % pitch_rad - pitch_rad / 2))
