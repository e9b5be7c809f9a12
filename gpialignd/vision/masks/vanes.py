"""The vanes of a stop: found by k-means and PCA, then traced on the grey values."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.lines import Line, fit_line, k_means
from gpialignd.vision.masks.aperture import Aperture
from gpialignd.vision.masks.ellipse import Ellipse, Positions, as_points
from gpialignd.vision.measurement import as_point

_SHADOW_LEVEL, _THIN_SHADOW_LEVEL = 0.7, 0.75
"""Of the lighting; and for a vane that the blur fills in, of the light on both sides of it."""
_MAX_MISS = 0.45
"""How far from the centre a vane may pass, over the radius."""
_MIN_SHARE_DARK = 0.87
_FEWEST_POINTS = 4
_FULL_DEPTH = 0.67


@dataclass(frozen=True)
class Vane:
    midline: Positions
    """Points in the frame, half way between its two edges, running outward."""
    width_px: float

    def line(self, outline: Ellipse) -> Line:
        """Its line in the mask's own plane."""
        return fit_line(as_points(outline.to_mask(self.midline))).pointing_away_from((0, 0))


def find_vanes(stop: Aperture, rings: Positions, transmission: Image, hub_px: float) -> list[Vane]:
    """Every straight shadow across ``rings``, which span the open annulus, in order of angle."""
    chords, bearings, tilts = _dark_chords(stop, rings, transmission)
    middle = rings[len(rings) // 2]
    # Diffraction draws a bright line down a wide vane, which must not split it.
    gap = int(2 * stop.blur_px / abs(middle[1] - middle[0])) | 1
    covered = ndimage.maximum_filter1d(np.isin(np.arange(middle.size), bearings), gap, mode="wrap")
    firsts, lasts = (np.flatnonzero(covered & ~np.roll(covered, way)) for way in (1, -1))
    if firsts.size == 0:
        return []
    seeds = (middle[firsts] + middle[np.roll(lasts, -int(lasts[0] < firsts[0]))]) / 2
    labels = k_means(middle[bearings], seeds)
    found = []
    for arm in np.unique(labels):
        # Most chords fit side by side at the vane's own tilt, whatever bumps widen it in places.
        counts = np.bincount(tilts[labels == arm])
        widest = np.flatnonzero(counts == counts.max())
        strip = chords[(labels == arm) & (tilts == widest[widest.size // 2])]
        line = fit_line(as_points(strip.ravel())).pointing_away_from(as_point(stop.outline.center))
        width_px = float(np.ptp(line.across(as_points(strip.mean(axis=1))))) + 1
        longer, shorter = sorted(_sides(stop, line, width_px, hub_px), key=len, reverse=True)
        if len(shorter) < _FEWEST_POINTS:
            continue
        vane = _between(longer, shorter, stop.outline.center)
        # Diffraction may light part of a vane, and the blur all of a thin one.
        levels = np.sort(stop.probe.transmission(vane.midline))
        depth = 1 - levels[levels.size // 4]
        if depth > _FULL_DEPTH or vane.width_px < 4 * stop.blur_px:
            found.append((vane, depth))
    # Beside true shadows, paler lines are the troughs of fringes.
    deepest = max((depth for _, depth in found), default=0.0)
    vanes = [vane for vane, depth in found if depth > _FULL_DEPTH * deepest]
    return sorted(vanes, key=lambda vane: vane.line(stop.outline).angle_rad)


def _dark_chords(
    stop: Aperture, rings: Positions, transmission: Image
) -> tuple[Positions, NDArray[np.intp], NDArray[np.intp]]:
    """The straight lines that stay in shadow from the inner ring to the outer.

    Returns their points, their columns on the middle ring, and an index of their tilt.
    """
    radii, count = np.abs(stop.outline.to_mask(rings[:, 0])), rings.shape[1]
    row, middle = np.arange(len(rings)), len(rings) // 2
    flank = np.ceil(2.5 * stop.blur_px * count / (2 * np.pi * radii)).astype(int)[:, None]
    beside = [
        transmission[row[:, None], (np.arange(count) + way * flank) % count] for way in (1, -1)
    ]
    dark = transmission < np.maximum(_SHADOW_LEVEL, _THIN_SHADOW_LEVEL * np.minimum(*beside))
    most_px = min(0.95 * radii[0], _MAX_MISS * stop.outline.radius)
    misses_px = np.linspace(-most_px, most_px, 2 * int(np.clip(most_px, 8, 40)) + 1)
    turns = np.arcsin(misses_px[:, None] / radii) * count / (2 * np.pi)
    shifts = np.rint(turns - turns[:, middle, None]).astype(int)
    tried = np.flatnonzero(dark[middle - 1 : middle + 2].any(axis=0))
    columns = (tried[:, None, None] + shifts) % count
    seen = np.isfinite(transmission)[row, columns].sum(axis=-1)
    enough = _MIN_SHARE_DARK * np.maximum(seen, len(rings) / 2)
    chosen, tilts = np.nonzero(dark[row, columns].sum(axis=-1) >= enough)
    return rings[row, columns[chosen, tilts]], tried[chosen], tilts


def _sides(stop: Aperture, line: Line, width_px: float, hub_px: float) -> list[Image]:
    """Points on the straight parts of a vane's two edges."""
    outline, blur_px = stop.outline, stop.blur_px
    direction, normal = complex(*line.direction), complex(*line.normal)
    nearest = complex(*line.point) + direction * line.along(np.array(as_point(outline.center)))
    inner_px = max(hub_px + 3 * blur_px, 0.2 * outline.radius)
    reach_px = 1.5 * blur_px + 0.005 * outline.radius
    sides = []
    for outward in (normal, -normal):
        starts = nearest + outward * width_px / 2 + direction * np.arange(outline.radius)
        radii = np.abs(outline.to_mask(starts))
        starts = starts[(radii > inner_px) & (radii < outline.radius - 3 * blur_px)]
        edges, clear = stop.probe.edges(starts, np.full_like(starts, -outward), reach_px, blur_px)
        sides.append(_trimmed(as_points(edges[clear]), line))
    return sides


def _trimmed(points: Image, line: Line) -> Image:
    """The points that keep to one straight line, which is roughly parallel to ``line``."""
    if len(points) < _FEWEST_POINTS:
        return points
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
