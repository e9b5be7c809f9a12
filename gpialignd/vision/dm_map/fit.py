"""The map to a small fraction of a pixel, with whatever shape the optics give a poke."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map import recognition
from gpialignd.vision.dm_map.ghost import (
    LEAST_FRACTION,
    NOT_SOUGHT,
    Ghost,
    GhostSearch,
    second_peak,
    shifted,
)
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.shapes import SpatialFilter, ring_templates, surface_templates
from gpialignd.vision.dm_map.signal import Signal
from gpialignd.vision.measurement import as_point
from gpialignd.vision.registration.fit import Freedom, Solution, TemplateFit
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.uncertainty import Covariance, covariance_of
from gpialignd.vision.registration.warp import DISTORTED, Warp

_ANY_MAP = Freedom(np.array([0.1] * 3 + [0.02] * 5 + [0.002] * 2) * (1 + 1j), lighting=(0.3, 0.3))
_BY_FEW = replace(_ANY_MAP, warp=_ANY_MAP.warp * (np.arange(DISTORTED) < 8))
_UNBENT = Freedom(_ANY_MAP.warp * (np.arange(DISTORTED) < 3), lighting=())
_SHIFT = np.eye(DISTORTED, dtype=complex)[0]
_SHIFT_ONLY = replace(_ANY_MAP, warp=_ANY_MAP.warp * _SHIFT)
_ROUGH_PX, _SETTLED_PX = 0.1, 0.005
_MOST_GAIN_ERROR = 0.3


@dataclass(frozen=True)
class MapFit:
    warp: Warp
    covariance: Covariance
    heights: Image
    """The pattern, with each actuator that is dead or weak as it really is."""
    templates: Templates
    ghosts: GhostSearch


class MapFitter:
    def __init__(
        self, signal: Signal, lattice: Lattice, is_odd: bool, known: MapFit | None
    ) -> None:
        """If the map is ``known`` from a view with no mask, only its shift is fitted."""
        self._signal, self._lattice, self._is_odd, self._known = signal, lattice, is_odd, known
        width = lattice.poke_width
        self._templates = known.templates if known else ring_templates(lattice.heights, width)
        self._freedom = _SHIFT_ONLY if known else _BY_FEW if lattice.is_small else _ANY_MAP

    def recognise(self, starts: list[Warp]) -> TemplateFit | None:
        """A rough fit, unless no start leads to the pattern, or two fit it about as well."""
        fits = [self._rough_fit(start) for start in starts]
        if not (self._is_odd or self._known):
            fits = [self._through_filter(fit) for fit in fits]
        best = recognition.clear_best(
            fits, self._signal, self._lattice, is_strict=not (self._is_odd or self._known)
        )
        # A filter's image is no sum of its pokes', so its code cannot be told apart.
        if best is None or not self._is_odd or recognition.shows_code(best, self._code_model(best)):
            return best
        return None

    def refine(self, fit: TemplateFit, seek_ghost: bool) -> MapFit:
        signal, known, width = self._signal, self._known, self._lattice.poke_width
        heights, templates = known.heights if known else self._lattice.heights, fit.templates
        if not known and self._is_odd and ((gains := _gains(fit, heights)) != 1).any():
            templates = ring_templates(heights := heights * gains, width)
        places = fit.warp(signal.positions).ravel()
        surfaces = surface_templates(heights, width).sample(places, np.ones(2))[0]
        surfaces = surfaces.reshape(-1, *signal.light.shape)
        # A poke's slopes bend the rays, which shifts any slope of the light as they do.
        slopes = [np.array(np.gradient(each)) for each in surfaces]
        bent = [np.sum(one * other, axis=0) for one in slopes for other in signal.light_slopes]
        nuisances = [*signal.nuisances, *bent]
        fit, ghosts = self._refit(fit, templates, nuisances), NOT_SOUGHT
        if seek_ghost:
            is_clear = signal.lit & (surfaces[0] < 0.2 * surfaces[0].max())
            fit, ghosts = self._with_any_ghost(fit, nuisances, is_clear)
        if known:
            covariance = covariance_of(fit)
            return MapFit(
                _shifted_if_clearly(known.warp, fit.warp, covariance),
                covariance,
                heights,
                templates,
                ghosts,
            )
        fit.restrain(covariance_of(fit), fit.distortion_terms)
        return MapFit(fit.warp, covariance_of(fit), heights, templates, ghosts)

    def _rough_fit(self, start: Warp) -> TemplateFit:
        signal, freedom = self._signal, self._freedom
        if self._known:
            here, warp = np.array(start.origin), self._known.warp
            start = warp.moved((start(here) - warp(here)) * _SHIFT)
        elif self._lattice.is_small:  # Few pokes could be bent to fit anything.
            freedom = _UNBENT
        pixels = signal.pixels(start.origin)
        doubt = signal.edges.take(pixels.index)
        fit = TemplateFit(pixels, self._templates, Solution(start), freedom, doubt=doubt)
        fit.settle(_ROUGH_PX, most_steps=8)
        return fit

    def _refit(self, fit: TemplateFit, templates: Templates, nuisances: list[Image]) -> TemplateFit:
        pixels = fit.pixels
        *columns, edges = (each.take(pixels.index) for each in (*nuisances, self._signal.edges))
        start = Solution(fit.warp, None, fit.lighting)
        fit = TemplateFit(pixels, templates, start, self._freedom, np.array(columns), edges)
        fit.settle(_SETTLED_PX, most_steps=8)
        return fit

    def _through_filter(self, fit: TemplateFit) -> TemplateFit:
        """A fit that has some promise, with the image of the best spatial filter added to it."""
        if not recognition.has_promise(fit, self._signal, self._lattice):
            return fit
        templates, to_frame = self._templates, fit.warp.to_frame_at(fit.warp.origin)
        filtered = SpatialFilter(self._lattice.heights, templates, to_frame)
        places, seen = fit.warp(fit.pixels.positions), fit.model + fit.residuals

        def likeness(cutoff: float) -> float:
            trial = replace(templates, images=filtered.at(cutoff)[:1]).sample(places, np.ones(1))
            model = trial[0][0] * fit.light
            return float(model @ seen / (np.linalg.norm(model) + 1e-12))

        best = max(np.geomspace(0.25 / self._lattice.poke_width, 1.3, 14), key=likeness)
        best = max(best * np.geomspace(0.92, 1.08, 5), key=likeness)
        start, templates = Solution(fit.warp), templates.with_more(list(filtered.at(best)))
        fit = TemplateFit(fit.pixels, templates, start, self._freedom)
        fit.settle(_ROUGH_PX, most_steps=4)
        return fit

    def _with_any_ghost(
        self, fit: TemplateFit, nuisances: list[Image], is_clear: NDArray[np.bool_]
    ) -> tuple[TemplateFit, GhostSearch]:
        signal = self._signal
        residuals = signal.as_image(fit, fit.residuals * fit.weights * fit.noise)
        code = signal.as_image(fit, self._code_model(fit))
        nearest = 0.8 * signal.poke_cells(fit, self._lattice)
        shift, faintest = second_peak(residuals, is_clear, code, nearest)
        if shift is None:
            return fit, GhostSearch(None, faintest)
        for _ in range(2):
            copy = shifted(signal.as_image(fit, fit.model), shift)
            fit = self._refit(fit, fit.templates, [*nuisances, copy, *np.gradient(copy)])
            fraction, down, across = fit.nuisances[-3:]
            if fraction < LEAST_FRACTION:
                return fit, GhostSearch(None, faintest)
            shift -= complex(*np.clip([across / fraction, down / fraction], -1, 1))
        return fit, GhostSearch(Ghost(float(fraction), as_point(shift * signal.cell_px)), faintest)

    @cached_property
    def _code(self) -> Templates:
        return ring_templates(self._lattice.code, self._lattice.poke_width)

    def _code_model(self, fit: TemplateFit) -> Image:
        code = self._code.summed(fit.amplitudes).sample(fit.warp(fit.pixels.positions), np.ones(1))
        return np.asarray(code[0][0] * fit.light)


def _gains(fit: TemplateFit, heights: Image) -> Image:
    """Each actuator's response over the usual, where it is clearly another; otherwise 1."""
    places = fit.warp(fit.pixels.positions)
    nearest = np.rint([places.imag, places.real]).astype(np.intp)
    owners = np.ravel_multi_index(tuple(nearest), heights.shape, mode="clip")
    matched, strength = (
        np.bincount(owners, each * fit.model / fit.noise**2, heights.size).reshape(heights.shape)
        for each in (fit.residuals, fit.model)
    )
    excess = matched / np.maximum(strength, 1e-9)
    is_clear = (np.abs(excess) > _MOST_GAIN_ERROR) & (np.abs(matched) > 5 * np.sqrt(strength))
    return np.where(is_clear & (heights > 0), np.clip(1 + excess, 0, 2), 1.0)


def _shifted_if_clearly(known: Warp, fitted: Warp, covariance: Covariance) -> Warp:
    """A mask distorts the pokes that it cuts, so a shift within their error is taken for none."""
    shift = fitted.coefficients[0] - known.coefficients[0]
    share = 1 - 4 * covariance.of_place(_SHIFT) / (abs(shift) ** 2 + 1e-30)
    return known.moved(max(share, 0) * shift * _SHIFT)
