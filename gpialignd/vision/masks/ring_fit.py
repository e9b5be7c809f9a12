"""A ring of unknown profile, under unknown lighting, fitted to the grey values.

value = profile(radius) * exp(gradient + saddle + ripple) * fringes + background plane
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import MAD_TO_SIGMA, Image
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.fringes import FRINGE_VARIANCES, Fringe, strongest_fringe
from gpialignd.vision.masks.outline import tukey_weights
from gpialignd.vision.masks.ripple import FINEST_WAVENUMBER, NormalEquations, Step, ripple_terms

REACH = 1.35
"""How far out the fit goes, over the radius of the starting ellipse."""
UNSEEN_ERROR_PX = 0.007
"""What the fit leaves beyond its own estimate. Tuned on the simulator's HOWFS."""

_BEAM_VARIANCES = np.array([0.7, 0.7, 0.3, 0.3, 0.3]) ** 2
"""Of the gradient, the saddle, and the cube by which a ramp differs from a Gaussian beam."""
_MOST_FRINGES, _FRINGE_CONTRAST, _SURE_FRINGE_DEPTH = 6, 3.0, 0.03
_GHOST_OFFSETS = np.outer([0.15, 0.25, 0.4], compass(16)).ravel()
_KNOTS_ACROSS = 20
_ZONES = 12
_MAX_ROUNDS = 10
_MIN_NOISE = 5e-4
_MAX_MISFIT = 0.2
_WING_LEVEL = 0.2
_WINGS_END = 1.3
_CLIPPED_CHI_SQUARED = 12.0
_USUAL_SADDLE, _USUAL_STRETCH, _STRETCH_PER_SADDLE = 0.04, 0.01, 0.2
_MOST_DOUBT_OF_CORE = 2.0


@dataclass(frozen=True)
class Cells:
    """Small squares of the frame. Those not ``lit`` lie beyond a hard edge: they are background."""

    positions: Positions
    values: Image
    lit: NDArray[np.bool_]
    size_px: int

    def only(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Cells":
        return Cells(self.positions[chosen], self.values[chosen], self.lit[chosen], self.size_px)


@dataclass(frozen=True)
class Ring:
    contour: Ellipse
    """The outer one at half the peak."""
    sigma_px: float
    profile: Image
    """Free of the lighting, from the innermost cell outward."""


def fit_ring(start: Ellipse, cells: Cells, image: Image) -> Ring:
    """The ring in ``cells`` of ``image``, from a start within a few per cent."""
    model = _RingModel(start, cells)
    model.find_fringes()
    rival = model.ellipse.center
    equations = model.settle()
    last, ripple = equations.step_for_any_ripple()
    ghosts_px = equations.doubt_px(ripple, model.ghosts(image))
    # The fits with and without the ripple differ by as much as the centre rests on its prior.
    rivals_px = abs(model.ellipse.center + complex(*last.change[:2]) - rival) / 3
    # The faint wings say most about the centre, but another stop's edge can hide in them.
    core = model.core()
    whole, part = equations.step(ripple), model.equations(core).step(ripple)
    if is_clipped := _differ(whole, part):
        rivals_px = np.hypot(rivals_px, np.hypot(*(whole.change - part.change)[:2]) / 2)
        model.used = core
        equations = model.settle()
        last, ripple = equations.step_for_any_ripple()
    own_px = max(last.sigma_px, model.sigma_from_harmonics_px(equations.influence(ripple), last))
    if is_clipped:  # Those rivals had the edge in them, so they count little against a sure core.
        rivals_px = min(rivals_px, _MOST_DOUBT_OF_CORE * own_px)
    sigma_px = float(
        np.linalg.norm([own_px, rivals_px, ghosts_px, model.hidden_fringe_px(), UNSEEN_ERROR_PX])
    )
    radii, profile = model.profile()
    half_peak_px = float(radii[np.nonzero(profile >= profile.max() / 2)[0][-1]])
    return Ring(model.ellipse.moved(last.change, half_peak_px), sigma_px, profile)


def _differ(whole: Step, part: Step) -> bool:
    """Whether leaving cells out moves the centre by more than their noise explains."""
    allowed = np.maximum(part.center_variances - whole.center_variances, whole.center_variances / 4)
    return bool(((part.change - whole.change)[:2] ** 2 / allowed).sum() > _CLIPPED_CHI_SQUARED)


class _RingModel:
    """Parameters in order: geometry, plane, profile, beam, fringes, ripple.

    The arrays are in single precision, for speed.
    """

    def __init__(self, start: Ellipse, cells: Cells) -> None:
        if np.count_nonzero(cells.lit) < 10 * _ZONES:
            raise NotFound("too little of the ring is visible to measure")
        # In order of radius, and the same number to each noise zone.
        order = np.argsort(np.abs(start.to_mask(cells.positions)))
        order = order[: order.size - order.size % _ZONES]
        self.ellipse, self.cells = start, cells.only(order)
        self.used = np.ones(order.size, bool)
        reach_px = REACH * start.radius
        self._spacing_px = max(reach_px / _KNOTS_ACROSS, 1.3 * cells.size_px)
        self._knots = np.arange(-0.5, reach_px / self._spacing_px + 1.5, dtype=np.float32)[:, None]
        self._places = ((self.cells.positions - start.center) / start.radius).astype(np.complex64)
        x, y = self._places.real, self._places.imag
        self._plane = np.array([~self.cells.lit, x, y])
        self._beam_terms = np.array([x, y, x * x - y * y, 2 * x * y, 0 * x])
        bumps = self._bumps(np.abs(start.to_mask(self.cells.positions)))[0] * self.cells.lit
        overlaps = bumps.astype(float) @ bumps.T + 1e-3 * np.eye(len(bumps))
        to_heights = np.linalg.inv(overlaps).astype(np.float32) @ bumps
        # Whatever is round in the ripple belongs to the profile; shared, the two would wander.
        self._ripple_terms = ripple_terms(x, y)
        self._ripple_terms -= (self._ripple_terms @ to_heights.T) @ bumps
        self._profile = (to_heights @ self.cells.values).astype(np.float32)
        self._background, self._beam, self._ripple = (np.zeros(n, np.float32) for n in (3, 5, 0))
        self._fringes: list[Fringe] = []

    def find_fringes(self) -> None:
        """Add the strongest plane wave of the residual to the lighting, until none is left.

        The ripple stays out meanwhile, or it would take the long waves for its own.
        """
        pitch = self.cells.size_px / self.ellipse.radius
        settled, fringe = False, None
        for _ in range(_MOST_FRINGES + _MAX_ROUNDS):
            self._linearise()
            change = self.equations().step().change
            before = self._fringes
            self._move(change)
            moves = zip(before, self._fringes, strict=True)
            if any(abs(old.wavevector - new.wavevector) > 0.8 for old, new in moves):
                continue
            if not self._fringes and np.hypot(*change[:2]) > self.cells.size_px / 10:
                continue  # What a poor start leaves would pass for a wave.
            left = self._residuals - change.astype(np.float32) @ self._design
            fringe = strongest_fringe(self._places, pitch, left, self._lit_ring * self._scale)
            if fringe is None:
                break
            last = abs(self._fringes[-1].amplitude) if self._fringes else 0
            # What a single step leaves of the last wave would pass for a fainter one.
            if not settled and _FRINGE_CONTRAST * abs(fringe.amplitude) < last:
                settled = True
            elif len(self._fringes) == _MOST_FRINGES:
                break
            else:
                self._fringes.append(fringe)
                settled = False
        # Waves that are faint, or no stronger than the next, may be parts of a random field. The
        # ripple takes those that it can resolve, and so puts their unseen kin into the uncertainty.
        least = max(_FRINGE_CONTRAST * abs(fringe.amplitude) if fringe else 0, _SURE_FRINGE_DEPTH)
        self._fringes = [
            each
            for each in self._fringes
            if abs(each.amplitude) > least or abs(each.wavevector) > FINEST_WAVENUMBER
        ]
        self._ripple = np.zeros(len(self._ripple_terms), np.float32)

    def settle(self) -> NormalEquations:
        """Gauss-Newton, until the centre stays put. Returns the equations for one last step."""
        for done in range(1, _MAX_ROUNDS + 1):
            misfit = self._linearise()
            equations = self.equations()
            step = equations.step()
            if done == _MAX_ROUNDS or (done >= 2 and step.shift_px < step.sigma_px):
                break
            self._move(step.change)
        if misfit > _MAX_MISFIT:
            raise NotFound(f"the light is not a ring: it departs from one by {misfit:.0%}")
        if step.shift_px > max(step.sigma_px, 0.02 * self.cells.size_px):
            raise NotFound("no ring fits the light: the fit does not settle")
        return equations

    def equations(self, used: NDArray[np.bool_] | slice = slice(None)) -> NormalEquations:
        waves = [np.array([f.amplitude.real, f.amplitude.imag, 0, 0]) for f in self._fringes]
        current: list[Image] = [np.zeros(4), self._background, self._profile, self._beam]
        current += [*waves, self._ripple]
        variances = [
            np.repeat([self.ellipse.radius**2, 0.1**2, 3.0**2], [4, 3, self._profile.size]),
            _BEAM_VARIANCES,
            np.tile(FRINGE_VARIANCES, len(waves)),
        ]
        return NormalEquations(
            self._design[:, used], self._residuals[used], np.hstack(current), np.hstack(variances)
        )

    def sigma_from_harmonics_px(self, influence: Positions, last: Step) -> float:
        """The "shifts" that the same estimator finds in higher angular harmonics of the light.

        A true shift is the first harmonic alone, and uneven light favours none.
        """
        count = self._ripple.size
        others = last.change[:-count].astype(np.float32) @ self._design[:-count]
        unexplained = self._residuals - others + self._ripple @ self._design[-count:]
        turn = np.exp(1j * np.angle(self.ellipse.to_mask(self.cells.positions)))
        shifts = np.vander(turn, 7, increasing=True)[:, 2:].T @ (influence * unexplained)
        return float(np.sqrt(np.mean(np.abs(shifts) ** 2) / 2))

    def hidden_fringe_px(self) -> float:
        """A long fringe that passes for an oval under a saddle of light can pass for a shift."""
        saddle = float(np.hypot(*self._beam[2:4])) - _USUAL_SADDLE
        oval = min(abs(self.ellipse.stretch) - _USUAL_STRETCH, saddle * _STRETCH_PER_SADDLE)
        return max(oval, 0) * self.ellipse.radius / 3

    def ghosts(self, image: Image) -> Image:
        """Shifted copies of the frame, one to a row. A faint one all but moves a soft ring."""
        shifts = np.round(self.ellipse.radius * _GHOST_OFFSETS)
        margin = int(np.abs(shifts).max()) + 1
        padded = np.pad(np.nan_to_num(image), margin)
        cells, steps = (
            each.imag.astype(int) * padded.shape[1] + each.real.astype(int)
            for each in (self.cells.positions + margin * (1 + 1j), shifts)
        )
        return np.asarray(padded.take(cells - steps[:, None]) * self._scale)

    def core(self) -> NDArray[np.bool_]:
        """Every cell but those in the faint wings of the ring."""
        radii = np.abs(self.ellipse.to_mask(self.cells.positions)) / self.ellipse.radius
        bright = self._ring > self._ring.min() + _WING_LEVEL * np.ptp(self._ring)
        return np.asarray(bright | (radii > _WINGS_END) | ~self.cells.lit)

    def profile(self) -> tuple[Image, Image]:
        seen_px = np.abs(self.ellipse.to_mask(self.cells.positions[self.cells.lit]))
        radii = np.linspace(seen_px.min(), seen_px.max(), 1000)
        return radii, self._profile @ self._bumps(radii)[0]

    def _move(self, change: Image) -> None:
        self.ellipse = self.ellipse.moved(change, self.ellipse.radius)
        if abs(self.ellipse.stretch) > 0.3:
            raise NotFound("no ring fits the light: it is far from round")
        cuts = np.cumsum([4, 3, self._profile.size, self._beam.size, 4 * len(self._fringes)])
        _, background, profile, beam, waves, ripple = np.split(change, cuts)
        self._background += background
        self._profile += profile
        self._beam += beam
        self._ripple += ripple
        steps = waves.reshape(-1, 4)
        self._fringes = [each.moved(step) for each, step in zip(self._fringes, steps, strict=True)]

    def _lighting(self) -> tuple[Image, list[Image]]:
        """The light on each cell, and the derivatives of its logarithm."""
        gradient = self._beam[:2] @ self._beam_terms[:2]
        gradient /= max(1, 3 * np.hypot(*self._beam[:2]))  # No ramp is steeper: it would go dark.
        self._beam_terms[-1] = gradient * gradient * gradient
        ripples = self._ripple_terms[: self._ripple.size]
        light = np.exp(np.clip(self._beam @ self._beam_terms + self._ripple @ ripples, -9, 9))
        waves = [each.linearised(*self._beam_terms[:2]) for each in self._fringes]
        for factor, _ in waves:
            light *= factor
        return light * self.cells.lit, [self._beam_terms, *(terms for _, terms in waves), ripples]

    def _linearise(self) -> float:
        """Weight the residuals and their derivatives. Returns a typical residual over the peak."""
        in_mask = self.ellipse.to_mask(self.cells.positions)
        bumps, distances = self._bumps(np.abs(in_mask))
        self._ring = self._profile @ bumps * self.cells.lit
        slope = self._profile @ (bumps * distances) / -self._spacing_px
        light, light_terms = self._lighting()
        self._lit_ring = self._ring * light
        residuals = self.cells.values - self._lit_ring - self._background @ self._plane
        # Noise is measured zone by zone, because it grows with the light.
        zones = np.sort(np.abs(residuals).reshape(_ZONES, -1), axis=1)
        zone_noise = np.maximum(MAD_TO_SIGMA * zones[:, zones.shape[1] // 2], _MIN_NOISE)
        noise = np.repeat(zone_noise, zones.shape[1])
        scale = (self.used * np.sqrt(tukey_weights(residuals / noise)) / noise).astype(np.float32)
        self._scale, self._residuals = scale, (residuals * scale).astype(np.float32)
        geometry = self.ellipse.radial_response(in_mask).T * (-slope * light)
        rows = [geometry, self._plane, bumps * light, *light_terms]
        self._design = np.concatenate(rows, dtype=np.float32)
        self._design[-sum(map(len, light_terms)) :] *= self._lit_ring
        self._design *= scale
        return float(np.sort(zone_noise)[-3] / max(self._ring.max(), 1e-3))

    def _bumps(self, radii_px: Image) -> tuple[Image, Image]:
        """The Gaussians whose sum is the profile, and the distances from their peaks in sigmas."""
        distances = (radii_px / self._spacing_px).astype(np.float32) - self._knots
        # The floor keeps products clear of denormal numbers, which are very slow.
        return np.exp(-0.5 * np.minimum(distances**2, 36)), distances
