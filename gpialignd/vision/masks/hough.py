"""The outer edge of the light, to about a pixel, by the Hough transform of Xie and Ji (2002).

A pair of edge pixels is taken for the ends of an axis. That leaves one unknown, the other axis,
for the remaining pixels to vote on (Savransky et al. 2013, section 2).
"""

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.outline import fit_outline
from gpialignd.vision.masks.scene import Scene, binned, sample

_MIN_COVERAGE = 0.4
"""The share of an outline that must be visible."""

_EDGE_LEVELS = (0.35, 0.15, 0.6)
_CELLS_ACROSS = 80
_MAX_VOTERS = 200
_MAX_PAIRS = 160
_MIN_RADIUS_PX = 6.0
_MAX_STRETCH = 0.2
_LEAST_AXIS_RATIO, _RATIO_STEP, _BINS = 0.635, 0.025, 35
_SECTORS = 36


def find_outer_edge(scene: Scene, levels: tuple[float, ...] = _EDGE_LEVELS) -> Ellipse:
    """The best-supported ellipse that is brighter inside than out, at the first level with one."""
    factor = max(1, round(np.sqrt(scene.lit_pixels) / _CELLS_ACROSS))
    factor = min(factor, min(scene.smooth.shape) // 8)
    cells, positions = binned(scene.smooth, factor)
    cells = ndimage.gaussian_filter(cells, 0.8, radius=2)
    best_coverage = 0.0
    for level in levels:
        points, outward = _edge_candidates(cells, positions, level)
        ellipse = hough_ellipse(points, outward)
        if ellipse is not None:
            ellipse, coverage = _polished(ellipse, points, outward)
            if not _darker_outside(scene, ellipse):
                continue
            if coverage >= _MIN_COVERAGE:
                return ellipse
            best_coverage = max(best_coverage, coverage)
    raise NotFound(
        f"the light has no round outline: at best {best_coverage:.0%} of an ellipse is there, "
        f"and {_MIN_COVERAGE:.0%} is needed"
    )


def hough_ellipse(points: Positions, outward: Positions) -> Ellipse | None:
    """The ellipse with the most votes. The work is bounded, however many points there are."""
    if points.size < 12:
        return None
    voters = np.random.default_rng(0).permutation(points.size)[:_MAX_VOTERS]
    points, outward = points[voters], outward[voters]
    centers, half_axes = _axis_candidates(points, outward)
    if centers.size == 0:
        return None
    offsets = points - centers[:, None]
    scaled = offsets / half_axes[:, None]
    # The paper's formula for the second axis, written in the frame of the first.
    ratios = np.abs(scaled.imag) / np.sqrt(np.maximum(1 - scaled.real**2, 1e-9))
    facing = (offsets * outward.conj()).real > 0.9 * np.abs(offsets)
    bins = np.clip((ratios - _LEAST_AXIS_RATIO) / _RATIO_STEP, 0, _BINS - 1).astype(int) * facing
    slots = bins + _BINS * np.arange(centers.size)[:, None]
    accumulator = np.bincount(slots.ravel(), minlength=_BINS * centers.size).reshape(-1, _BINS)
    # The outermost bins are out of range; neighbours are summed so that no peak is split.
    votes = accumulator[:, 1:-2] + accumulator[:, 2:-1]
    pair, peak = np.unravel_index(votes.argmax(), votes.shape)
    ratio, half_axis = _LEAST_AXIS_RATIO + _RATIO_STEP * (peak + 2), half_axes[pair]
    stretch = (1 - ratio) / (1 + ratio) * half_axis / half_axis.conjugate()
    return Ellipse(centers[pair], abs(half_axis) * (1 + ratio) / 2, stretch)


def _darker_outside(scene: Scene, ellipse: Ellipse) -> bool:
    """In dense clutter, chance alone puts edge pixels on much of any ellipse."""
    shares = np.array([0.8, 0.87, 0.94, 1.16, 1.23, 1.3])
    rings = sample(scene.smooth, ellipse.to_frame(ellipse.radius * shares[:, None] * compass(90)))
    inside, outside = (band[np.isfinite(band)] for band in (rings[:3], rings[3:]))
    return inside.size > 0 and (outside.size == 0 or bool(outside.mean() < 0.6 * inside.mean()))


def _edge_candidates(
    cells: Image, positions: Positions, level: float
) -> tuple[Positions, Positions]:
    """Where the image crosses ``level``, and the direction in which it darkens there."""
    lit = cells > level
    inner = np.s_[1:-1, 1:-1]
    surrounded = lit[:-2, 1:-1] & lit[2:, 1:-1] & lit[1:-1, :-2] & lit[1:-1, 2:]
    y, x = (index + 1 for index in np.nonzero(lit[inner] & ~surrounded))
    fall = (cells[y, x - 1] - cells[y, x + 1] + 1j * (cells[y - 1, x] - cells[y + 1, x])) / 2
    sloping = np.abs(fall) > 1e-6
    y, x, fall = y[sloping], x[sloping], fall[sloping]
    outward: Positions = np.exp(1j * np.angle(fall))
    to_crossing = np.minimum((cells[y, x] - level) / np.abs(fall), 1.0)
    return positions[y, x] + outward * to_crossing * abs(positions[0, 1] - positions[0, 0]), outward


def _axis_candidates(points: Positions, outward: Positions) -> tuple[Positions, Positions]:
    """Centres and half-lengths of the pairs whose edges face most squarely away from each other."""
    first, second = np.triu_indices(points.size, 1)
    chords = points[first] - points[second]
    lengths = np.abs(chords)
    squareness = (chords * (outward[first] - outward[second]).conj()).real / (2 * lengths + 1e-9)
    # Short chords across texture or lettering would crowd out the few that span the mask.
    plausible = np.nonzero((squareness > 0.9) & (lengths > 2 * _MIN_RADIUS_PX))[0]
    merit = lengths[plausible] * (squareness[plausible] - 0.9)
    chosen = plausible[np.argsort(-merit)[: 2 * _MAX_PAIRS : 2]]
    return points[second[chosen]] + chords[chosen] / 2, chords[chosen] / 2


def _polished(ellipse: Ellipse, points: Positions, outward: Positions) -> tuple[Ellipse, float]:
    """A least-squares fit to the points near an ellipse, and the share of it that they cover."""
    for tolerance in (0.12, 0.08):
        in_mask = ellipse.to_mask(points)
        near = np.abs(np.abs(in_mask) / ellipse.radius - 1) < tolerance
        near &= (in_mask * outward.conj()).real > 0.8 * np.abs(in_mask)
        sectors = np.floor(np.angle(in_mask[near]) / (2 * np.pi) * _SECTORS)
        coverage = np.unique(sectors % _SECTORS).size / _SECTORS
        if coverage < _MIN_COVERAGE:
            break
        ellipse = fit_outline(ellipse, points[near], rounds=2).ellipse
    if abs(ellipse.stretch) > _MAX_STRETCH or ellipse.radius < _MIN_RADIUS_PX:
        return ellipse, 0.0
    return ellipse, coverage
