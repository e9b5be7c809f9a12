"""A ring of unknown profile, under unknown lighting, fitted to the grey values.

value = profile(radius) * (1 + gradient + saddle + ripple) + background plane
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import MAD_TO_SIGMA, Image
from gpialignd.vision.masks.consensus import Estimate
from gpialignd.vision.masks.ellipse import Ellipse, Positions
from gpialignd.vision.masks.outline import tukey_weights
from gpialignd.vision.masks.ripple import NormalEquations, Step, ripple_terms

REACH = 1.35
"""How far out the fit goes, over the radius of the starting ellipse."""

_GEOMETRY, _PLANE, _TILT_AND_SADDLE = 4, 3, 4
_KNOTS_ACROSS = 20
_ZONES = 12
_MAX_ROUNDS = 10
_MIN_NOISE = 5e-4
_MAX_MISFIT = 0.2
_WING_LEVEL = 0.2
_WINGS_END = 1.3
_CLIPPED_CHI_SQUARED = 12.0
_UNSEEN_ERROR_PX = 0.007
"""What the fit leaves on small simulated rings, beyond its own estimate."""


@dataclass(frozen=True)
class Cells:
    """Small squares of the frame. Those not ``lit`` lie beyond a hard edge: they are background."""

    positions: Positions
    values: Image
    lit: NDArray[np.bool_]
    size_px: int

    def only(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Cells":
        return Cells(self.positions[chosen], self.values[chosen], self.lit[chosen], self.size_px)


def fit_ring(start: Ellipse, cells: Cells) -> tuple[Ellipse, Estimate]:
    """The outer contour at half the peak, and its centre, from a start within a few per cent."""
    model = _RingModel(start, cells)
    equations = model.settle()
    radius_px = model.half_peak_radius_px()
    last, ripple = equations.step_for_any_ripple()
    # The faint wings say most about the centre, but another stop's edge can hide in them.
    core = model.core()
    if _differ(equations.step(ripple), model.equations(core).step(ripple)):
        model = _RingModel(model.ellipse, model.cells.only(core))
        last, _ = model.settle().step_for_any_ripple()
    ellipse = model.ellipse.moved(last.change, radius_px)
    return ellipse, Estimate(ellipse.center, float(np.hypot(last.sigma_px, _UNSEEN_ERROR_PX)))


def _differ(whole: Step, part: Step) -> bool:
    """Whether leaving cells out moves the centre by more than their noise explains."""
    allowed = np.maximum(part.center_variances - whole.center_variances, whole.center_variances / 4)
    return bool(((part.change - whole.change)[:2] ** 2 / allowed).sum() > _CLIPPED_CHI_SQUARED)


class _RingModel:
    """Parameters in order: geometry, plane, profile, lighting. Single precision, for speed."""

    def __init__(self, start: Ellipse, cells: Cells) -> None:
        if np.count_nonzero(cells.lit) < 10 * _ZONES:
            raise NotFound("too little of the ring is visible to measure")
        # In order of radius, and the same number to each noise zone.
        order = np.argsort(np.abs(start.to_mask(cells.positions)))
        self.ellipse, self.cells = start, cells.only(order[: order.size - order.size % _ZONES])
        reach_px = REACH * start.radius
        self._spacing_px = max(reach_px / _KNOTS_ACROSS, 1.3 * cells.size_px)
        self._knots = np.arange(-0.5, reach_px / self._spacing_px + 1.5, dtype=np.float32)[:, None]
        scaled = ((self.cells.positions - start.center) / start.radius).astype(np.complex64)
        x, y = scaled.real, scaled.imag
        self._plane = np.array([~self.cells.lit, x, y])
        self._lighting = np.vstack([x, y, x * x - y * y, 2 * x * y, ripple_terms(x, y)])
        bumps = self._bumps(np.abs(start.to_mask(self.cells.positions)))[0] * self.cells.lit
        overlaps = bumps.astype(float) @ bumps.T + 1e-3 * np.eye(len(bumps))
        to_heights = np.linalg.inv(overlaps).astype(np.float32) @ bumps
        # Whatever is round in the lighting belongs to the profile; shared, the two would wander.
        self._lighting -= (self._lighting @ to_heights.T) @ bumps
        counts = [_GEOMETRY, _PLANE, len(bumps), _TILT_AND_SADDLE]
        self._variances = np.repeat([start.radius**2, 0.1**2, 3.0**2, 0.3**2], counts)
        self._parameters = np.zeros(sum(counts[:3]) + len(self._lighting), np.float32)
        cuts = np.cumsum(counts[:3])
        _, self._background, self._profile, self._light = np.split(self._parameters, cuts)
        self._profile[:] = to_heights @ self.cells.values
        self._design = np.empty((self._parameters.size, x.size), np.float32)
        self._rows = np.split(self._design, cuts)

    def settle(self) -> NormalEquations:
        """Gauss-Newton, until the centre stays put. Returns the equations for one last step."""
        for done in range(1, _MAX_ROUNDS + 1):
            misfit = self._linearise()
            equations = self.equations()
            step = equations.step()
            if done == _MAX_ROUNDS or (done >= 3 and step.shift_px < step.sigma_px):
                break
            self.ellipse = self.ellipse.moved(step.change, self.ellipse.radius)
            self._parameters[_GEOMETRY:] += step.change[_GEOMETRY:]
            if abs(self.ellipse.stretch) > 0.3:
                raise NotFound("no ring fits the light: it is far from round")
        if misfit > _MAX_MISFIT:
            raise NotFound(f"the light is not a ring: it departs from one by {misfit:.0%}")
        if step.shift_px > max(step.sigma_px, 0.02 * self.cells.size_px):
            raise NotFound("no ring fits the light: the fit does not settle")
        return equations

    def equations(self, used: NDArray[np.bool_] | slice = slice(None)) -> NormalEquations:
        return NormalEquations(
            self._design[:, used], self._residuals[used], self._parameters, self._variances
        )

    def core(self) -> NDArray[np.bool_]:
        """Every cell but those in the faint wings of the ring."""
        radii = np.abs(self.ellipse.to_mask(self.cells.positions)) / self.ellipse.radius
        bright = self._ring > self._ring.min() + _WING_LEVEL * np.ptp(self._ring)
        return np.asarray(bright | (radii > _WINGS_END) | ~self.cells.lit)

    def half_peak_radius_px(self) -> float:
        seen_px = np.abs(self.ellipse.to_mask(self.cells.positions[self.cells.lit]))
        radii = np.linspace(seen_px.min(), seen_px.max(), 1000)
        profile = self._profile @ self._bumps(radii)[0]
        return float(radii[np.nonzero(profile >= profile.max() / 2)[0][-1]])

    def _linearise(self) -> float:
        """Weight the residuals and their derivatives. Returns a typical residual over the peak."""
        in_mask = self.ellipse.to_mask(self.cells.positions)
        bumps, distances = self._bumps(np.abs(in_mask))
        self._ring = self._profile @ bumps * self.cells.lit
        slope = self._profile @ (bumps * distances) / -self._spacing_px
        light = (1 + self._light @ self._lighting) * self.cells.lit
        residuals = self.cells.values - self._ring * light - self._background @ self._plane
        # Noise is measured zone by zone, because it grows with the light.
        zones = np.sort(np.abs(residuals).reshape(_ZONES, -1), axis=1)
        zone_noise = np.maximum(MAD_TO_SIGMA * zones[:, zones.shape[1] // 2], _MIN_NOISE)
        noise = np.repeat(zone_noise, zones.shape[1])
        scale = (np.sqrt(tukey_weights(residuals / noise)) / noise).astype(np.float32)
        self._residuals = (residuals * scale).astype(np.float32)
        terms = (self.ellipse.radial_response(in_mask).T, self._plane, bumps, self._lighting)
        factors = (-slope * light, 1, light, self._ring)
        for rows, term, factor in zip(self._rows, terms, factors, strict=True):
            np.multiply(term, factor * scale, out=rows)
        return float(np.percentile(zone_noise, 80) / max(self._ring.max(), 1e-3))

    def _bumps(self, radii_px: Image) -> tuple[Image, Image]:
        """The Gaussians whose sum is the profile, and the distances from their peaks in sigmas."""
        distances = (radii_px / self._spacing_px).astype(np.float32) - self._knots
        # The floor keeps products clear of denormal numbers, which are very slow.
        return np.exp(-0.5 * np.minimum(distances**2, 36)), distances
