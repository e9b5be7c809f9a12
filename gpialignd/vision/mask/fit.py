"""The design placed to a small fraction of a pixel, and how sure that place is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpialignd.errors import WrongMask
from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask.blurs import ANY_OPTICS, Blurs
from gpialignd.vision.mask.design import Design
from gpialignd.vision.mask.match import check_match, ripple_variance
from gpialignd.vision.mask.placement import Placement, freedom
from gpialignd.vision.mask.view import Cells, View
from gpialignd.vision.registration.fit import Pixels, Solution, TemplateFit
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.uncertainty import covariance_of

_MOST_CELLS_PER_RADIUS = 160
_ROUGH_PIXELS = 5000
_SETTLED_CELLS = 0.02
_MOST_STEPS = 6
_BEAM_MARGIN = 0.06
"""Of the radius. The beam's edge is no part of a graded mask, and would outweigh its slopes."""
_UNSEEN_SLOPE = 0.001
"""Of the light, over the mask's radius, from one frame to the next."""
_CONFOUNDED, _HOPELESSLY_CONFOUNDED = 2.0, 4.0


@dataclass(frozen=True)
class MaskFit:
    design: Design
    templates: Templates
    placement: Placement
    amplitudes: Image | None
    lighting: Image
    doubt_deg: float = 0.0
    """From the turn that was found to another that fits as well."""
    sigma_px: float = np.inf
    rotation_sigma_deg: float = np.inf

    @classmethod
    def starting(cls, view: View, design: Design, placement: Placement, lighting: Image) -> Self:
        cell = _cells(view, design, placement).size_px / placement.to_frame.mean_scale
        scaled = Blurs.of(design, cell)
        start = cls(design, scaled.blurs, placement, None, lighting)
        if design.is_graded:
            return start
        pixels = start._pixels(view).thinned(_ROUGH_PIXELS)
        optics = scaled.best_of(ANY_OPTICS, placement.warp(design), pixels)
        start = replace(start, templates=scaled.through(optics))
        for span in (1.6, 1.12) if optics.is_far else ():
            # Wide rings mislead the search about the scale, and so this about the optics.
            fit = start._settled(view, pixels)
            optics = scaled.best_of(optics.neighbours(span), fit.warp, pixels)
            start = cls(
                design, scaled.through(optics), Placement.of(fit.warp, design), None, fit.lighting
            )
        return start

    def refined(self, view: View) -> "MaskFit":
        pixels, is_divided = self._pixels(view), view.unmasked is not None
        fit = self._settled(
            view, pixels, self._settled(view, pixels.thinned(_ROUGH_PIXELS)).solution
        )
        check_match(fit, self.design, is_divided)
        rival = _with_even_light(fit) if is_divided else _of_the_slope(fit)
        placement = Placement.of(fit.warp, self.design)
        if not placement.is_plausible(self.placement.to_frame.mean_scale):
            raise WrongMask("no size or turn of the design is like the light")
        covariance = covariance_of(fit)
        variance = covariance.of_place(fit.warp.terms(np.array(placement.center))) + rival
        variance = max(variance, ripple_variance(fit))
        main = 1 + int(placement.to_frame.is_mirrored)
        turn_variance = covariance.along(-1j * np.eye(3)[main] / fit.warp.coefficients[main])
        return replace(
            self,
            placement=placement,
            amplitudes=fit.amplitudes,
            lighting=fit.lighting,
            sigma_px=float(np.sqrt(variance)) * placement.to_frame.mean_scale,
            rotation_sigma_deg=float(np.hypot(np.degrees(np.sqrt(turn_variance)), self.doubt_deg)),
        )

    def _pixels(self, view: View) -> Pixels:
        warp, cells = self.placement.warp(self.design), _cells(view, self.design, self.placement)
        if view.unmasked is not None and self.design.is_graded:
            cells = cells.inside_the_beam(_BEAM_MARGIN * warp.radius_px)
        pixels = cells.within(warp.origin, 1.04 * warp.radius_px + 4 * cells.size_px)
        if view.unmasked is None:
            return pixels
        return replace(pixels, textures=cells.textures(warp.radius_px, pixels))

    def _settled(self, view: View, pixels: Pixels, start: Solution | None = None) -> TemplateFit:
        start = start or Solution(self.placement.warp(self.design), self.amplitudes, self.lighting)
        fit = TemplateFit(pixels, self.templates, start, freedom(view, self.design))
        fit.settle(_SETTLED_CELLS * pixels.cell_px, _MOST_STEPS)
        return fit


def _cells(view: View, design: Design, placement: Placement) -> Cells:
    radius_px = design.radius * placement.to_frame.mean_scale
    return view.cells(np.ceil(radius_px / _MOST_CELLS_PER_RADIUS))


def _with_even_light(fit: TemplateFit) -> float:
    """Hold the light to the unmasked frame's, if a slope of it would pass for a shift.

    The result is the variance that the disagreement of the two fits adds.
    """
    if (per_slope := _shift_per_slope(fit, _CONFOUNDED)) is None:
        return 0.0
    free, center = covariance_of(fit).of_place(np.ones(1, complex)), fit.warp.coefficients[0]
    fit.tighten(fit.lighting_terms, 1e-14)
    gap = abs(fit.warp.coefficients[0] - center)
    return float(max(gap**2 - 4 * free, 0) / 4 + _UNSEEN_SLOPE**2 * np.sum(per_slope**2) / 2)


def _of_the_slope(fit: TemplateFit) -> float:
    """With no unmasked frame, the variance from how much the centre rests on the light's slope."""
    per_slope = _shift_per_slope(fit, _HOPELESSLY_CONFOUNDED)
    return 0.0 if per_slope is None else float(np.sum((per_slope @ fit.lighting[:2]) ** 2) / 4)


def _shift_per_slope(fit: TemplateFit, least_ratio: float) -> Image | None:
    """None unless a free slope makes the shift so many times less sure, as it does for a bell."""
    inverse, first = fit.equations.inverse, fit.lighting_terms.start
    slopes = slice(first, first + 2)
    if inverse[0, 0] < least_ratio**2 * fit.variance_without(slopes):
        return None
    return np.asarray(inverse[:2, slopes] @ np.linalg.inv(inverse[slopes, slopes]))
