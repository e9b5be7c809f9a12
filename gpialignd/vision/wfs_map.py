"""The DM on a wavefront sensor, with nothing known beforehand, from many random patterns.

Each subaperture follows the actuator that lies over it, which gives the map at any scale, turn
or mirror image. Places are complex, ``x + iy``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse, special

from gpialignd.errors import NoPattern
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.registration.warp import Linear

_FEWEST_LIT = 60
_LEAST_AGREEING = 0.4
_AGREES_ACTUATORS = 1.2
_TRIALS = 200
_PATTERNS_FITTED = 8
_USUAL_WIDTH = 0.5
"""Of an influence function, in actuators."""
_REACH = 4
"""How many rows and columns of actuators one subaperture sees."""
_GAIN_SPREAD = 1.0
_LEAST_SEEN = 0.6
"""Of a whole actuator's signal. At the rim, the light's edge biases the phase."""
_MOST_GAIN_SIGMA = 0.1


@dataclass(frozen=True)
class WfsMap:
    origin: complex
    """The actuator at the pixel (0, 0)."""
    to_actuators: Linear
    width: float
    sigma_actuators: float
    """Of the shift. Over the light's radius, it is that of the scale and the turn too."""

    def actuator_at(self, pixel: complex) -> complex:
        return self.origin + self.to_actuators(pixel)


def find_wfs_map(patterns: Image, changes: Image, near: WfsMap | None = None) -> WfsMap:
    """``changes`` has the phase of each of ``patterns``, in any unit, and NaN where it is unlit."""
    pixels, phases = _lit(changes)
    start = near or _rough_map(patterns, pixels, phases)
    middle, few = pixels.mean(), slice(_PATTERNS_FITTED)

    def as_map(values: Image, sigma: float = 0.0) -> WfsMap:
        at_middle, direct, reflected = values[:3] + 1j * values[3:6]
        linear = Linear(complex(direct), complex(reflected))
        return WfsMap(complex(at_middle - linear(middle)), linear, abs(values[6]), sigma)

    def misfit(values: Image) -> Image:
        down, across = _influences(as_map(values), pixels, patterns.shape[1:])
        model = np.sum(down @ patterns[few] * across, axis=2)
        model = (model - model.mean(axis=1, keepdims=True)).ravel()
        return np.asarray(
            phases[few].ravel() - model * (model @ phases[few].ravel()) / (model @ model)
        )

    linear = start.to_actuators
    terms = np.array([start.actuator_at(middle), linear.direct, linear.reflected])
    values = np.array([*terms.real, *terms.imag, start.width])
    fit = optimize.least_squares(misfit, values, x_scale="jac", max_nfev=20, ftol=1e-4)
    if np.var(fit.fun) > 0.75 * np.var(phases[few]):
        raise NoPattern("the phase does not follow the DM's patterns")
    slopes = np.asarray(fit.jac)
    covariance = np.linalg.pinv(slopes.T @ slopes) * np.var(fit.fun)
    # An actuator's own gain errs alike in every pattern, so more patterns are no more samples.
    variance = _PATTERNS_FITTED * (covariance[0, 0] + covariance[3, 3]) / 2
    return as_map(fit.x, float(np.sqrt(variance)))


def actuator_gains(patterns: Image, changes: Image, wfs: WfsMap) -> tuple[Image, float]:
    """Each actuator's response over the usual, NaN where that is unsure; and its sigma."""
    pixels, phases = _lit(changes)
    influence = _influence_matrix(*_influences(wfs, pixels, patterns.shape[1:]))
    strokes = patterns.reshape(len(patterns), -1)
    power = np.asarray(influence.power(2).sum(axis=0)).ravel() * strokes.any(axis=0)
    used = np.flatnonzero(power > 0.02 * power.max())
    influence, strokes = influence[:, used], strokes[:, used]
    model = strokes @ influence.T
    model -= model.mean(axis=1, keepdims=True)
    left = phases * np.sum(model**2) / np.sum(model * phases) - model
    normal = (strokes.T @ strokes) * (influence.T @ influence).toarray()
    noise = robust_sigma(left)
    normal[np.diag_indices_from(normal)] += (noise / _GAIN_SPREAD) ** 2
    excess = linalg.solve(normal, np.sum(strokes * (left @ influence), axis=0), assume_a="pos")
    is_seen = power[used] > _LEAST_SEEN * np.median(power[used])
    sigma = robust_sigma(excess[is_seen])
    gains = np.full(power.size, np.nan)
    # A sensor that is coarser than the DM shares one actuator's fault among its neighbours.
    if sigma < _MOST_GAIN_SIGMA and wfs.to_actuators.scales[1] < 1.3:
        gains[used[is_seen]] = 1 + excess[is_seen] - np.median(excess[is_seen])
    return gains.reshape(patterns.shape[1:]), sigma


def _influence_matrix(down: Image, across: Image) -> sparse.csc_matrix:
    """One row for each subaperture, and one column for each actuator."""
    rows, columns = (np.argsort(each)[:, -_REACH:] for each in (down, across))
    shares = (
        np.take_along_axis(down, rows, 1)[:, :, None]
        * np.take_along_axis(across, columns, 1)[:, None]
    )
    actuators = rows[:, :, None] * across.shape[1] + columns[:, None]
    places = np.repeat(np.arange(len(down)), _REACH**2), actuators.ravel()
    return sparse.csc_matrix((shares.ravel(), places), (len(down), down.shape[1] * across.shape[1]))


def _lit(changes: Image) -> tuple[Positions, Image]:
    rows, columns = np.nonzero(np.isfinite(changes).all(axis=0))
    if rows.size < _FEWEST_LIT:
        raise NoPattern("too few subapertures are lit in every phase map")
    phases = changes[:, rows, columns].astype(np.float64)
    return columns + 1j * rows, phases - phases.mean(axis=1, keepdims=True)


def _rough_map(patterns: Image, pixels: Positions, phases: Image) -> WfsMap:
    """Through each subaperture's likeliest actuator, of which many may be wrong."""
    likeness = phases.T.astype(np.float32) @ patterns.reshape(len(patterns), -1).astype(np.float32)
    y, x = np.unravel_index(np.abs(likeness).argmax(axis=1), patterns.shape[1:])
    actuators, terms = x + 1j * y, np.column_stack([np.ones(pixels.size), pixels, pixels.conj()])
    triples = np.random.default_rng(0).integers(pixels.size, size=(_TRIALS, 3))
    trials = np.einsum("tij,tj->ti", np.linalg.pinv(terms[triples]), actuators[triples])
    agrees = np.abs(trials @ terms.T - actuators) < _AGREES_ACTUATORS
    best = agrees[agrees.sum(axis=1).argmax()]
    if best.mean() < _LEAST_AGREEING:
        raise NoPattern("the phase does not follow the DM's patterns")
    origin, direct, reflected = np.linalg.lstsq(terms[best], actuators[best])[0].tolist()
    return WfsMap(origin, Linear(direct, reflected), _USUAL_WIDTH, np.inf)


def _influences(wfs: WfsMap, pixels: Positions, shape: tuple[int, ...]) -> tuple[Image, Image]:
    """How much of each row of actuators, and of each column, a subaperture averages."""
    places, half = wfs.origin + wfs.to_actuators(pixels), wfs.to_actuators.mean_scale / 2
    gaps = (
        at[:, None] - np.arange(n) for at, n in zip((places.imag, places.real), shape, strict=True)
    )
    down, across = (
        special.ndtr((gap + half) / wfs.width) - special.ndtr((gap - half) / wfs.width)
        for gap in gaps
    )
    return down, across
