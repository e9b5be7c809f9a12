"""The star in one image, from its four spots and its speckles, with an account of the errors."""

from dataclasses import dataclass

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.satspots.clutter import speckle_intensity
from gpialignd.vision.satspots.field import Field
from gpialignd.vision.satspots.fit import fit_spots
from gpialignd.vision.satspots.symmetry import PATCHES, speckle_symmetry
from gpialignd.vision.squares import QUARTER_TURNS

_STRETCH = 0.007  # the expected departure from a square, as a fraction of the radius
_PIXEL_ERROR_WIDTHS = 0.001  # sampling, which no averaging removes
_AGREEMENT_SIGMAS = 6.0
_LOW_CHI_SQUARED = 0.7  # with four degrees of freedom, 95 % of draws are higher
# The next three were set against simulated coronagraphs.
_SPECKLE_SHIFT = 1.3  # a spot's variance, over width**2 * speckle / peak
_PATCH_CORRELATION = 1.3  # a spike or a ring crosses several patches
_HIDDEN_TILT = 0.1  # speckles imply low orders too, which move spots and speckles alike


@dataclass(frozen=True)
class Star:
    corners: Positions
    """A parallelogram about the star."""
    peaks: Image
    contrast: float
    """The mean peak over the scatter of the image at the spots' radius."""
    widths_px: Image
    shared_errors: Positions
    """Independent errors of the centre, each of which recurs at other wavelengths."""
    own_variance: float
    """The rest, along each axis."""

    @property
    def center(self) -> complex:
        return complex(self.corners.mean())

    @property
    def arms(self) -> Positions:
        return self.corners - self.center


def mean_sigma_px(stars: list[Star]) -> float:
    """The uncertainty, along each axis, of the mean centre of one or more images."""
    shared = np.mean([star.shared_errors for star in stars], axis=0)
    own = np.mean([star.own_variance for star in stars]) / len(stars)
    return float(np.sqrt(_axis_variance(shared) + own))


def locate_star(field: Field, start: Positions, widths_px: Image) -> Star:
    fit = fit_spots(field, start, widths_px)
    speckle, clutter = speckle_intensity(field, fit.corners, fit.widths_px.min())
    peaks = np.maximum(fit.peaks, max(0.02 * fit.peaks.mean(), 1e-9))
    width_px = float(np.sqrt(fit.widths_px.prod()))
    by_noise = fit.variances
    # Doubled, as a speckle moves two opposite spots together and their mean gains nothing.
    by_speckles = 2 * _SPECKLE_SHIFT * width_px**2 * speckle / peaks
    by_speckles *= _coherence(fit.corners, peaks, by_noise + by_speckles, clutter)
    center, arms, shares = _parallelogram(fit.corners, by_noise + by_speckles)
    own, shared = float(shares @ by_noise), float(shares @ by_speckles)

    trust, patch_errors, excess = 0.0, np.zeros(PATCHES, complex), 0.0
    symmetry = speckle_symmetry(field, center + arms, float(fit.widths_px.min()))
    if symmetry is not None:
        both = own + shared + _axis_variance(_PATCH_CORRELATION * symmetry.errors)
        apart = symmetry.center - center
        if abs(apart) ** 2 < _AGREEMENT_SIGMAS**2 * both:
            trust = (own + shared) / both
            patch_errors = trust * _PATCH_CORRELATION * symmetry.errors
            center += trust * apart
            # Past 4 sigma one witness is wrong, and it may be the speckles.
            excess = max(abs(apart) ** 2 - 16 * both, 0.0) / 4

    floor = _HIDDEN_TILT**2 * shared + (_PIXEL_ERROR_WIDTHS * width_px) ** 2 + excess
    spot_errors = np.sqrt(2 * np.array([(1 - trust) ** 2 * shared, floor]))
    return Star(
        corners=center + arms,
        peaks=fit.peaks * field.unit,
        contrast=float(fit.peaks.mean() / clutter),
        widths_px=fit.widths_px,
        shared_errors=np.append(spot_errors, patch_errors),
        own_variance=(1 - trust) ** 2 * own,
    )


def _axis_variance(errors: Positions) -> float:
    return float(np.sum(np.abs(errors) ** 2) / 2)


def _coherence(corners: Positions, peaks: Image, variances: Image, clutter: float) -> float:
    """1 if the speckles may be interfering with the spots, and less if they plainly are not.

    Interference parts the diagonals' midpoints and makes opposite spots unequal. A long exposure
    on the sky averages it away, and so does a modulated grid.
    """
    parting = abs(corners[::2].mean() - corners[1::2].mean()) ** 2
    unequal = np.sum(np.diff(np.sqrt(peaks).reshape(2, 2), axis=0) ** 2)
    chi_squared = 4 * parting / variances.sum() + unequal / (2 * clutter)
    return min(float(chi_squared) / _LOW_CHI_SQUARED, 1.0)


def _parallelogram(corners: Positions, variances: Image) -> tuple[complex, Positions, Image]:
    """The best centre and arms, and the share of each corner's variance that the centre takes.

    Each corner is the centre, plus an arm that turns one way, plus a stretch that turns the other.
    """
    design = np.column_stack([np.ones(4), QUARTER_TURNS, QUARTER_TURNS.conj()])
    weighted = design.conj().T / variances
    prior = np.diag([0, 0, (_STRETCH * np.abs(corners - corners.mean()).mean()) ** -2])
    influence = np.linalg.solve(weighted @ design + prior, weighted)
    terms = influence @ corners
    return complex(terms[0]), design[:, 1:] @ terms[1:], np.abs(influence[0]) ** 2
