"""The vanes of a stop: found by k-means and PCA, then traced on the grey values."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.lines import Line, cluster_arms, fit_line
from gpialignd.vision.masks.edges import EdgeProbe
from gpialignd.vision.masks.ellipse import Ellipse, Positions, as_points
from gpialignd.vision.masks.scene import binned
from gpialignd.vision.measurement import as_point

_VANE_COUNTS = range(3, 9)
_SHADOW_LEVEL = 0.6
_TAB_FREE_SHARE = 0.85
"""Of the outer radius. Tabs on the rim lie mostly beyond it."""
_SLICES = 14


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
    cell_px = max(1, round(outline.radius / 130))
    shadows, count = _spanning_shadows(probe, outline, inner_px, cell_px)
    if count not in _VANE_COUNTS:
        raise NotFound(
            f"{count} spiders cross the aperture, where a Lyot stop has {_VANE_COUNTS[0]} to "
            f"{_VANE_COUNTS[-1]}: is the stop in the beam? A bare outline is measured as a pupil"
        )
    center = as_point(outline.center)
    labels = cluster_arms(as_points(shadows), center, count)
    vanes = []
    for arm in range(count):
        line, width_px = _without_tabs(shadows[labels == arm], outline.center, cell_px)
        sides = _sides(probe, outline, line.pointing_away_from(center), width_px, hub_px, blur_px)
        vanes.append(_between(*sides, outline.center))
    return sorted(vanes, key=lambda vane: vane.line(outline).angle_rad)


def _spanning_shadows(
    probe: EdgeProbe, outline: Ellipse, inner_px: float, cell_px: int
) -> tuple[Positions, int]:
    """The dark cells of the shadows that cross the whole annulus, and the number of shadows."""
    cells, positions = binned(probe.scene.image, cell_px)
    radii = np.abs(outline.to_mask(positions))
    outer_px = max(_TAB_FREE_SHARE * outline.radius, (inner_px + outline.radius) / 2)
    annulus = (radii > inner_px) & (radii < outer_px)
    dark = np.zeros_like(annulus)
    levels = ndimage.gaussian_filter(cells, 0.7, radius=1)[annulus]
    dark[annulus] = levels < _SHADOW_LEVEL * probe.lighting.at(positions[annulus])
    labels = ndimage.label(dark, np.ones((3, 3)))[0][dark]
    at_border = np.pad(np.zeros(np.subtract(dark.shape, 2), bool), 1, constant_values=True)
    outermost = (at_border | (radii > outer_px - 2 * cell_px))[dark]
    spanning = np.intersect1d(labels[radii[dark] < inner_px + 2 * cell_px], labels[outermost])
    return positions[dark][np.isin(labels, spanning)], spanning.size


def _without_tabs(shadow: Positions, center: complex, cell_px: int) -> tuple[Line, float]:
    """The midline and width of a shadow, from its straighter side and its narrowest part.

    A tab only ever widens a vane, but it may cover most of one side.
    """
    offsets = shadow - center
    radii, bearings = np.abs(offsets), np.angle(offsets / offsets.mean())
    count = int(np.clip(np.ptp(radii) / (1.5 * cell_px), 3, _SLICES))
    slices = np.minimum((count * (radii - radii.min()) / np.ptp(radii)).astype(int), count - 1)
    order = np.lexsort((bearings, slices))
    firsts = np.unique(slices[order], return_index=True)[1]
    sides = [shadow[order[firsts]], shadow[order[firsts - 1]]]
    straight = [_straightest_part(side, 0.8 * cell_px) for side in sides]
    better = int(straight[1].size > straight[0].size)
    edge = fit_line(as_points(straight[better]))
    distances = edge.across(as_points(sides[1 - better]))
    across_px = distances[np.argsort(np.abs(distances))[distances.size // 10]]
    middle = complex(*edge.point) + complex(*edge.normal) * across_px / 2
    return Line(as_point(middle), edge.angle_rad), abs(across_px) + cell_px


def _straightest_part(points: Positions, tolerance_px: float) -> Positions:
    """The points near the best of all the lines through two of them."""
    first, second = np.triu_indices(points.size, 1)
    directions = np.exp(-1j * np.angle(points[second] - points[first]))
    misses = np.abs(((points - points[first, None]) * directions[:, None]).imag)
    best = (np.minimum(misses, tolerance_px) ** 2).sum(axis=1).argmin()
    return points.compress(misses[best] < tolerance_px)


def _sides(
    probe: EdgeProbe, outline: Ellipse, line: Line, width_px: float, hub_px: float, blur_px: float
) -> tuple[Image, Image]:
    """Points on the straight parts of a vane's two edges, the longer first."""
    direction, normal = complex(*line.direction), complex(*line.normal)
    nearest = complex(*line.point) + direction * line.along(np.array(as_point(outline.center)))
    inner_px = max(hub_px + 3 * blur_px, 0.2 * outline.radius)
    reach_px = 1.5 * blur_px + 0.005 * outline.radius
    sides = []
    for outward in (normal, -normal):
        starts = nearest + outward * width_px / 2 + direction * np.arange(outline.radius)
        radii = np.abs(outline.to_mask(starts))
        starts = starts[(radii > inner_px) & (radii < outline.radius - 3 * blur_px)]
        edges, clear = probe.edges(starts, np.full_like(starts, -outward), reach_px, blur_px)
        sides.append(_trimmed(as_points(edges[clear]), line))
    return (sides[0], sides[1]) if len(sides[0]) >= len(sides[1]) else (sides[1], sides[0])


def _trimmed(points: Image, line: Line) -> Image:
    """The points that keep to one straight line, which is roughly parallel to ``line``."""
    if len(points) < 4:
        raise NotFound("a shadow that crosses the aperture lacks the straight edges of a spider")
    for _ in range(3):
        misses = line.across(points)
        misses = np.abs(misses - np.sort(misses)[misses.size // 2])
        kept: Image = points[misses <= 4 * np.sort(misses)[misses.size // 2] + 0.03]
        line = fit_line(kept)
    return kept


def _between(longer: Image, shorter: Image, center: complex) -> Vane:
    """The vane with these edges. One that a tab cuts short is taken as parallel to the other."""
    long_line, short_line = fit_line(longer), fit_line(shorter)
    if len(shorter) < 0.7 * len(longer):
        through = shorter[np.argsort(long_line.across(shorter))[len(shorter) // 2]]
        short_line = Line((through[0], through[1]), long_line.angle_rad)
    midline = np.concatenate(
        [_halfway(longer, long_line, short_line), _halfway(shorter, short_line, long_line)]
    )
    width_px = abs(float(long_line.across(np.array(short_line.point))))
    return Vane(midline[np.argsort(np.abs(midline - center))], width_px)


def _halfway(points: Image, own: Line, other: Line) -> Positions:
    """Points of one edge, carried with their errors half way to the other edge."""
    gaps_px = other.across(points - np.outer(own.across(points), own.normal))
    return np.asarray(points @ np.array([1, 1j]) - complex(*other.normal) * gaps_px / 2)
