"""The star in one image, from its four spots and its speckles, with an account of the errors."""

from dataclasses import dataclass

import numpy as np

from gpialignd.vision.blobs import sample
from gpialignd.vision.cleaning import Image
from gpialignd.vision.satspots.field import Field
from gpialignd.vision.satspots.fit import SpotFit, fit_spots
from gpialignd.vision.satspots.symmetry import PATCHES, speckle_symmetry
from gpialignd.vision.squares import QUARTER_TURNS, Points

_STRETCH = 0.007  # the expected departure from a square, as a fraction of the radius
_SPECKLE_SHIFT = 1.0
_MODEL_ERROR_WIDTHS = 0.002


@dataclass(frozen=True)
class Star:
    corners: Points
    """A parallelogram about the star."""
    peaks: Image
    contrast: float
    """The mean peak over the scatter of the image at the spots' radius."""
    widths_px: Image
    shared_errors: Points
    """Independent errors of the centre, each of which recurs at other wavelengths."""
    own_variance: float
    """The rest, along each axis."""

    @property
    def center(self) -> complex:
        return complex(self.corners.mean())


def mean_sigma_px(stars: list[Star]) -> float:
    """The uncertainty, along each axis, of the mean centre of one or more images."""
    shared = np.mean([star.shared_errors for star in stars], axis=0)
    own = np.mean([star.own_variance for star in stars]) / len(stars)
    return float(np.sqrt(np.sum(np.abs(shared) ** 2) / 2 + own))


def locate_star(field: Field, start: Points, widths_px: Image) -> Star:
    fit = fit_spots(field, start, widths_px)
    noise, speckle = _noise_and_speckle(field, fit)
    peaks = np.maximum(fit.peaks, max(0.02 * fit.peaks.mean(), 1e-9))
    width_px = float(np.sqrt(fit.widths_px.prod()))
    own = fit.variances * (noise**2 + (0.02 * peaks) ** 2)
    shared = _SPECKLE_SHIFT * width_px**2 * speckle / peaks

    # Each corner is the centre, plus an arm turning one way, plus a stretch turning the other.
    design = np.column_stack([np.ones(4), QUARTER_TURNS, QUARTER_TURNS.conj()])
    weighted = design.conj().T / (own + 2 * shared)
    prior = np.diag([0, 0, (_STRETCH * np.abs(start - start.mean()).mean()) ** -2])
    influence = np.linalg.solve(weighted @ design + prior, weighted)
    center, arm, stretch = influence @ fit.corners
    shares = np.abs(influence[0]) ** 2
    own_variance, shared_variance = shares @ own, 2 * shares @ shared
    errors = np.zeros(PATCHES + 2, complex)
    errors[0] = np.sqrt(2 * shared_variance)

    arms = design[:, 1:] @ [arm, stretch]
    symmetry = speckle_symmetry(field, center + arms, float(fit.widths_px.min()))
    if symmetry is not None:
        by_spots, by_speckles = (
            own_variance + shared_variance,
            np.sum(abs(symmetry.errors) ** 2) / 2,
        )
        if abs(symmetry.center - center) ** 2 < 16 * (by_spots + by_speckles):
            trust = by_spots / (by_spots + by_speckles)
            center += trust * (symmetry.center - center)
            errors[0] *= 1 - trust
            errors[2:] = trust * symmetry.errors
            own_variance *= (1 - trust) ** 2
    errors[1] = np.sqrt(2) * _MODEL_ERROR_WIDTHS * width_px
    contrast = float(fit.peaks.mean() / np.hypot(noise / width_px / 2, speckle))
    peaks = fit.peaks * field.unit
    return Star(center + arms, peaks, contrast, fit.widths_px, errors, float(own_variance))


def _noise_and_speckle(field: Field, fit: SpotFit) -> tuple[float, float]:
    """The noise of a pixel, and the mean intensity of a speckle, at the spots' radius.

    Speckles are smooth from one pixel to the next and noise is not, which tells them apart.
    """
    center = fit.corners.mean()
    arms = fit.corners - center
    width_px = fit.widths_px.min()
    step = width_px / np.abs(arms).mean()
    angles = np.arange(min(8 * step, 0.5), np.pi / 2 - min(8 * step, 0.5), step)
    ring = arms[:, None, None] * np.exp(1j * angles)[:, None] * (1 + step * np.arange(-6, 7, 2))
    places = np.round(center + ring).ravel()
    lag = max(2, round(4 * width_px))
    here = sample(field.image, places)
    steps = [sample(field.image, places + each) for each in (-2, -1, 1, 2, -lag, lag)]
    rough = (steps[0] - 4 * steps[1] + 6 * here - 4 * steps[2] + steps[3]) / np.sqrt(70)
    coarse = (steps[4] - 2 * here + steps[5]) / np.sqrt(6)
    usable = np.isfinite(coarse) & (sample(field.inside.view(np.uint8), places) > 0)
    if not usable.any():
        return field.noise, 0.0
    noise, total = (1.25 * np.abs(each[usable]).mean() for each in (rough, coarse))
    return max(float(noise), 1e-7), float(np.sqrt(max(total**2 - noise**2, 0.0)))
