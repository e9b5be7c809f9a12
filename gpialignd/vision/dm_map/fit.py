"""The map to a small fraction of a pixel, with whatever shape the optics give a poke."""

from dataclasses import dataclass

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map.ghost import LEAST_FRACTION, Ghost, GhostSearch, second_peak, shifted
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.shapes import ring_templates, surface_templates
from gpialignd.vision.dm_map.signal import Signal, band_passed
from gpialignd.vision.measurement import as_point
from gpialignd.vision.registration.fit import Freedom, Pixels, Solution, TemplateFit
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.uncertainty import Covariance, covariance_of
from gpialignd.vision.registration.warp import DISTORTED, Warp

_FREEDOM = Freedom(np.array([0.1] * 3 + [0.02] * 5) * (1 + 1j), lighting=(0.3, 0.3))
_UNDISTORTED = Freedom(np.array([0.1] * 3 + [0] * 5) * (1 + 1j), lighting=())
_SHIFT_ONLY = Freedom(np.array([0.1] + [0] * 7) * (1 + 1j), _FREEDOM.lighting)
_SETTLED_PX = 0.005
_MOST_GAIN_ERROR = 0.3
_MOST_UNEXPLAINED, _MOST_UNEXPLAINED_BY_FEW = 1.0, 0.35
"""The power that a fit leaves at the scale of pokes, beyond noise, over that of the pokes."""
_LEAST_CODE_SHARE = 0.6
_LEAST_CODE_SIGMAS = 8.0


@dataclass(frozen=True)
class MapFit:
    solution: Solution
    covariance: Covariance
    ghosts: GhostSearch | None


class MapFitter:
    def __init__(self, signal: Signal, lattice: Lattice) -> None:
        self._signal, self._lattice, self._freedom = signal, lattice, _FREEDOM
        self._whole = ring_templates(lattice.heights, lattice.poke_width)
        self._code = ring_templates(lattice.code, lattice.poke_width)

    def recognise(self, starts: list[Solution]) -> TemplateFit | None:
        """A rough fit, unless no start leads to the pattern, or two fit it about as well."""
        trials = [(abs(self._unexplained(fit)), fit) for fit in map(self._rough_fit, starts)]
        (left, best), *rivals = sorted(trials, key=lambda trial: trial[0])
        most = _MOST_UNEXPLAINED_BY_FEW if self._lattice.is_small else _MOST_UNEXPLAINED
        is_alone = all(more > 1.5 * left + 0.03 or _is_alike(fit, best) for more, fit in rivals)
        return (
            best
            if left < most and is_alone and self._code_share(best) > _LEAST_CODE_SHARE
            else None
        )

    def _rough_fit(self, start: Solution) -> TemplateFit:
        signal, is_new = self._signal, start.amplitudes is None
        pixels = Pixels.of(
            signal.change, signal.light, signal.positions, signal.lit, start.warp.origin
        )
        # Few pokes could be bent to fit anything, so they must be recognised unbent.
        freedom = _UNDISTORTED if self._lattice.is_small and is_new else _FREEDOM
        fit = TemplateFit(
            pixels, self._whole, start, freedom, doubt=signal.edges.take(pixels.index)
        )
        fit.settle(20 * _SETTLED_PX, most_steps=8 if is_new else 1)
        return fit

    def refine(self, fit: TemplateFit, seek_ghost: bool, reference: Warp | None) -> MapFit:
        """With a ``reference``, only its shift is fitted."""
        if reference:
            gaps = fit.warp(fit.pixels.positions) - reference(fit.pixels.positions)
            fit.warp = reference.moved(
                np.average(gaps, weights=fit.model**2) * np.eye(DISTORTED)[0]
            )
            self._freedom = _SHIFT_ONLY
        signal, width, gains = self._signal, self._lattice.poke_width, self._gains(fit)
        heights, places = self._lattice.heights * gains, fit.warp(signal.positions).ravel()
        surfaces = surface_templates(heights, width).sample(places, np.ones(2))[0]
        surfaces = surfaces.reshape(-1, *signal.light.shape)
        # A poke's slopes bend the rays, which shifts any slope of the light as they do.
        slopes = [np.array(np.gradient(each)) for each in surfaces]
        bent = [np.sum(one * other, axis=0) for one in slopes for other in signal.light_slopes]
        nuisances = [*signal.nuisances, *bent]
        templates = self._whole if (gains == 1).all() else ring_templates(heights, width)
        fit, ghosts = self._refit(fit, templates, nuisances), None
        if seek_ghost:
            residuals = self._image(fit, fit.residuals * fit.weights * fit.noise)
            is_clear = signal.lit & (surfaces[0] < 0.2 * surfaces[0].max())
            code = self._image(fit, self._code_model(fit))
            shift, faintest = second_peak(residuals, is_clear, code, 0.8 * self._poke_cells(fit))
            fit, ghost = self._with_ghost(fit, nuisances, shift) if shift else (fit, None)
            ghosts = GhostSearch(ghost, faintest)
        if not reference:
            fit.restrain(covariance_of(fit), fit.distortion_terms)
        return MapFit(fit.solution, covariance_of(fit), ghosts)

    def _gains(self, fit: TemplateFit) -> Image:
        """Each actuator's response over the usual, where it is clearly another; otherwise 1."""
        heights, places = self._lattice.heights, fit.warp(fit.pixels.positions)
        nearest = np.rint([places.imag, places.real]).astype(np.intp)
        owners = np.ravel_multi_index(tuple(nearest), heights.shape, mode="clip")
        matched, strength = (
            np.bincount(owners, each * fit.model / fit.noise**2, heights.size).reshape(
                heights.shape
            )
            for each in (fit.residuals, fit.model)
        )
        excess = matched / np.maximum(strength, 1e-9)
        is_clear = (np.abs(excess) > _MOST_GAIN_ERROR) & (np.abs(matched) > 5 * np.sqrt(strength))
        return np.where(is_clear & (heights > 0), np.clip(1 + excess, 0, 2), 1.0)

    def _refit(self, fit: TemplateFit, templates: Templates, nuisances: list[Image]) -> TemplateFit:
        pixels = fit.pixels
        *columns, edges = (each.take(pixels.index) for each in (*nuisances, self._signal.edges))
        fit = TemplateFit(pixels, templates, fit.solution, self._freedom, np.array(columns), edges)
        fit.settle(_SETTLED_PX, most_steps=8)
        return fit

    def _with_ghost(
        self, fit: TemplateFit, nuisances: list[Image], shift: complex
    ) -> tuple[TemplateFit, Ghost | None]:
        for _ in range(2):
            copy = shifted(self._image(fit, fit.model), shift)
            fit = self._refit(fit, fit.templates, [*nuisances, copy, *np.gradient(copy)])
            fraction, down, across = fit.nuisances[-3:]
            if fraction < LEAST_FRACTION:
                return fit, None
            shift -= complex(*np.clip([across / fraction, down / fraction], -1, 1))
        return fit, Ghost(float(fraction), as_point(shift * self._signal.cell_px))

    def _code_model(self, fit: TemplateFit) -> Image:
        code = self._code.summed(fit.amplitudes).sample(fit.warp(fit.pixels.positions), np.ones(1))
        return np.asarray(code[0][0] * fit.light)

    def _code_share(self, fit: TemplateFit) -> float:
        """How strong the code is beside the plain lattice: 1 in a true fit, and 0 for noise."""
        code = self._code_model(fit)
        terms = np.array([code, fit.model - code]) / fit.noise
        normal = (terms @ terms.T).astype(float) + 1e-9 * np.eye(2)
        strength, other = np.linalg.solve(normal, terms @ ((fit.model + fit.residuals) / fit.noise))
        is_clear = strength * np.sqrt(normal[0, 0]) > _LEAST_CODE_SIGMAS
        return float(is_clear * strength / max(other, 1))

    def _unexplained(self, fit: TemplateFit) -> float:
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), fit.residuals.size)
        pokes, left, noise = (
            np.sum(band_passed(self._image(fit, each / fit.noise), self._poke_cells(fit)) ** 2)
            for each in (fit.model, fit.residuals, signs * fit.residuals)
        )
        return float((left - noise) / (pokes + 1e-9))

    def _poke_cells(self, fit: TemplateFit) -> float:
        pitch_px = fit.warp.to_frame_at(fit.warp.origin).mean_scale
        return self._lattice.poke_width * pitch_px / self._signal.cell_px

    def _image(self, fit: TemplateFit, values: Image) -> Image:
        return fit.pixels.as_image(values, self._signal.light.shape)


def _is_alike(one: TemplateFit, other: TemplateFit) -> bool:
    return bool(np.abs(one.warp.coefficients - other.warp.coefficients).max() < 0.5)
