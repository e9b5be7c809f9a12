"""The telescope pupil in a Shack-Hartmann sensor's map of subaperture intensities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, special

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, median3, robust_sigma
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.measurement import EllipseShape, Measurement, Shape
from gpialignd.vision.separable_fit import (
    SeparableFit,
    fit_separable,
    noise_by_light,
    polynomial_terms,
    solve_linear,
)

_SMALLEST_RADIUS_PX = 3.5
_LEAST_CONTRAST_SIGMAS = 4.0
_LEAST_SYMMETRY = 0.8
_LEAST_RIM_SEEN = 0.6
_MOST_RIM_MISFIT = 0.1  # of the light, beyond the noise
_MOST_STRETCH = 0.05
_DEEPEST_PX = 12
_LEAST_STEP = 0.7  # of the light well inside, over three subapertures
_BLUR_WIDTHS_PX = (0.45, 0.8)
_SPIDER_SIGMAS = 3.5
_QUARTERS = 0.25 * np.array([[1 + 1j], [1 - 1j], [-1 + 1j], [-1 - 1j]])


@dataclass(frozen=True)
class WfsPupil(Measurement):
    """A pixel here is a subaperture."""

    radius_px: float

    def overlay(self) -> list[Shape]:
        radii = (self.radius_px, self.radius_px)
        rim = EllipseShape(shape="ellipse", center=self.center, semi_axes=radii, angle_deg=0.0)
        return [rim, *super().overlay()]


def find_wfs_pupil(intensity: ArrayLike) -> WfsPupil:
    """Locate the pupil's outer edge from how much of each subaperture it covers.

    Args:
        intensity: The light in each subaperture of a wavefront sensor, as a 2-D map.

    Returns:
        The pupil's centre and radius, in subapertures.

    Raises:
        NotFound: The light is not a round pupil with enough of a sharp edge on the sensor.
        BadInput: The map is not 2-D.
    """
    image = as_image(intensity)
    center, radius_px, level = _rough_pupil(image)
    rows, columns = np.nonzero(np.isfinite(image))
    distance = abs(columns + 1j * rows - center)
    used = (distance > radius_px - _band_px(radius_px)) & (distance < radius_px + 3)
    places, values = columns[used] + 1j * rows[used], image[rows[used], columns[used]] / level
    if np.sum(abs(distance - radius_px) < 1) < _LEAST_RIM_SEEN * 4 * np.pi * radius_px:
        raise NotFound("too little of the pupil's edge is on the sensor")
    unit = (places - center) / radius_px
    lights = [polynomial_terms(unit.real, unit.imag, degree) for degree in range(1, 6)]

    start = [center.real, center.imag, radius_px, 0, 0, 0, 0]
    fit = fit_separable(lambda g: _terms(g, places, lights[1]), values, start, slack=0.3)
    noise = noise_by_light(values, fit.model, least_share=0.1)
    _require_round_and_sharp(fit, places, values, noise)

    clear = ~_near_spiders(image.shape, places, (values - fit.model) / noise, fit.geometry)
    places, values, noise = places[clear], values[clear], noise[clear]

    def penalised_misfit(light: Image) -> float:
        terms, weights = _terms(fit.geometry, places, light), fit.kept[clear] / noise
        residuals = (values - terms @ solve_linear(terms, values, weights)) * weights
        return float(residuals @ residuals + 4 * light.shape[1])

    light = min((each[clear] for each in lights), key=penalised_misfit)
    fit = fit_separable(lambda g: _terms(g, places, light), values, fit.geometry, noise, 0.01)
    return WfsPupil(fit.center, fit.sigma_px, float(fit.geometry[2]))


def _rough_pupil(image: Image) -> tuple[complex, float, float]:
    """The centre, by correlation with the map's own half turn; the radius; the light's level."""
    finite = np.isfinite(image)
    if finite.sum() < np.pi * _SMALLEST_RADIUS_PX**2:
        raise NotFound("too few subapertures hold a value")
    smooth = median3(np.where(finite, image, image[finite].min()))
    dark, bright = np.percentile(smooth[finite], [1, 95])
    if not bright - dark > _LEAST_CONTRAST_SIGMAS * robust_sigma((image - smooth)[finite]):
        raise NotFound("no pupil stands out from the noise")
    # Lit or not, so that a gradient cannot pull the peak.
    lit = smooth > dark + 0.4 * (bright - dark)
    padded = [2 * length for length in image.shape]
    correlation = fft.irfft2(fft.rfft2(lit.astype(float), padded) ** 2, padded)
    if correlation.max() < _LEAST_SYMMETRY * lit.sum():
        raise NotFound("the light is not symmetric, as a pupil's would be")
    row, column = np.unravel_index(correlation.argmax(), correlation.shape)
    center = complex(column, row) / 2
    rows, columns = np.nonzero(lit)
    radius_px = float(np.percentile(abs(columns + 1j * rows - center), 95)) / np.sqrt(0.95)
    if radius_px < _SMALLEST_RADIUS_PX:
        raise NotFound("the light covers too few subapertures")
    return center, radius_px, float(bright - dark)


def _band_px(radius_px: float) -> float:
    """How far in from the rim is used. The obscuration need not be concentric: it is left out."""
    return min(radius_px / 2, _DEEPEST_PX)


def _require_round_and_sharp(
    fit: SeparableFit, places: Positions, values: Image, noise: Image
) -> None:
    depth = fit.geometry[2] - abs(places - complex(*fit.center))
    outside, rim, inside = (abs(depth - middle) < 0.75 for middle in (-1.5, 0, 1.5))
    if not (outside.any() and rim.any() and inside.any()):
        raise NotFound("too little of the pupil's edge is on the sensor")
    misfit = np.mean(np.clip(values - fit.model, -0.3, 0.3)[rim] ** 2 - noise[rim] ** 2)
    if misfit > _MOST_RIM_MISFIT**2 or np.hypot(*fit.geometry[3:5]) > _MOST_STRETCH:
        raise NotFound("the light is not round")
    floor = np.median(values[depth < depth.min() + 1])
    step = np.median(values[inside]) - np.median(values[outside])
    if step < _LEAST_STEP * (np.percentile(values[depth > 0], 60) - floor):
        raise NotFound("the light has no sharp edge")


def _terms(geometry: Image, places: Positions, light: Image) -> Image:
    """Uneven light on the covered share of each subaperture, blurred or not; and a background."""
    x, y, radius_px, along, oblique, near_blur, far_blur = geometry
    offsets = places - complex(x, y)
    offsets -= complex(along, oblique) * offsets.conj()
    depth = radius_px - abs(offsets)
    covered = (depth > 0).astype(float)
    cut = abs(depth) < 0.75
    covered[cut] = _covered_share(offsets[cut] + _QUARTERS, radius_px).mean(axis=0)
    near, far = (special.ndtr(depth / width_px) - covered for width_px in _BLUR_WIDTHS_PX)
    covered += near_blur * near + far_blur * far
    return np.column_stack([light * covered[:, None], np.ones(places.size)])


def _covered_share(offsets: Positions, radius_px: float) -> Image:
    """Of squares half a subaperture wide, across which the edge is as good as straight."""
    distance = abs(offsets)
    wide, tall = (np.maximum(abs(part) / distance, 1e-3) for part in (offsets.real, offsets.imag))
    depth = 2 * (radius_px - distance)
    corners = [
        across * up * np.maximum(depth + (across * wide + up * tall) / 2, 0) ** 2
        for across in (1, -1)
        for up in (1, -1)
    ]
    return np.asarray(np.sum(corners, axis=0) / (2 * wide * tall))


def _near_spiders(
    shape: tuple[int, ...], places: Positions, residuals: Image, geometry: Image
) -> NDArray[np.bool_]:
    """A vane dims the edge as a shift would. It shows as a faint dark ray inward from the rim."""
    center, radius_px = complex(*geometry[:2]), geometry[2]
    picture = np.zeros(shape)
    picture[places.imag.astype(int), places.real.astype(int)] = np.clip(residuals, -8, 4)
    outward = compass(int(16 * radius_px))
    feet = center + radius_px * outward
    inward = -outward * np.exp(1j * np.linspace(-0.2, 0.2, 9))[:, None]
    rays = feet + inward * np.linspace(0.8, _band_px(radius_px), 16)[:, None, None]
    dimming = -ndimage.map_coordinates(picture, [rays.imag, rays.real], order=1).mean(axis=0)
    deepest = dimming.max(axis=0)
    vanes = deepest > _SPIDER_SIGMAS * max(robust_sigma(dimming), 0.1)
    vanes &= deepest >= 0.9 * ndimage.maximum_filter1d(deepest, 9, mode="wrap")
    local = (places[:, None] - feet[vanes]) / inward[dimming.argmax(axis=0)[vanes], vanes]
    return np.asarray(np.any((abs(local.imag) < 1.0) & (local.real < radius_px), axis=1))
