"""The steps where a graded ring is cut off, by its own mount or by another stop in the beam."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpialignd.vision.masks.edges import MIN_BLUR_PX, EdgeProbe, Lighting
from gpialignd.vision.masks.ellipse import Ellipse, compass
from gpialignd.vision.masks.outline import OutlineFit, fit_outline
from gpialignd.vision.masks.rim import fit_cut_rim
from gpialignd.vision.masks.scene import Scene, sample

_MIN_STEP = 0.06
"""Of the ring's peak. GPI's apodizers end in steps of less than 0.03, too faint to matter."""
_STANDS_OUT = 1.8
"""A step is this much steeper than its flanks; the slope of even a narrow ring is not."""
_REACH = 1.6
_RAYS = 120
_FLANK = 3
"""Samples, of half a cell each, from a step to where the slope is the ring's own again."""


@dataclass(frozen=True)
class HardEdge:
    fit: OutlineFit
    dark_side: int
    """+1 if it is dark outside, -1 if inside."""


def find_hard_edges(scene: Scene, outline: Ellipse, cell_px: int) -> list[HardEdge]:
    """The outer and the inner step, where there is one. Neither need share the ring's centre."""
    radii = np.arange(0, _REACH * outline.radius, cell_px / 2)
    positions = outline.to_frame(compass(_RAYS)[:, None] * radii)
    rays = ndimage.correlate1d(sample(scene.smooth, positions), np.ones(3) / 3, 0, mode="wrap")
    # The fall over a sample, scaled so that a sharp step gives its own height.
    falls = -3 * ndimage.gaussian_filter1d(rays, 1.0, order=1, radius=3)
    edges = []
    for dark_side in (+1, -1):
        slopes = dark_side * falls
        flanks = np.maximum(slopes[:, : -2 * _FLANK], slopes[:, 2 * _FLANK :])
        steps = np.nan_to_num(slopes[:, _FLANK:-_FLANK] - _STANDS_OUT * np.maximum(flanks, 0))
        # Near the centre the rays share their pixels, and so their noise.
        nearest_px = 0.8 * outline.radius if dark_side > 0 else 2.5 * cell_px
        steps[:, radii[_FLANK:-_FLANK] < nearest_px] = 0
        places = steps.argmax(axis=1)
        points = positions[np.arange(_RAYS), places + _FLANK]
        # Noise peaks too, but not at the same radius on the next rays.
        heights = np.take_along_axis(np.roll(steps, 3, axis=0), places[:, None], 1)[:, 0]
        strong = heights > _MIN_STEP
        if strong.mean() < 0.4:
            continue
        rough = fit_outline(outline, points[strong])
        if rough.scatter_px < cell_px and _is_opaque(scene, rough.ellipse, dark_side):
            height = float(np.median(heights[strong]))
            edges.append(HardEdge(_refined(scene, rough, dark_side, height, cell_px), dark_side))
    return edges


def _is_opaque(scene: Scene, ellipse: Ellipse, dark_side: int) -> bool:
    """Whether a round step ends in darkness, as the rings of dust and print-through do not."""
    shares = np.array([[0.9], [1.1]] if dark_side > 0 else [[1.4], [0.5]])
    lit, dark = np.nan_to_num(
        sample(scene.smooth, ellipse.to_frame(ellipse.radius * shares * compass(36)))
    )
    return abs(ellipse.stretch) < 0.2 and bool(np.median(dark) < 0.3 * np.median(lit))


def _refined(
    scene: Scene, rough: OutlineFit, dark_side: int, height: float, cell_px: int
) -> OutlineFit:
    ellipse, blur_px = rough.ellipse, max(MIN_BLUR_PX, 0.3 * cell_px)
    probe = EdgeProbe(scene, Lighting.even(ellipse, height))
    points, share_seen = probe.circle(ellipse, ellipse.radius, dark_side, 2 * blur_px, blur_px)
    if share_seen <= 0.4:
        return rough
    whole = fit_outline(ellipse, points)
    return fit_cut_rim(whole, points) if dark_side > 0 else whole
