"""Any pupil mask, graded or binary, by fitting its design to the frame.

frame = unmasked * blur(design, placed) + background
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpialignd.errors import NotFound, WrongMask
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.mask.blurs import templates_for
from gpialignd.vision.mask.design import Design
from gpialignd.vision.mask.match import check_match, ripple_variance
from gpialignd.vision.mask.placement import Placement, freedom
from gpialignd.vision.mask.search import search_mask
from gpialignd.vision.mask.view import View
from gpialignd.vision.measurement import LineShape, Shape, as_point
from gpialignd.vision.registration.fit import Solution, TemplateFit
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.uncertainty import covariance_of
from gpialignd.vision.registration.warp import Linear

__all__ = ["MaskMeasurement", "find_mask"]

_MOST_CELLS_PER_RADIUS = 160
_SETTLED_CELLS = 0.004
_MOST_STEPS = 10


@dataclass(frozen=True)
class _Fitted:
    """What a later fit of the same design can use again."""

    transmission: ArrayLike
    design: Design
    templates: Templates
    placement: Placement
    solution: Solution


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
    _fitted: _Fitted = field(repr=False, compare=False)

    @property
    def to_frame(self) -> Linear:
        return self._fitted.placement.to_frame

    @property
    def design(self) -> Design:
        return self._fitted.design

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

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
    if start and np.array_equal((last := start._fitted).transmission, design):
        with suppress(NotFound):
            return _fit(view, last)
    drawn = Design(design)
    placement, lighting = search_mask(view, drawn)
    if not drawn.is_round:
        placement = placement.nearest_to(Linear.turning(near_deg, near_mirrored), drawn)
    templates = templates_for(drawn, placement, view.cells(_cell_px(placement, drawn)))
    return _fit(
        view,
        _Fitted(
            design, drawn, templates, placement, Solution(placement.warp(drawn), None, lighting)
        ),
    )


def _cell_px(placement: Placement, design: Design) -> int:
    return int(np.ceil(design.radius * placement.to_frame.mean_scale / _MOST_CELLS_PER_RADIUS))


def _fit(view: View, start: _Fitted) -> MaskMeasurement:
    design, warp = start.design, start.placement.warp(start.design)
    cells = view.cells(_cell_px(start.placement, design))
    pixels = cells.within(warp.origin, 1.04 * warp.radius_px + 4 * cells.size_px)
    guess = Solution(warp, start.solution.amplitudes, start.solution.lighting)
    fit = TemplateFit(pixels, start.templates, guess, freedom(view, design))
    fit.settle(_SETTLED_CELLS * cells.size_px, _MOST_STEPS)
    if view.unmasked is not None:
        fit.restrain(covariance_of(fit), fit.lighting_terms)
    placement = Placement.of(fit.warp, design)
    check_match(fit, design, is_divided=view.unmasked is not None)
    to_frame = placement.to_frame
    if not placement.is_plausible(start.placement.to_frame.mean_scale):
        raise WrongMask("no size or turn of the design is like the light")
    covariance = covariance_of(fit)
    variance = covariance.of_place(fit.warp.terms(np.array(placement.center)))
    if view.unmasked is None:
        variance = max(variance, ripple_variance(fit))
    main = 1 + int(to_frame.is_mirrored)
    turn_variance = covariance.along(-1j * np.eye(3)[main] / fit.warp.coefficients[main])
    least, most = to_frame.scales
    return MaskMeasurement(
        center=as_point(placement.center),
        sigma_px=float(np.sqrt(variance)) * to_frame.mean_scale,
        semi_axes=(most * design.radius, least * design.radius),
        angle_deg=float(np.angle(to_frame.direct * to_frame.reflected, deg=True) / 2),
        scale=to_frame.mean_scale / design.binning,
        mirrored=bool(to_frame.is_mirrored),
        rotation_deg=0.0 if design.is_round else to_frame.rotation_deg,
        rotation_sigma_deg=None if design.is_round else float(np.degrees(np.sqrt(turn_variance))),
        _fitted=_Fitted(start.transmission, design, start.templates, placement, fit.solution),
    )
