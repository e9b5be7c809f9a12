"""Satellite spots through a spectral cube, where their distance grows with the wavelength."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.measurement import Measurement, Point, Shape, as_point
from gpialignd.vision.satspots.image import check_radius, sorted_fluxes
from gpialignd.vision.satspots.locate import Star, mean_sigma_px
from gpialignd.vision.satspots.tracking import track_spots
from gpialignd.vision.squares import (
    by_increasing_x,
    square_arm,
    square_overlay,
)

_LEAST_GOOD_FRACTION = 0.25
_OUTLYING_MEDIANS = 5.0
_LEAST_OUTLYING_WIDTHS = 0.4


@dataclass(frozen=True)
class CubeSlice:
    """One wavelength. A bad slice has the places that the good ones predict, and fluxes of 0."""

    wavelength_um: float | None
    good: bool
    center: Point
    spots: tuple[Point, ...]
    fluxes: tuple[float, ...]
    radius_px: float
    reason: str | None
    """Why the slice is bad."""


@dataclass(frozen=True)
class SatSpotCube(Measurement):
    """``center`` is the mean over the good slices."""

    slices: tuple[CubeSlice, ...]

    @property
    def spots(self) -> tuple[Point, ...]:
        """Those of the middle slice."""
        return self.slices[len(self.slices) // 2].spots

    def overlay(self) -> list[Shape]:
        return [*square_overlay(self.spots), *super().overlay()]


def find_satspots_in_cube(
    cube: ArrayLike, wavelengths_um: ArrayLike | None = None, *, radius_px: float | None = None
) -> SatSpotCube:
    """Locate a star by its satellite spots in every slice of a spectral cube.

    Args:
        cube: The slices, as (wavelength, y, x).
        wavelengths_um: One for each slice. Without them, the slices are taken to be in order and
            about evenly spaced.
        radius_px: If given, the spots' distance from the star in slice ``len(cube) // 2``, to 10 %.

    Returns:
        The star's mean position, and each slice's spots or the reason that it is bad.

    Raises:
        NotFound: Under a quarter of the slices show spots that follow the wavelength.
        BadInput: The cube is not 3-D, or the wavelengths or the radius are impossible.
    """
    slices = np.asarray(cube)
    if slices.ndim != 3 or len(slices) == 0:
        raise BadInput(f"expected a cube of one or more slices, not shape {slices.shape}")
    check_radius(radius_px)
    wavelengths = None if wavelengths_um is None else _checked(wavelengths_um, len(slices))
    stars, reasons = track_spots(slices, wavelengths, radius_px)

    predicted = _predicted_corners(stars, wavelengths, len(slices))
    for index, reason in _outliers(stars, predicted).items():
        del stars[index]
        reasons[index] = reason
    if len(stars) < _LEAST_GOOD_FRACTION * len(slices):
        raise NotFound(
            f"the spots follow the wavelength in only {len(stars)} of {len(slices)} slices"
        )
    predicted = _predicted_corners(stars, wavelengths, len(slices))

    def described(index: int) -> CubeSlice:
        star = stars.get(index)
        corners = predicted[index] if star is None else star.corners
        return CubeSlice(
            None if wavelengths is None else float(wavelengths[index]),
            star is not None,
            as_point(corners.mean()),
            by_increasing_x(corners),
            (0.0,) * 4 if star is None else sorted_fluxes(star),
            abs(square_arm(corners)),
            reasons.get(index),
        )

    good = list(stars.values())
    center = as_point(complex(np.mean([star.center for star in good])))
    return SatSpotCube(center, mean_sigma_px(good), tuple(map(described, range(len(slices)))))


def _checked(wavelengths_um: ArrayLike, count: int) -> Image:
    wavelengths = np.asarray(wavelengths_um, dtype=np.float64)
    if wavelengths.shape != (count,):
        raise BadInput(f"the cube has {count} slices but {wavelengths.size} wavelengths")
    if not np.all(np.isfinite(wavelengths) & (wavelengths > 0)):
        raise BadInput("every wavelength must be a positive number")
    return wavelengths


def _predicted_corners(stars: dict[int, Star], wavelengths: Image | None, count: int) -> Positions:
    """Every slice's corners, from the trends that most of the measured ones follow."""
    measured = np.array(sorted(stars))
    corners = np.array([stars[index].corners for index in measured])
    centers = corners.mean(axis=1)
    arms = corners - centers[:, None]
    radii_px = np.abs(arms).mean(axis=1)
    colors = np.arange(count, dtype=np.float64) if wavelengths is None else wavelengths

    def trend(values: Image) -> Image:
        if len(set(colors[measured])) < 2:
            return np.full(count, np.median(values))
        from scipy.stats import siegelslopes  # It would add a third to the daemon's start.

        slope, level = siegelslopes(values, colors[measured])
        return np.asarray(level + slope * colors)

    if wavelengths is not None:
        scales = wavelengths * trend(radii_px / wavelengths[measured]).mean()
    else:  # a prism's slices are not quite evenly spaced
        line = trend(radii_px)
        bend = np.interp(colors, measured, ndimage.median_filter(radii_px - line[measured], 3))
        scales = line + bend
    shape = arms / radii_px[:, None]
    shape = np.median(shape.real, axis=0) + 1j * np.median(shape.imag, axis=0)
    # The centre may drift too, as the atmosphere disperses the star.
    path = trend(centers.real) + 1j * trend(centers.imag)
    return np.asarray(path[:, None] + scales[:, None] * (shape - shape.mean()))


def _outliers(stars: dict[int, Star], predicted: Positions) -> dict[int, str]:
    misses = np.array([star.corners - predicted[index] for index, star in stars.items()])
    width_px = np.median([star.widths_px.max() for star in stars.values()])
    reasons = {}
    for what, miss_px, least_px in (
        ("centre", np.abs(misses.mean(axis=1)), _LEAST_OUTLYING_WIDTHS * width_px),
        ("corner", np.abs([square_arm(each) for each in misses]), width_px),
    ):
        allowed_px = max(least_px, _OUTLYING_MEDIANS * float(np.median(miss_px)))
        for index, each_px in zip(stars, miss_px, strict=True):
            if each_px > allowed_px:
                reasons[index] = (
                    f"the square's {what} is {each_px:.1f} px off the other slices' trend"
                )
    return reasons
