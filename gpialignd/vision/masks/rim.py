"""The outer edge of a lit aperture, refined from the Hough transform's answer."""

from gpialignd.errors import NotFound
from gpialignd.vision.masks.edges import EdgeProbe
from gpialignd.vision.masks.ellipse import Ellipse
from gpialignd.vision.masks.outline import Trace, circle_trace

_MIN_SHARE_SEEN = 0.3


def rim_trace(probe: EdgeProbe, outline: Ellipse, reach_px: float, blur_px: float) -> Trace:
    points, share_seen = probe.circle(outline, outline.radius, +1, reach_px, blur_px)
    if share_seen < _MIN_SHARE_SEEN:
        raise NotFound(f"only {share_seen:.0%} of the outer edge is clear enough to measure")
    return circle_trace(outline, points)
