"""The outer edge of any roughly round pupil: sharp or soft, textured, segmented or clipped."""

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.edges import EdgeProbe, Lighting
from gpialignd.vision.masks.ellipse import as_point
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.outline import fit_outline
from gpialignd.vision.masks.rim import rim_trace
from gpialignd.vision.masks.scene import prepare_scene

_MAX_RAGGEDNESS = 0.09
"""The scatter of the edge about its ellipse, over the radius. A hexagon has 0.06."""


def find_pupil(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """The ellipse along which a pupil's light falls off most steeply."""
    scene = prepare_scene(frame, dark)
    outline = find_outer_edge(scene)
    probe = EdgeProbe(scene, Lighting.of(scene, outline))
    reach_px = 0.14 * outline.radius
    for _ in range(2):
        blur_px = probe.blur_px(outline)
        fit = fit_outline(outline, [rim_trace(probe, outline, reach_px, blur_px)])
        outline, reach_px = fit.ellipse, min(reach_px, blur_px + 4 * fit.scatter_px)
        if fit.scatter_px > _MAX_RAGGEDNESS * outline.radius:
            raise NotFound(f"the edge is not an ellipse: it strays by {fit.scatter_px:.1f} pixels")
    sigma_px = float(np.hypot(fit.sigma_px, 0.002 * blur_px))
    return EllipseMeasurement(
        as_point(outline.center), sigma_px, outline.semi_axes, outline.angle_deg
    )
