"""The mirror's surface, actuator by actuator, fitted to a map of phase.

Places are complex, ``x + iy``, in subapertures.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.measurement import Point
from gpialignd.vision.separable_fit import SeparableFit, fit_separable
from gpialignd.vision.wfs_pattern.search import drift_terms

_REACH_PX = 3
_NARROWEST_PX = 0.2
_LEAST_SEEN = 0.5
_SLACK = 0.1  # of the phase's spread
_FAULTY_SIGMAS = 4.5
_ALIASING_PX = 0.015
"""The most that the grid of actuators, aliased by the subapertures, displaces the pattern."""
_ALIASING_LEFT = 0.05


def fit_pattern(
    change: Image, commands: Image, nominal: complex, shift: complex
) -> tuple[Point, float, complex]:
    """Where ``nominal`` lies, its uncertainty, and the scale and turn as a complex factor."""
    support = ndimage.maximum_filter(abs(commands) > 0.05, 3)
    seen = ndimage.shift(support, np.round([shift.imag, shift.real]), order=0) & np.isfinite(change)
    if seen.sum() < _LEAST_SEEN * support.sum():
        raise NotFound("too little of the pattern falls on lit subapertures")
    rows, columns = np.nonzero(seen)
    values, drift = change[seen] / np.std(change[seen]), drift_terms(seen)

    def sensed(strokes: Image, geometry: Image) -> Image:
        x, y, growth, turn, log_width = geometry
        places = nominal + (columns - x + 1j * (rows - y)) / complex(1 + growth, turn)
        return _surface(strokes, places, _NARROWEST_PX + math.exp(min(log_width, 3)))

    def terms(geometry: Image) -> Image:
        return np.column_stack([sensed(commands, geometry), drift])

    start = [(nominal + shift).real, (nominal + shift).imag, 0, 0, -1]
    fit = fit_separable(terms, values, start, slack=_SLACK)
    noise = _noise(values - fit.model, sensed(commands**2, fit.geometry), seen)
    fit = fit_separable(terms, values, fit.geometry, noise, _SLACK)
    sigma_px = math.hypot(_sigma_px(fit, seen), _aliasing_px(nominal, complex(*fit.center)))
    return fit.center, sigma_px, complex(1 + fit.geometry[2], fit.geometry[3])


def _surface(strokes: Image, places: NDArray[np.complex128], width_px: float) -> Image:
    """The sum of Gaussian influence functions, averaged over a subaperture at each place."""
    span = 2 * _REACH_PX + 1
    windows = sliding_window_view(np.pad(strokes, span), (span, span))
    nearest, profiles = [], []
    for along, length in zip((places.imag, places.real), windows.shape[:2], strict=True):
        actuator = np.rint(along)
        edges = (actuator - along)[:, None] + np.arange(span + 1) - span / 2
        profiles.append(np.diff(special.ndtr(edges / width_px)))
        nearest.append(np.clip(actuator + span - _REACH_PX, 0, length - 1).astype(int))
    across = np.einsum("nij,nj->ni", windows[tuple(nearest)], profiles[1])
    return np.asarray(np.einsum("ni,ni->n", across, profiles[0]))


def _noise(residuals: Image, squared_stroke: Image, seen: NDArray[np.bool_]) -> Image:
    """Errors of actuator gain grow with the stroke, and a dead actuator spoils its neighbours."""
    picture = np.zeros(seen.shape)
    picture[seen] = residuals
    picture -= ndimage.gaussian_filter(picture, 1)
    squares = picture[seen] ** 2
    usual = np.minimum(squares, (3.5 * robust_sigma(picture[seen])) ** 2) + 1e-12
    slope, floor = np.polyfit(squared_stroke, usual, 1)
    variance = max(floor, 0.1 * usual.mean()) + max(slope, 0) * squared_stroke
    faulty = np.zeros(seen.shape)
    faulty[seen] = squares * (squares > _FAULTY_SIGMAS**2 * variance)
    return np.asarray(np.sqrt(variance + 0.3 * ndimage.maximum_filter(faulty, 3)[seen]))


def _sigma_px(fit: SeparableFit, seen: NDArray[np.bool_]) -> float:
    """Neighbouring subapertures err together, so the errors are summed frequency by frequency."""
    maps = np.zeros((3, *seen.shape))
    maps[:, seen] = [fit.residuals, *fit.influence]
    powers = abs(fft.fft2(maps)) ** 2
    return float(np.sqrt(np.mean(powers[0] * powers[1:]) / (fit.kept.sum() - fit.leverage.sum())))


def _aliasing_px(nominal: complex, center: complex) -> float:
    """The model holds the aliasing, if the template's samples are the actuators themselves."""
    if max(abs(math.remainder(place, 0.5)) for place in (nominal.real, nominal.imag)) > 0.01:
        return _ALIASING_PX
    phases = 2 * np.pi * np.array([(center - nominal).real, (center - nominal).imag])
    return _ALIASING_LEFT * _ALIASING_PX * float(np.sqrt(np.mean(np.sin(phases) ** 2)))
