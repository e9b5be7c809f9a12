"""The centre and rotation of a Lyot stop, from its rim, central obscuration and spiders."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.aperture import find_aperture
from gpialignd.vision.masks.consensus import consensus
from gpialignd.vision.masks.ellipse import Ellipse
from gpialignd.vision.masks.scene import prepare_scene
from gpialignd.vision.masks.spiders import rotation_deg, vanes_center
from gpialignd.vision.masks.stop_circles import fit_clipped_rim, fit_hub, fit_rim, hub_radius_px
from gpialignd.vision.masks.vanes import Vane, find_vanes
from gpialignd.vision.measurement import Point, Shape, as_point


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
    hub_px = hub_radius_px(stop.probe, stop.outline)
    vanes = find_vanes(stop.probe, stop.outline, hub_px, stop.blur_px)
    rim = fit_rim(stop)
    by_vanes = vanes_center(vanes, rim.ellipse)
    outline = replace(rim.ellipse, center=(by_vanes or rim.estimate).center)
    hub = fit_hub(stop, outline, hub_px)
    # Most trusted first: an off-centre beam spoils the rim, then the hub, but never the vanes.
    best = consensus([each for each in (by_vanes, hub and hub.estimate, rim.estimate) if each])
    if not best.agrees_with(rim.estimate):
        outline = fit_clipped_rim(stop, best.center)
    outline = replace(outline, center=best.center)
    return LyotMeasurement(
        center=as_point(best.center),
        sigma_px=best.sigma_px,
        semi_axes=outline.semi_axes,
        angle_deg=outline.angle_deg,
        spiders=tuple(_spider(vane, outline, hub_px) for vane in vanes),
        rotation_deg=rotation_deg(vanes, outline),
    )


def _spider(vane: Vane, outline: Ellipse, hub_px: float) -> Spider:
    line = vane.line(outline)
    miss_px = line.normal @ line.point
    lengths_px = np.sqrt(np.maximum(np.array([hub_px, outline.radius]) ** 2 - miss_px**2, 0))
    start, end = outline.to_frame(complex(*line.direction) * (lengths_px + 1j * miss_px))
    angle_deg = float(np.angle(end - start, deg=True) % 360)
    return Spider(as_point(start), as_point(end), angle_deg, vane.width_px)
