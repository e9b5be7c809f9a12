"""The centre and rotation of a Lyot stop, from its rim, central obscuration and spiders."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.edges import EdgeProbe, Lighting
from gpialignd.vision.masks.ellipse import Ellipse, as_point, compass
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.outline import Trace, circle_trace, fit_outline
from gpialignd.vision.masks.scene import prepare_scene
from gpialignd.vision.masks.spiders import opposite_vane_traces, rotation_deg
from gpialignd.vision.masks.vanes import Vane, find_vanes
from gpialignd.vision.measurement import Point, Shape

_MIN_SHARE_SEEN = 0.3
_MAX_BLUR_SHARE = 0.06
"""Of the radius. An apodizer's slope has about 0.14."""


@dataclass(frozen=True)
class Spider:
    """The midline of one vane, from its inner end to its outer end."""

    start: Point
    end: Point
    angle_deg: float
    width_px: float


@dataclass(frozen=True)
class LyotMeasurement(EllipseMeasurement):
    spiders: tuple[Spider, ...]
    rotation_deg: float
    """The mean turn of four spiders from the image diagonals, from -45 to 45. Any other number
    is compared with an even fan that has one arm on the +x, +y diagonal."""

    def overlay(self) -> list[Shape]:
        lines: list[Shape] = [
            {"shape": "line", "start": spider.start, "end": spider.end} for spider in self.spiders
        ]
        return lines + super().overlay()


def find_lyot(frame: ArrayLike, dark: ArrayLike | None = None) -> LyotMeasurement:
    """Measure a hard-edged stop that has three to eight straight spiders."""
    scene = prepare_scene(frame, dark)
    outline = find_outer_edge(scene)
    probe = EdgeProbe(scene, Lighting.of(scene, outline))
    blur_px = probe.blur_px(outline)
    if blur_px > max(_MAX_BLUR_SHARE * outline.radius, 1.5):
        raise NotFound("the light fades out, with no stop's hard edge: is an apodizer in the beam?")
    hub_px = _hub_radius_px(probe, outline)
    vanes = find_vanes(probe, outline, hub_px, blur_px)
    for reach_px in (2 * blur_px + 0.03 * outline.radius, 2 * blur_px):
        traces = [
            _rim_trace(probe, outline, reach_px, blur_px),
            *_hub_traces(probe, outline, hub_px, blur_px),
            *opposite_vane_traces(vanes, outline),
        ]
        fit = fit_outline(outline, traces)
        outline = fit.ellipse
    return LyotMeasurement(
        center=as_point(outline.center),
        sigma_px=float(np.hypot(fit.sigma_px, 0.002 * blur_px)),
        semi_axes=outline.semi_axes,
        angle_deg=outline.angle_deg,
        spiders=tuple(_spider(vane, outline, hub_px) for vane in vanes),
        rotation_deg=rotation_deg(vanes, outline),
    )


def _hub_radius_px(probe: EdgeProbe, outline: Ellipse) -> float:
    """The radius of the central obscuration, roughly; 0 if there is none."""
    radii = np.linspace(0, 0.8 * outline.radius, 100)
    rings = probe.transmission(outline.to_frame(radii[:, None] * compass(36)))
    open_rings = np.count_nonzero(rings > 0.5, axis=1) > 0.3 * np.isfinite(rings).sum(axis=1)
    # Diffraction can light a spot at the very centre, so the search runs inward.
    shut = np.nonzero(~open_rings)[0]
    return float(radii[shut[-1]]) if shut.size else 0.0


def _rim_trace(probe: EdgeProbe, outline: Ellipse, reach_px: float, blur_px: float) -> Trace:
    points, share_seen = probe.circle(outline, outline.radius, +1, reach_px, blur_px)
    if share_seen < _MIN_SHARE_SEEN:
        raise NotFound(f"only {share_seen:.0%} of the stop's rim is clear enough to measure")
    return circle_trace(outline, points)


def _hub_traces(probe: EdgeProbe, outline: Ellipse, hub_px: float, blur_px: float) -> list[Trace]:
    if hub_px < 5 * blur_px:
        return []
    reach_px = min(2 * blur_px + 0.02 * outline.radius, hub_px / 2)
    points, share_seen = probe.circle(outline, hub_px, -1, reach_px, blur_px)
    return [circle_trace(outline, points)] if share_seen >= _MIN_SHARE_SEEN else []


def _spider(vane: Vane, outline: Ellipse, hub_px: float) -> Spider:
    line = vane.line(outline)
    miss_px = line.normal @ line.point
    lengths_px = np.sqrt(np.maximum(np.array([hub_px, outline.radius]) ** 2 - miss_px**2, 0))
    start, end = outline.to_frame(complex(*line.direction) * (lengths_px + 1j * miss_px))
    angle_deg = float(np.angle(end - start, deg=True) % 360)
    return Spider(as_point(start), as_point(end), angle_deg, vane.width_px)
