"""Any pupil mask, graded or binary, by fitting its design to the frame.

frame = unmasked * blur(design, placed) + background
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.mask.design import Design
from gpialignd.vision.mask.fit import MaskFit
from gpialignd.vision.mask.search import search_mask
from gpialignd.vision.mask.view import View
from gpialignd.vision.measurement import LineShape, Shape, as_point
from gpialignd.vision.registration.warp import Linear

__all__ = ["MaskMeasurement", "find_mask"]


@dataclass(frozen=True)
class MaskMeasurement(EllipseMeasurement):
    """The design, with its x reversed if ``mirrored`` and then turned, matches the frame.

    ``center`` is the middle of the design's array, and the ellipse encloses its open part.
    """

    scale: float
    """Pixels of the frame for each pixel of the design."""
    mirrored: bool
    rotation_deg: float
    """From -180 to 180."""
    rotation_sigma_deg: float | None
    """None for a round design, which has no rotation."""
    fit: MaskFit = field(repr=False, compare=False)

    @property
    def to_frame(self) -> Linear:
        return self.fit.placement.to_frame

    @property
    def design(self) -> Design:
        return self.fit.design

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "fit"}

    def overlay(self) -> list[Shape]:
        if self.rotation_sigma_deg is None:
            return super().overlay()
        end = complex(*self.center) + self.to_frame(complex(self.design.radius))
        return [LineShape(shape="line", start=self.center, end=as_point(end)), *super().overlay()]


def find_mask(
    frame: ArrayLike,
    design: ArrayLike,
    unmasked: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    *,
    start: MaskMeasurement | None = None,
    near_deg: float = 0.0,
    near_mirrored: bool = False,
) -> MaskMeasurement:
    """Measure a mask's shift, rotation, scale and mirror image.

    Args:
        frame: The pupil image with the mask in.
        design: The mask's intensity transmission, at any sampling, centred on its array.
        unmasked: The same view with the mask out. It divides out fringes, dust and the beam's
            profile, which a graded mask cannot do without.
        dark: A dark frame, subtracted from both.
        start: An earlier result for the same design. Following it is several times faster, and
            the search is still made if the mask is no longer near.
        near_deg: A symmetric design fits at several turns. The one nearest to this is given.
        near_mirrored: Likewise, for a design that is its own mirror image.

    Returns:
        The place of the design in the frame, with its uncertainties.

    Raises:
        NotFound: The frame has no light, is saturated, or shows another mask than the design.
        BadInput: The frames differ in shape, or the design is no image of transmission.
    """
    view = View.of(frame, unmasked, dark)
    if start and start.design.is_made_from(design):
        with suppress(NotFound):
            return _measured(start.fit.refined(view))
    drawn = Design(design)
    placement, lighting, doubt_deg = search_mask(view, drawn)
    if not drawn.is_round:
        placement = placement.nearest_to(Linear.turning(near_deg, near_mirrored), drawn)
    fit = replace(MaskFit.starting(view, drawn, placement, lighting), doubt_deg=doubt_deg)
    return _measured(fit.refined(view))


def _measured(fit: MaskFit) -> MaskMeasurement:
    design, to_frame = fit.design, fit.placement.to_frame
    least, most = to_frame.scales
    return MaskMeasurement(
        center=as_point(fit.placement.center),
        sigma_px=fit.sigma_px,
        semi_axes=(float(most * design.radius), float(least * design.radius)),
        angle_deg=float(np.angle(to_frame.direct * to_frame.reflected, deg=True) / 2),
        scale=float(to_frame.mean_scale / design.binning),
        mirrored=bool(to_frame.is_mirrored),
        rotation_deg=0.0 if design.is_round else to_frame.rotation_deg,
        rotation_sigma_deg=None if design.is_round else fit.rotation_sigma_deg,
        fit=fit,
    )
