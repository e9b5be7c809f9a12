"""A ring of unknown profile, under unknown lighting, fitted to the grey values.

    value = profile(radius) * (1 + quadratic + ripple) + plane

The quadratic takes the illumination gradient. The ripple is a smooth random field that stands for
flat-field errors, which can mimic a shift. How strong and how fine it is comes from the frame, by
marginal likelihood, so that the uncertainty includes it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.consensus import Estimate
from gpialignd.vision.masks.ellipse import Ellipse, Positions
from gpialignd.vision.masks.outline import tukey_weights

REACH = 1.35
"""How far out the fit goes, over the radius of the starting ellipse."""

_GEOMETRY, _PLANE, _QUADRATIC = 4, 3, 5
_MAX_KNOTS = 22
_ZONES = 12
_MAX_ROUNDS = 12
_WINGS = (0.01, 0.25)
_CLIPPED_CHI_SQUARED = 12.0
_MIN_NOISE = 2e-4
_RIPPLE_HALF_SPAN = 1.6
_RIPPLE_ORDERS = np.array(
    [(i, j) for i in range(1, 10) for j in range(1, 10) if i * i + j * j < 90]
)


def _ripple_variances(rms: float, length: float) -> Image:
    """Of each sine term, for a field with a Gaussian correlation ``length``, in radii."""
    wavenumbers_squared = (_RIPPLE_ORDERS**2).sum(axis=1) * (np.pi / 2 / _RIPPLE_HALF_SPAN) ** 2
    spectrum = 2 * np.pi * length**2 * np.exp(-wavenumbers_squared * length**2 / 2)
    return np.asarray(rms**2 * spectrum / _RIPPLE_HALF_SPAN**2 + 1e-14)


_USUAL_RIPPLE = _ripple_variances(0.01, 0.3)
_RIPPLES = [
    _ripple_variances(rms, length)
    for length in (0.15, 0.3, 0.6)
    for rms in (0.001, 0.0025, 0.005, 0.01, 0.02, 0.05)
]


@dataclass(frozen=True)
class RingFit:
    ellipse: Ellipse
    """The outer contour at half the peak."""
    sigma_px: float
    misfit: float
    """The typical residual, over the ring's peak."""

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.ellipse.center, self.sigma_px)


def fit_ring(
    start: Ellipse, positions: Positions, values: Image, lit: NDArray[np.bool_], cell_px: int
) -> RingFit:
    """Gauss-Newton, from a start that is good to a few per cent of the radius.

    Cells that are not ``lit`` lie beyond a hard edge, and tell of the background only.
    """
    order = np.argsort(np.abs(start.to_mask(positions)))
    order = order[: order.size - order.size % _ZONES]
    model = _RingModel(start, positions[order], values[order], lit[order], cell_px)
    equations = model.settle()
    # A stop that clips the faint wings can hide in the noise of each cell, yet move the centre.
    core = model.linearised(with_wings=False)
    (step, variances, _), (core_step, core_variances, _) = (
        each.solve(_USUAL_RIPPLE) for each in (equations, core)
    )
    allowed = np.maximum(core_variances - variances, 0.1 * variances)
    if ((core_step - step)[:2] ** 2 / allowed).sum() > _CLIPPED_CHI_SQUARED:
        equations = model.settle(with_wings=False)
    step, variance = equations.solve_for_any_ripple()
    model.advance(step)
    return RingFit(model.half_peak_contour(), float(np.sqrt(variance)), model.misfit)


@dataclass(frozen=True)
class _NormalEquations:
    matrix: Image
    vector: Image
    current: Image
    """The parameters so far, on which the priors act."""
    fixed_variances: Image

    def solve(self, ripple_variances: Image) -> tuple[Image, Image, float]:
        """The step, the variances of x and y, and the log of the marginal likelihood."""
        precision = 1 / np.concatenate([self.fixed_variances, ripple_variances])
        factor = cho_factor(self.matrix + np.diag(precision), check_finite=False)
        vector = self.vector - precision * self.current
        columns = np.column_stack([vector, np.eye(vector.size, 2)])
        solved = cho_solve(factor, columns, check_finite=False)
        gain = vector @ solved[:, 0] - precision @ self.current**2
        evidence = (gain + np.log(precision).sum()) / 2 - np.log(np.diag(factor[0])).sum()
        return solved[:, 0], np.diag(solved[:, 1:]), float(evidence)

    def solve_for_any_ripple(self) -> tuple[Image, float]:
        """The step and the centre's variance, averaged over ripples by how well each fits."""
        steps, variances, evidence = map(np.array, zip(*map(self.solve, _RIPPLES), strict=True))
        odds = np.exp(evidence - evidence.max())
        step = np.average(steps, axis=0, weights=odds)
        spread = variances + (steps[:, :2] - step[:2]) ** 2
        return step, float(np.average(spread, axis=0, weights=odds).max())


class _RingModel:
    """Parameters in order: geometry, plane, profile, quadratic, ripple."""

    def __init__(
        self,
        start: Ellipse,
        positions: Positions,
        values: Image,
        lit: NDArray[np.bool_],
        cell_px: int,
    ) -> None:
        self.ellipse, self.positions, self.values, self.lit = start, positions, values, lit
        self.cell_px, self.misfit = cell_px, np.inf
        reach_px = REACH * start.radius
        self.spacing_px = max(reach_px / (_MAX_KNOTS - 2), 1.3 * cell_px)
        self.knots_px = np.arange(-0.5, reach_px / self.spacing_px + 1.5) * self.spacing_px
        scaled = (positions - start.center) / start.radius
        x, y = scaled.real, scaled.imag
        self.plane = np.array([np.ones_like(x), x, y])
        phases = np.arange(_RIPPLE_ORDERS.max() + 1)[:, None] * np.pi / 2
        along_x, along_y = (np.sin(phases * (axis / _RIPPLE_HALF_SPAN + 1)) for axis in (x, y))
        ripple = along_x[_RIPPLE_ORDERS[:, 0]] * along_y[_RIPPLE_ORDERS[:, 1]]
        self.lighting = np.vstack([x, y, x * x, x * y, y * y, ripple])
        self.variances = np.repeat(
            [start.radius**2, 0.1**2, 3.0**2, 0.3**2],
            [_GEOMETRY, _PLANE, self.knots_px.size, _QUADRATIC],
        )
        self.parameters = np.zeros(self.variances.size + len(_RIPPLE_ORDERS))
        _, self.background, self.profile, self.light = np.split(
            self.parameters, np.cumsum([_GEOMETRY, _PLANE, self.knots_px.size])
        )
        self.profile[:] = self._mean_profile()

    def settle(self, with_wings: bool = True) -> _NormalEquations:
        """Step until the centre stays put, and return the equations for one last step."""
        for done in range(_MAX_ROUNDS):
            equations = self.linearised(with_wings)
            step = equations.solve(_USUAL_RIPPLE)[0]
            if done >= 2 and np.hypot(step[0], step[1]) < 0.02 * self.cell_px:
                return equations
            self.advance(step)
        raise NotFound("no ring fits the light: the fit does not settle")

    def linearised(self, with_wings: bool) -> _NormalEquations:
        in_mask = self.ellipse.to_mask(self.positions)
        bumps, slopes = self._bumps(np.abs(in_mask))
        ring = self.profile @ bumps * self.lit
        light = (1 + self.light @ self.lighting) * self.lit
        residuals = self.values - ring * light - self.background @ self.plane
        # Noise is measured zone by zone: it grows with the light, and near a hard edge.
        zones = np.sort(np.abs(residuals).reshape(_ZONES, -1), axis=1)
        noise = np.maximum(1.4826 * zones[:, zones.shape[1] // 2], _MIN_NOISE)
        self.misfit = float(np.sort(noise)[-3] / max(ring.max(), 1e-3))
        noise = np.repeat(noise, zones.shape[1])
        scale = np.sqrt(tukey_weights(residuals / noise)) / noise
        if not with_wings:
            scale[(ring > _WINGS[0] * ring.max()) & (ring < _WINGS[1] * ring.max())] = 0
        design = np.vstack(
            [
                self.ellipse.radial_response(in_mask).T
                * (-(self.profile @ slopes) * light * scale),
                self.plane * scale,
                bumps * (light * scale),
                self.lighting * (ring * scale),
            ]
        )
        return _NormalEquations(
            design @ design.T, design @ (residuals * scale), self.parameters.copy(), self.variances
        )

    def advance(self, step: Image) -> None:
        self.ellipse = self.ellipse.moved(step, self.ellipse.radius)
        self.parameters[_GEOMETRY:] += step[_GEOMETRY:]
        if abs(self.ellipse.stretch) > 0.3:
            raise NotFound("no ring fits the light: it is far from round")

    def half_peak_contour(self) -> Ellipse:
        seen_px = np.abs(self.ellipse.to_mask(self.positions[self.lit]))
        radii = np.linspace(seen_px.min(), seen_px.max(), 1000)
        profile = self._mean_profile() @ self._bumps(radii)[0]
        radius = radii[np.nonzero(profile >= profile.max() - abs(profile.max()) / 2)[0][-1]]
        return Ellipse(self.ellipse.center, float(radius), self.ellipse.stretch)

    def _mean_profile(self) -> Image:
        """The bumps that fit the values as they stand, lighting and all."""
        bumps = self._bumps(np.abs(self.ellipse.to_mask(self.positions)))[0] * self.lit
        ridge = 1e-3 * np.eye(self.knots_px.size)
        return np.linalg.solve(bumps @ bumps.T + ridge, bumps @ self.values)

    def _bumps(self, radii_px: Image) -> tuple[Image, Image]:
        """The Gaussians whose sum is the profile, and their slopes."""
        distances = (radii_px - self.knots_px[:, None]) / self.spacing_px
        bumps = np.exp(-0.5 * np.minimum(distances**2, 100))
        return bumps, bumps * distances * (-1 / self.spacing_px)
