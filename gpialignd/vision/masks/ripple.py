"""Smooth flat-field errors, as a random field of unknown strength and scale.

They can mimic a shift of a soft ring. Fitting them with a prior lessens their pull, and choosing
that prior by marginal likelihood puts what is left into the uncertainty.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import softmax

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions

_HALF_SPAN = 1.4
"""Of the square that the field covers. Lengths here are in radii of the ring."""
_ORDERS = np.argwhere(np.hypot(*np.mgrid[1:13, 1:13]) < 13) + 1
_ORDERS = _ORDERS[np.argsort(np.hypot(*_ORDERS.T), kind="stable")]
FINEST_WAVENUMBER = _ORDERS.max() * np.pi / 2 / _HALF_SPAN
_DAMPING = 3e-6
"""Outweighs the rounding of single precision, which would upset the Cholesky factor."""
_GHOST_STRENGTH, _GHOST_ODDS = 0.05, 0.01
"""What is expected of a ghost before the frame is seen."""


def ripple_terms(x: Image, y: Image) -> Image:
    """The sine terms of the field, one to a row."""
    phases = np.arange(_ORDERS.max() + 1, dtype=x.dtype)[:, None] * (np.pi / 2)
    along_x, along_y = (np.sin(phases * (axis / _HALF_SPAN + 1)) for axis in (x, y))
    return np.asarray(along_x[_ORDERS[:, 0]] * along_y[_ORDERS[:, 1]])


def _term_variances(rms: float, length: float) -> Image:
    """For a field whose correlation is a Gaussian with a sigma of ``length``.

    The list ends where the terms cease to matter, which saves most of the time.
    """
    wavenumbers_squared = (_ORDERS**2).sum(axis=1) * (np.pi / 2 / _HALF_SPAN) ** 2
    spectrum = 2 * np.pi * length**2 * np.exp(-wavenumbers_squared * length**2 / 2)
    variances = rms**2 * spectrum / _HALF_SPAN**2
    return np.asarray(variances[variances > 1e-9])


_USUAL_RIPPLE = _term_variances(0.01, 0.15)
_RIPPLES = [
    [_term_variances(rms, length) for rms in (0.0003, 0.0015, 0.0035, 0.007, 0.015, 0.04)]
    for length in (0.1, 0.2, 0.4, 0.7)
]


@dataclass(frozen=True)
class Step:
    change: Image
    center_variances: Image
    log_evidence: float

    @property
    def shift_px(self) -> float:
        return float(np.hypot(*self.change[:2]))

    @property
    def sigma_px(self) -> float:
        return float(np.sqrt(self.center_variances.max()))


class NormalEquations:
    """For parameters that begin with a centre's x and y, and end with the ripple's terms."""

    def __init__(self, design: Image, residuals: Image, current: Image, variances: Image) -> None:
        """``design`` has a row for each parameter; ``variances`` are all but the ripple's."""
        self._matrix = (design @ design.T).astype(float)
        self._matrix[np.diag_indices(current.size)] *= 1 + _DAMPING
        self._design, self._residuals = design, residuals
        self._current, self._variances = current.astype(float), variances
        self._vector = design @ residuals + self._matrix @ self._current

    def _solved(self, ripple: Image, columns: Image) -> tuple[Image, float]:
        """The posterior covariance times ``columns``, and the log of the prior volume left."""
        precision = 1 / np.concatenate([self._variances, ripple])[: self._current.size]
        kept = slice(precision.size)
        factor, solution, failed = dposv(
            self._matrix[kept, kept] + np.diag(precision), columns[kept]
        )
        if failed:
            raise NotFound("no ring fits the light")
        solved = np.zeros(columns.shape)
        solved[kept] = solution
        return solved, float(np.log(np.sqrt(precision) / factor.diagonal()).sum())

    def step(self, ripple: Image = _USUAL_RIPPLE) -> Step:
        columns = np.column_stack([self._vector, np.eye(self._vector.size, 2)])
        solved, log_volume = self._solved(ripple, columns)
        evidence = self._vector @ solved[:, 0] / 2 + log_volume
        return Step(solved[:, 0] - self._current, np.diag(solved[:, 1:]), float(evidence))

    def influence(self, ripple: Image) -> Positions:
        """How far a unit of each residual moves the centre."""
        rows = self._solved(ripple, np.eye(self._current.size, 2))[0].T
        x, y = rows.astype(np.float32) @ self._design
        return np.asarray(x + 1j * y)

    def doubt_px(self, ripple: Image, ghosts: Image) -> float:
        """The rms move of the centre if one of these rows joined the fit, each at its own odds."""
        overlaps = self._design @ ghosts.T
        absorbed = self._solved(ripple, overlaps)[0]
        novelty = np.maximum((ghosts**2).sum(axis=1) - (overlaps * absorbed).sum(axis=0), 0)
        precision = novelty + _GHOST_STRENGTH**-2
        strengths = (ghosts @ self._residuals - self.step(ripple).change @ overlaps) / precision
        strengths = np.maximum(strengths, 0)
        evidence = (precision * strengths**2 - np.log(precision * _GHOST_STRENGTH**2)) / 2
        chances = softmax(np.append(evidence + np.log(_GHOST_ODDS / len(ghosts)), 0))[:-1]
        return float(np.sqrt(chances @ (strengths * np.hypot(*absorbed[:2])) ** 2))

    def step_for_any_ripple(self) -> tuple[Step, Image]:
        """The mean step over all ripples, weighted by how well each fits, and the best ripple."""
        steps: list[Step] = []
        ripples = []
        for by_strength in _RIPPLES:
            last = -np.inf
            for ripple in by_strength:
                steps.append(self.step(ripple))
                ripples.append(ripple)
                if steps[-1].log_evidence < last - 3:
                    break  # The evidence has one peak, so stronger ripples are less likely still.
                last = steps[-1].log_evidence
        evidence = np.array([step.log_evidence for step in steps])
        odds = np.exp(evidence - evidence.max())
        change = np.average([step.change for step in steps], axis=0, weights=odds)
        spreads = [step.center_variances + (step.change - change)[:2] ** 2 for step in steps]
        mean = Step(change, np.average(spreads, axis=0, weights=odds), evidence.max())
        return mean, ripples[odds.argmax()]
