"""The two round edges of a stop: its rim, and its central obscuration or hub."""

from dataclasses import replace

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.masks.aperture import Aperture
from gpialignd.vision.masks.edges import EdgeProbe
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.outline import OutlineFit, fit_outline

_MIN_SHARE_SEEN = 0.3


def hub_radius_px(probe: EdgeProbe, outline: Ellipse) -> float:
    """The radius of the central obscuration, roughly; 0 if there is none."""
    radii = np.linspace(0, 0.8 * outline.radius, 80)
    rings = probe.transmission(outline.to_frame(radii[:, None] * compass(36)))
    open_rings = np.count_nonzero(rings > 0.5, axis=1) > 0.3 * np.isfinite(rings).sum(axis=1)
    # Diffraction can light a spot at the very centre, so the search runs inward.
    shut = np.nonzero(~open_rings)[0]
    return float(radii[shut[-1]]) if shut.size else 0.0


def fit_hub(stop: Aperture, outline: Ellipse, hub_px: float) -> OutlineFit | None:
    """None if the hub is too small, or too much of it is hidden."""
    if hub_px < 6 * stop.blur_px:
        return None
    reach_px = min(2 * stop.blur_px + 0.04 * outline.radius, hub_px / 2)
    points, share_seen = stop.probe.circle(outline, hub_px, -1, reach_px, stop.blur_px)
    return fit_outline(replace(outline, radius=hub_px), points) if share_seen >= 0.4 else None


def fit_rim(stop: Aperture) -> OutlineFit:
    return fit_outline(stop.outline, _rim_points(stop, stop.outline, 0.015))


def fit_clipped_rim(stop: Aperture, center: complex) -> Ellipse:
    """The rim about a known centre, when an off-centre beam leaves one side of it unlit."""
    outline = replace(stop.outline, center=center)
    in_mask = outline.to_mask(_rim_points(stop, outline, 0.07))
    radii, bearings = np.abs(in_mask), np.angle(in_mask)
    opposite = np.interp(bearings + np.pi, bearings, radii, period=2 * np.pi)
    # Of two opposite points, the one further out is on the stop's own edge.
    outer = in_mask[radii >= opposite]
    if outer.size < 8:
        return outline
    return fit_outline(outline, outline.to_frame(np.concatenate([outer, -outer]))).ellipse


def _rim_points(stop: Aperture, outline: Ellipse, search_share: float) -> Positions:
    reach_px = 2 * stop.blur_px + search_share * outline.radius
    points, share_seen = stop.probe.circle(outline, outline.radius, +1, reach_px, stop.blur_px)
    if share_seen < _MIN_SHARE_SEEN:
        raise NotFound(f"only {share_seen:.0%} of the stop's rim is clear enough to measure")
    return points
