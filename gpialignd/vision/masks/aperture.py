"""An evenly transmitting aperture, such as a pupil or a stop, ready to have its edges read."""

from dataclasses import dataclass

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.masks.edges import EdgeProbe, Lighting, outer_blur_px
from gpialignd.vision.masks.ellipse import Ellipse
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.scene import Scene

_MAX_HARD_BLUR_SHARE = 0.06
"""Of the radius. An apodizer's slope has about 0.14."""
_DIM_EDGE_LEVELS = (0.15, 0.07)


@dataclass(frozen=True)
class Aperture:
    outline: Ellipse
    blur_px: float
    probe: EdgeProbe

    @property
    def hard_edged(self) -> bool:
        return self.blur_px <= max(_MAX_HARD_BLUR_SHARE * self.outline.radius, 1.5)

    @property
    def drag_px(self) -> float:
        """How far the beam's slope moves every blurred edge alike, unseen by any one fit."""
        slope = np.hypot(*self.probe.lighting.coefficients[1:3]) / self.outline.radius
        return float(self.blur_px**2 * slope / 2)


def find_aperture(scene: Scene) -> Aperture:
    """A soft outline may be a contour of the beam, so a hard one is then sought further out."""
    first = _aperture(scene, find_outer_edge(scene))
    for level in () if first.hard_edged else _DIM_EDGE_LEVELS:
        try:
            dimmer = _aperture(scene, find_outer_edge(scene, (level,)))
        except NotFound:
            continue
        if dimmer.hard_edged:
            return dimmer
    return first


def _aperture(scene: Scene, outline: Ellipse) -> Aperture:
    probe = EdgeProbe(scene, Lighting.of(scene, outline))
    return Aperture(outline, outer_blur_px(scene, outline), probe)
