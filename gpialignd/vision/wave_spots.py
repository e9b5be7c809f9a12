"""The star, λ/D and the camera's turn, from the pairs of spots that sine waves on the DM make.

A wave that is pushed and then pulled interferes with the speckles in opposite ways, so the mean
of the two frames holds only true copies of the star. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.measurement import MarkerShape, Measurement, Point, Shape, as_point
from gpialignd.vision.registration.warp import Linear
from gpialignd.vision.squares import brightest_peaks
from gpialignd.vision.star_frames import centroid, noise_of

WINDOW_LOD = 0.8
_STAR_UNSTEADINESS = 0.15
"""By this share of its light, the star may differ between two frames with no wave at all."""
_CLEAR_SIGMAS = 6.0
_PARTNERS, _LEAST_PARTNER = 8, 0.2
_LEAST_RADIUS_PX, _MOST_STRETCH = 4.0, 2.2
_MOST_MISFIT = 0.08
"""Of the spots' distance from the star."""
_ERROR_PER_IMBALANCE_LOD = 0.3
_LEAST_ERROR_LOD = 0.006
"""Of one pair's middle. Pixels differ in gain by a few percent."""


@dataclass(frozen=True)
class WaveSpots(Measurement):
    spots: tuple[Point, ...]
    """Two for each wave, where they would be if neither were hidden."""
    lod_px: float
    rotation_deg: float
    """Of the DM's x axis, from -90° to 90°, since each pair looks the same upside down."""
    mirrored: bool

    def details(self) -> dict[str, float]:
        turn = {"camera_turn_deg": self.rotation_deg, "camera_mirrored": self.mirrored}
        return {"lod_px": self.lod_px, **turn}

    def overlay(self) -> list[Shape]:
        return [*(MarkerShape(shape="spot", center=it) for it in self.spots), *super().overlay()]


class Located(NamedTuple):
    spots: WaveSpots
    to_pixels: Linear
    """From a wave's cycles across the pupil to its spot's place from the star."""


def beyond_the_star(change: Image, star: Image) -> Image:
    """The light that a change has surely added, and zero elsewhere."""
    smooth = ndimage.gaussian_filter(change, 1.0)
    unsteady = _STAR_UNSTEADINESS * ndimage.maximum_filter(ndimage.gaussian_filter(star, 1.0), 5)
    return np.asarray(np.maximum(smooth - unsteady - _CLEAR_SIGMAS * robust_sigma(smooth), 0))


def locate_spots(
    waved: Sequence[Image], unpoked: Image, cycles: Sequence[complex], is_blurred: bool = False
) -> Located:
    """From clean frames. Of each wave one spot may be hidden, if another has both."""
    changes = [image - unpoked for image in waved]
    star, arms = _rough_star([beyond_the_star(change, unpoked) for change in changes])
    lod_px = max(abs(arm) for arm in arms) / abs(cycles[0])
    middles, errors = [], []
    for number, (change, arm) in enumerate(zip(changes, arms, strict=True)):
        (first, flux), (second, other) = (
            centroid(change, star + side * arm, WINDOW_LOD * lod_px) for side in (1, -1)
        )
        imbalance = abs(flux - other) / max(flux + other, 1e-30)
        arms[number] = first - star
        if imbalance < 0.5 and flux:
            arms[number] = (first - second) / 2
            middles.append((first + second) / 2)
            noise_px = 3 * noise_of(change) * (WINDOW_LOD * lod_px) ** 2 / (flux + other)
            lopsided = _ERROR_PER_IMBALANCE_LOD * max(imbalance - 0.03, 0)
            errors.append(math.hypot(noise_px, lopsided * lod_px, _LEAST_ERROR_LOD * lod_px))
    if not middles:
        raise NotFound("no wave on the DM shows both of its spots")
    star, sigma_px = _weighted_mean(np.array(middles), np.array(errors))
    to_pixels = _through(np.array(cycles), np.array(arms), _MOST_MISFIT * (1 + 2 * is_blurred))
    spots = WaveSpots(
        center=as_point(star),
        sigma_px=sigma_px,
        spots=tuple(as_point(star + side * to_pixels(it)) for it in cycles for side in (1, -1)),
        lod_px=to_pixels.scales[1],
        rotation_deg=math.remainder(to_pixels.rotation_deg, 180),
        mirrored=to_pixels.is_mirrored,
    )
    return Located(spots, to_pixels)


def _rough_star(added: Sequence[Image]) -> tuple[complex, list[complex]]:
    """The point about which most of the brightest spots have a partner, and their arms from it."""
    peaks = [brightest_peaks(image, _LEAST_PARTNER * image.max(), _PARTNERS)[0] for image in added]
    if not all(each.size for each in peaks):
        raise NotFound("the DM's waves make no spots")
    brightest = np.array([each[0] for each in peaks])
    near = [ndimage.maximum_filter(image, 3) / image.max() for image in added]

    def support(star: complex) -> float:
        radii = np.abs(brightest - star)
        if radii.min() < max(_LEAST_RADIUS_PX, radii.max() / _MOST_STRETCH):
            return 0.0
        return sum(
            ndimage.map_coordinates(image, [[at.imag], [at.real]], order=1)[0]
            for image, at in zip(near, 2 * star - brightest, strict=True)
        )

    stars = [complex(each[0] + other) / 2 for each in peaks for other in each[1:]]
    if not stars or support(star := max(stars, key=support)) < 0.5:
        raise NotFound("the DM's waves make no pairs of spots about one point")
    return star, (brightest - star).tolist()


def _weighted_mean(places: np.ndarray, errors: np.ndarray) -> tuple[complex, float]:
    """Their scatter joins their errors, so that pairs which disagree get alike weights."""
    weights = errors**-2.0
    for _ in range(3):
        mean = np.average(places, weights=weights)
        squares = np.abs(places - mean) ** 2 / 2 * places.size / max(places.size - 1, 1)
        excess = max(np.average(squares - errors**2, weights=weights), 0)
        weights = 1 / (errors**2 + excess)
    return complex(np.average(places, weights=weights)), float(weights.sum() ** -0.5)


def _through(cycles: np.ndarray, arms: np.ndarray, most_misfit: float) -> Linear:
    """Each arm may be either spot of its pair. Three waves fit one choice, but for its sign."""
    terms = np.column_stack([cycles, cycles.conj()])
    choices = np.array([(1, *signs) for signs in product((1, -1), repeat=arms.size - 1)]) * arms
    solutions = np.linalg.lstsq(terms, choices.T)[0].T
    misfits = np.abs(solutions @ terms.T - choices).max(axis=1)
    linear = Linear(*solutions[misfits.argmin()].tolist())
    least, most = linear.scales
    if misfits.min() > most_misfit * np.abs(arms).mean() or most > _MOST_STRETCH * least:
        raise NotFound("the spots are not where the DM's waves would put them")
    return linear
