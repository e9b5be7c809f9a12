"""The vanes of a stop: found by k-means and PCA, then traced on the grey values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.lines import Line, cluster_arms, fit_line
from gpialignd.vision.masks.edges import EdgeProbe
from gpialignd.vision.masks.ellipse import Ellipse, Positions, as_point, as_points
from gpialignd.vision.masks.outline import Trace
from gpialignd.vision.masks.scene import binned

_VANE_COUNTS = range(3, 9)
_SHADOW_LEVEL = 0.6
_TAB_FREE_SHARE = 0.8
"""Of the outer radius. Tabs on the rim lie beyond it."""


@dataclass(frozen=True)
class Vane:
    midline: Positions
    """Points in the frame, half way between its two edges, running outward."""
    width_px: float

    def line(self, outline: Ellipse) -> Line:
        """Its line in the mask's own plane."""
        return fit_line(as_points(outline.to_mask(self.midline))).pointing_away_from((0, 0))


def find_vanes(probe: EdgeProbe, outline: Ellipse, hub_px: float, blur_px: float) -> list[Vane]:
    """Every vane from the central obscuration to the rim, in order of angle."""
    inner_px = max(hub_px + 0.06 * outline.radius, 0.25 * outline.radius)
    shadows, count, cell_px = _spanning_shadows(probe, outline, inner_px)
    if count not in _VANE_COUNTS:
        raise NotFound(
            f"{count} spiders cross the aperture, where a Lyot stop has {_VANE_COUNTS[0]} to "
            f"{_VANE_COUNTS[-1]}: is the stop in the beam? A bare outline is measured as a pupil"
        )
    labels = cluster_arms(shadows, as_point(outline.center), count)
    span_px = (max(hub_px + 3 * blur_px, 0.2 * outline.radius), outline.radius - 3 * blur_px)
    vanes = []
    for arm in range(count):
        line, width_px = _without_tabs(shadows[labels == arm], cell_px)
        line = line.pointing_away_from(as_point(outline.center))
        vanes.append(_traced(probe, outline, line, width_px, span_px, blur_px))
    return sorted(vanes, key=lambda vane: vane.line(outline).angle_rad)


def opposite_vane_traces(vanes: Sequence[Vane], outline: Ellipse) -> list[Trace]:
    """A trace for each pair of vanes that a half turn swaps. The centre lies midway between them."""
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


def _spanning_shadows(
    probe: EdgeProbe, outline: Ellipse, inner_px: float
) -> tuple[Image, int, int]:
    """The dark pixels of shadows that cross the whole annulus, their number, and the pixel size."""
    cell_px = max(1, round(outline.radius / 130))
    cells, positions = binned(probe.scene.image, cell_px)
    radii = np.abs(outline.to_mask(positions))
    outer_px = max(_TAB_FREE_SHARE * outline.radius, (inner_px + outline.radius) / 2)
    annulus = (radii > inner_px) & (radii < outer_px)
    dark = np.zeros_like(annulus)
    levels = ndimage.gaussian_filter(cells, 0.7, radius=1)[annulus]
    dark[annulus] = levels < _SHADOW_LEVEL * probe.lighting.at(positions[annulus])
    labels = ndimage.label(dark, np.ones((3, 3)))[0][dark]
    radii, positions = radii[dark], positions[dark]
    spanning = np.intersect1d(
        labels[radii < inner_px + 2 * cell_px], labels[radii > outer_px - 2 * cell_px]
    )
    return as_points(positions[np.isin(labels, spanning)]), spanning.size, cell_px


def _without_tabs(points: Image, cell_px: int) -> tuple[Line, float]:
    """The line and width of a shadow, leaving out the stretches where a tab widens it."""
    line = fit_line(points)
    for _ in range(2):
        along = line.along(points)
        slice_px = max(3.0 * cell_px, np.ptp(along) / 12)
        slices = ((along - along.min()) / slice_px).astype(int)
        counts = np.bincount(slices)
        usual = np.percentile(counts[1:-1] if counts.size > 3 else counts, 35)
        plain = np.abs(counts - usual) <= 0.15 * usual + 2
        if np.count_nonzero(plain) >= 3:
            middles = [np.bincount(slices, axis)[plain] for axis in points.T]
            line = fit_line(np.transpose(middles) / np.maximum(counts[plain, None], 1))
    return line, float(usual * cell_px**2 / slice_px)


def _traced(
    probe: EdgeProbe,
    outline: Ellipse,
    line: Line,
    width_px: float,
    span_px: tuple[float, float],
    blur_px: float,
) -> Vane:
    """Follow both edges of a vane, and keep the places where it has its usual width."""
    direction, normal = complex(*line.direction), complex(*line.normal)
    axis = complex(*line.point) + direction * np.arange(-outline.radius, outline.radius)
    outward = ((axis - outline.center) / direction).real > 0
    radii = np.abs(outline.to_mask(axis))
    axis = axis[outward & (radii > span_px[0]) & (radii < span_px[1])]
    sides = np.repeat([normal, -normal], axis.size)
    starts = np.tile(axis, 2) + sides * width_px / 2
    edges, clear = probe.edges(starts, -sides, 2 * blur_px + 0.015 * outline.radius, blur_px)
    left, right = edges.reshape(2, -1)[:, clear.reshape(2, -1).all(axis=0)]
    if left.size < max(5, axis.size // 4):
        raise NotFound("a shadow that crosses the aperture lacks the straight edges of a spider")
    widths = np.abs(left - right)
    width_px = float(np.median(widths))
    midline = ((left + right) / 2)[np.abs(widths - width_px) < 3 * robust_sigma(widths) + 0.05]
    for _ in range(2):
        misses = fit_line(as_points(midline)).across(as_points(midline))
        midline = midline[np.abs(misses - np.median(misses)) < 3 * robust_sigma(misses) + 0.03]
    return Vane(midline, width_px)
