"""The centre and rotation of a Lyot stop, from its rim, central obscuration and spiders."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.aperture import Aperture, find_aperture
from gpialignd.vision.masks.consensus import consensus
from gpialignd.vision.masks.edges import ray_directions
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.rim import fit_hub, fit_rim, hub_radius_px
from gpialignd.vision.masks.scene import prepare_scene
from gpialignd.vision.masks.spiders import rotation_deg, vanes_center
from gpialignd.vision.masks.vanes import Vane, find_vanes
from gpialignd.vision.measurement import Point, Shape, as_point

_RINGS = 24
_MAX_SIGMA_SHARE = 0.1
_MIN_RIM_LIGHT = 0.15
"""Of the beam's peak. Light that falls further is taken for a bell-shaped apodizer."""
_MAX_GRADING = 1.45
_MAX_SHADOW = 0.38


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
    is compared with an even fan that has one arm on the +x, +y diagonal. With none it is 0."""

    def overlay(self) -> list[Shape]:
        lines: list[Shape] = [
            {"shape": "line", "start": spider.start, "end": spider.end} for spider in self.spiders
        ]
        return lines + super().overlay()


def find_lyot(frame: ArrayLike, dark: ArrayLike | None = None) -> LyotMeasurement:
    """Measure a hard-edged stop, with any number of straight spiders or with none.

    Args:
        frame: A pupil image through the stop. NaN marks unknown pixels.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        The centre, the rim's ellipse, the spiders and their rotation. ``sigma_px`` grows when the
        rim, the central obscuration and the spiders disagree.

    Raises:
        NotFound: The frame is blank or saturated, or shows an apodizer or no round outline.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    stop = find_aperture(prepare_scene(frame, dark))
    if not stop.hard_edged:
        raise NotFound("the light fades out, with no stop's hard edge: is an apodizer in the beam?")
    rim = fit_rim(stop)
    stop = replace(stop, outline=rim.ellipse)
    hub_px = hub_radius_px(stop)
    rings = _open_rings(stop, hub_px)
    transmission = stop.probe.transmission(rings)
    _check_even(stop, transmission[2:-4])  # clear of diffraction, and of a polygon's notches
    vanes = find_vanes(stop, rings, transmission, hub_px)
    by_vanes = vanes_center(vanes, rim.ellipse)
    hub = fit_hub(stop, rim.ellipse, hub_px)
    circles = sorted((each.estimate for each in (rim, hub) if each), key=lambda each: each.sigma_px)
    # An off-centre beam spoils the rim, then the hub, but never the vanes.
    best = consensus([by_vanes, *circles] if by_vanes else circles)
    # No cut could move a rim so far and leave it so true: what lies within is the telescope's.
    if abs(best.center - rim.ellipse.center) > 20 * max(rim.scatter_px, rim.sigma_px):
        best = replace(best, center=rim.ellipse.center)
    if best.sigma_px > _MAX_SIGMA_SHARE * rim.ellipse.radius:
        raise NotFound(f"the stop's edges leave its centre uncertain by {best.sigma_px:.0f} pixels")
    outline = replace(rim.ellipse, center=best.center)
    return LyotMeasurement(
        center=as_point(best.center),
        sigma_px=float(np.hypot(best.sigma_px, stop.drag_px)),
        semi_axes=outline.semi_axes,
        angle_deg=outline.angle_deg,
        spiders=tuple(_spider(vane, outline, hub_px) for vane in vanes),
        rotation_deg=rotation_deg(vanes, outline),
    )


def _open_rings(stop: Aperture, hub_px: float) -> Positions:
    """Circles, one to a row, from the hub to the rim."""
    outline, margin_px = stop.outline, 0.01 * stop.outline.radius + 2 * stop.blur_px
    inner_px = max(hub_px + margin_px, 0.25 * outline.radius)
    radii = np.linspace(inner_px, max(outline.radius - margin_px, inner_px + 1), _RINGS)
    return outline.to_frame(radii[:, None] * ray_directions(outline.radius))


def _check_even(stop: Aperture, transmission: Image) -> None:
    """A smooth beam is all that may grade a stop's light."""
    if (shadow := np.mean(transmission < 0.4)) > _MAX_SHADOW:
        raise NotFound(f"{shadow:.0%} of the aperture is dark: is it a shaped-pupil apodizer?")
    radii = np.linspace(0, stop.outline.radius, 6)[:, None]
    beam = stop.probe.lighting.at(stop.outline.to_frame(radii * compass(24))).mean(axis=1)
    levels = [np.percentile(ring[ring > -1], 70) for ring in transmission[::3] if (ring > -1).any()]
    if (
        not levels
        or beam[-1] < _MIN_RIM_LIGHT * beam.max()
        or max(levels) > _MAX_GRADING * min(levels)
    ):
        raise NotFound("the light is graded from the centre out: is an apodizer in the beam?")


def _spider(vane: Vane, outline: Ellipse, hub_px: float) -> Spider:
    line = vane.line(outline)
    miss_px = line.normal @ line.point
    lengths_px = np.sqrt(np.maximum(np.array([hub_px, outline.radius]) ** 2 - miss_px**2, 0))
    start, end = outline.to_frame(complex(*line.direction) * (lengths_px + 1j * miss_px))
    angle_deg = float(np.angle(end - start, deg=True) % 360)
    return Spider(as_point(start), as_point(end), angle_deg, vane.width_px)
