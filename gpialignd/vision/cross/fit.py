"""Two lines fitted to the grey values of a cross.

Defocus moves light across a poked line without making or losing any, so the change is the
derivative, across the line, of the illumination times an odd profile. With the measured
illumination in the model, neither a gradient nor an offset apodizer can drag the lines.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.cross.legs import RoughCross
from gpialignd.vision.difference import Difference
from gpialignd.vision.lines import Line, crossing
from gpialignd.vision.measurement import Point
from gpialignd.vision.separable_fit import SeparableFit, fit_separable

_MOST_SAMPLES = 6000
_MOST_SEARCHED = 500
_NARROWEST_PX = 0.3
_UNSEEN_ERROR = 0.008
"""In line widths: what leaves no residual, such as a wavefront slope under defocus. The value is
the error left on simulated benches when noise is averaged away."""
_WORTH_A_TERM = 10.0  # the fall in chi squared
_LEAST_LEG_SIGMAS = 4.0
_LEAST_LEG_SHARE = 0.35
_LEAST_EXPLAINED = 0.5
_MOST_SKEW_RAD = np.radians(8)
_PIXEL_NODES = np.array([-0.3535, 0.0, 0.3535])  # equal weights; the variance of one pixel


@dataclass(frozen=True)
class _Samples:
    points: Image
    change: Image
    light: Image
    light_slope: Image


@dataclass(frozen=True)
class FittedCross:
    center: Point
    sigma_px: float
    angles_rad: Image
    """Of the four legs, each about a quarter turn on from the last."""
    spans_px: list[tuple[float, float]]
    """How far from the centre each leg starts and ends."""


def fit_cross(changed: Difference, unpoked: Image, rough: RoughCross) -> FittedCross:
    """Fit the centre, the angle of each line, and one profile across both."""
    samples = _near_the_lines(changed, unpoked, rough)
    (first, width_px), (second, other_px) = (_search(samples, rough, n) for n in (0, 1))
    log_width = np.log((width_px + other_px) / 2)
    start = [*crossing([first, second]), first.angle_rad, second.angle_rad, log_width]
    slack = 0.3 * float(np.percentile(abs(samples.change), 98))
    plain = fit_separable(lambda g: _terms(samples, g)[:, :-1], samples.change, start, slack=slack)
    rich = fit_separable(lambda g: _terms(samples, g), samples.change, start, slack=slack)
    both = plain.kept & rich.kept
    plain_misfit, rich_misfit = (np.sum(each.residuals[both] ** 2) for each in (plain, rich))
    fit = rich if plain_misfit > rich_misfit * (1 + _WORTH_A_TERM / both.sum()) else plain
    angles_rad = fit.geometry[2:4]
    if abs(angles_rad[1] - angles_rad[0] - np.pi / 2) > _MOST_SKEW_RAD:
        raise NotFound("the change is not a cross: its lines are not at right angles")
    # A thin line along a row of pixels is sampled at one phase only, so its place depends on the
    # profile assumed, and the residuals do not show it. Two profiles' disagreement does.
    doubt_px = 0.5 * math.dist(plain.center, rich.center) / math.sqrt(2)
    scatter_px = max(fit.sigma_px, _sigma_by_stretch_px(samples, fit))
    return FittedCross(
        fit.center,
        math.hypot(scatter_px, doubt_px, _UNSEEN_ERROR * _width_px(fit.geometry)),
        np.r_[angles_rad, angles_rad + np.pi],
        _leg_spans(samples, fit, changed.noise),
    )


def _near_the_lines(changed: Difference, unpoked: Image, rough: RoughCross) -> _Samples:
    # A dead pixel shows no change and no spike, but it stands out in the unpoked frame.
    excess = unpoked - changed.illumination
    excess = abs(excess - np.median(excess[changed.valid]))
    sound = excess < 4 * changed.noise + 0.3 * abs(changed.illumination)
    rows, columns = np.nonzero(changed.lit & changed.valid & sound)
    points = np.column_stack([columns, rows]).astype(float)
    across = np.min([abs(line.across(points)) for line in rough.lines], axis=0)
    radii = np.hypot(*(points - rough.lines[0].point).T)
    near = (across < 3 * rough.spread_px + 1) & (radii >= rough.reach_px[0])
    chosen = _at_most(np.flatnonzero(near & (radii <= rough.reach_px[1])), _MOST_SAMPLES)
    pixels = rows[chosen], columns[chosen]
    light = ndimage.gaussian_filter(changed.illumination, 0.5 * rough.spread_px)
    slope = np.column_stack([np.gradient(light, axis=axis)[pixels] for axis in (1, 0)])
    return _Samples(points[chosen], changed.change[pixels], light[pixels], slope)


def _at_most(indices: np.ndarray, count: int) -> np.ndarray:
    """An even thinning, by golden-ratio steps so that it falls on no lattice."""
    return indices[np.arange(indices.size) * 0.6180339887 % 1 < count / max(indices.size, 1)]


def _search(samples: _Samples, rough: RoughCross, which: int) -> tuple[Line, float]:
    """The best line and width on a grid: the fit alone could settle on a side lobe."""
    line, other = rough.lines[which], rough.lines[1 - which]
    along, across = line.along(samples.points), line.across(samples.points)
    own = _at_most(np.flatnonzero(abs(across) < abs(other.across(samples.points))), _MOST_SEARCHED)
    if own.size < 20:
        raise NotFound("too little of the cross is lit")
    steps = rough.spread_px * np.linspace(-0.8, 0.8, 9)
    widths = np.maximum(rough.spread_px * np.array([0.4, 0.6, 0.85, 1.2]), 0.55)
    tilts = steps / np.sqrt(np.mean(along[own] ** 2))
    shift, tilt, width = (grid.reshape(-1, 1) for grid in np.meshgrid(steps, tilts, widths))
    squared = ((across[own] - shift - tilt * along[own]) / width) ** 2
    ridge = samples.light[own] * np.exp(-squared / 2)
    scores = [
        (shape @ samples.change[own]) ** 2 / (np.sum(shape**2, axis=1) + 1e-300)
        for shape in (ridge, ridge * (1 - squared))
    ]
    best = np.argmax(np.maximum(*scores))
    x, y = line.point + shift[best] * line.normal
    return Line((x, y), line.angle_rad + tilt[best, 0]), width[best, 0] - _NARROWEST_PX


def _width_px(geometry: Image) -> float:
    return _NARROWEST_PX + math.exp(min(geometry[4], 10))


def _terms(samples: _Samples, geometry: Image) -> Image:
    """A level, then a Gaussian and its first three even derivatives, averaged over a pixel."""
    x, y, *angles_rad, _ = geometry
    width_px = _width_px(geometry)
    profiles = np.zeros((4, samples.change.size))
    for angle_rad in angles_rad:
        line = Line((x, y), angle_rad)
        u = (line.across(samples.points) + _PIXEL_NODES[:, None]) / width_px
        hermite = np.einsum("pn,pnk->kn", np.exp(-u * u / 2), hermevander(u, 6))
        profiles += samples.light * hermite[::2]
        profiles[1:] -= samples.light_slope @ line.normal * width_px * hermite[1::2]
    return np.column_stack([np.ones(samples.change.size), *profiles])


def _along_the_legs(samples: _Samples, fit: SeparableFit) -> tuple[np.ndarray, Image]:
    """Each sample's leg, and how far out along it the sample lies."""
    forward = [Line(fit.center, angle).along(samples.points) for angle in fit.geometry[2:4]]
    reach = np.vstack([forward, np.negative(forward)])
    return reach.argmax(axis=0), reach.max(axis=0)


def _sigma_by_stretch_px(samples: _Samples, fit: SeparableFit) -> float:
    """One actuator's error of gain moves all the pixels across a leg, so they count as one."""
    legs, distances = _along_the_legs(samples, fit)
    stretch = 4 * (distances // (3 * _width_px(fit.geometry))).astype(int) + legs
    pulls = [np.bincount(stretch, each * fit.residuals) for each in fit.influence]
    free = np.maximum(1 - np.bincount(stretch, fit.leverage), 0.4)
    return float(np.sqrt(np.mean(np.sum(np.square(pulls) / free, axis=1))))


def _leg_spans(samples: _Samples, fit: SeparableFit, noise: float) -> list[tuple[float, float]]:
    """The stretch that holds the middle 90 % of each leg's signal. All four must be there."""
    model = (fit.model - fit.amplitudes[0]) * fit.kept
    seen = model + fit.residuals
    if model @ model < _LEAST_EXPLAINED * (seen @ seen - seen.size * noise**2):
        raise NotFound("the change is not a cross: two lines explain too little of it")
    legs, distances = _along_the_legs(samples, fit)
    spans = []
    for leg in range(4):
        own = legs == leg
        expected, found = model[own] @ model[own], model[own] @ seen[own]
        if found <= max(_LEAST_LEG_SHARE * expected, _LEAST_LEG_SIGMAS * noise * expected**0.5):
            raise NotFound("a leg of the cross is missing or too faint")
        steps = np.linspace(0, distances[own].max() + 1, 100)
        passed = np.clip(steps[:, None] - distances[own] + 0.5, 0, 1)  # of each pixel
        share = passed @ (model[own] ** 2 / np.maximum(samples.light[own], noise))
        inner, outer = np.interp([0.05, 0.95], share / share[-1], steps)
        spans.append((float(inner), float(outer)))
    return spans
