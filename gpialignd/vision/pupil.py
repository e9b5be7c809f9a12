"""The outer edge of any roughly round pupil: sharp or soft, textured, segmented or clipped."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.edges import EdgeProbe, Lighting, ray_directions
from gpialignd.vision.masks.ellipse import Ellipse, Positions, as_point
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.outline import OutlineFit, circle_trace, fit_outline
from gpialignd.vision.masks.scene import prepare_scene

_EDGE_LEVELS = (0.5, 0.25)
"""Where the true edge lies in a blurred image: at a half in incoherent light, else a quarter."""
_SEARCH_SHARE = 0.15
_MIN_SHARE_SEEN = 0.3
_MAX_RAGGEDNESS = 0.09
"""The scatter of the edge about its ellipse, over the radius. A hexagon has 0.06."""


def find_pupil(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """Measure a pupil. The ellipse is where its light last falls to half the local brightness."""
    scene = prepare_scene(frame, dark)
    outline = find_outer_edge(scene)
    probe = EdgeProbe(scene, Lighting.of(scene, outline))
    blur_px = probe.blur_px(outline)
    reach_px = min(_SEARCH_SHARE * outline.radius + 2 * blur_px, 0.6 * outline.radius)
    radii = outline.radius + np.arange(-reach_px, reach_px, blur_px / 2)
    positions = outline.to_frame(ray_directions(outline.radius)[:, None] * radii)
    rays = ndimage.gaussian_filter1d(probe.transmission(positions), 1.0, radius=2)
    half, quarter = (_contour(outline, positions, rays, level) for level in _EDGE_LEVELS)
    # The two contours share a centre unless the edge is softer on one side, which leaves a doubt.
    doubt = (quarter.ellipse.center - half.ellipse.center) / 2
    sigma_px = np.linalg.norm([half.sigma_px, abs(doubt), 0.002 * blur_px])
    return EllipseMeasurement(
        as_point(half.ellipse.center + doubt),
        float(sigma_px),
        half.ellipse.semi_axes,
        half.ellipse.angle_deg,
    )


def _contour(outline: Ellipse, positions: Positions, rays: Image, level: float) -> OutlineFit:
    """The ellipse through the outermost fall below ``level``: texture inside cannot move that."""
    last_lit = rays.shape[1] - 1 - (rays[:, ::-1] >= level).argmax(axis=1)
    ray = np.nonzero(last_lit < rays.shape[1] - 1)[0]
    ray = ray[np.isfinite(rays[ray, last_lit[ray] + 1])]
    if ray.size < _MIN_SHARE_SEEN * len(rays):
        raise NotFound(f"only {ray.size / len(rays):.0%} of the outer edge is clear to measure")
    inside, outside = (ray, last_lit[ray]), (ray, last_lit[ray] + 1)
    between = (rays[inside] - level) / (rays[inside] - rays[outside])
    points = positions[inside] + between * (positions[outside] - positions[inside])
    for _ in range(2):
        fit = fit_outline(outline, [circle_trace(outline, points)], rounds=6)
        outline = fit.ellipse
    if fit.scatter_px > _MAX_RAGGEDNESS * outline.radius:
        raise NotFound(f"the edge is not an ellipse: it strays by {fit.scatter_px:.1f} pixels")
    return fit
