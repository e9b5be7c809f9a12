"""The focal plane mask, which shows as a dark hole in a flood-lit image."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, special

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image, median3, robust_sigma
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.measurement import Point
from gpialignd.vision.separable_fit import fit_separable, noise_by_light

_SMALLEST_HOLE_PX = 12
_LEAST_FLOOD_SIGMAS = 2.0
_MOST_ELONGATION = 1.3
_MOST_MISFIT = 0.08  # of the flood's level, beyond the noise
_SHARPEST_EDGE_PX = 0.25


def find_mask_hole(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """Locate the one round, dark hole of a focal-plane mask.

    Args:
        frame: The mask under even flood light. Outside the field may be NaN.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        The hole's centre and outline.

    Raises:
        NotFound: The field is not flood lit, or does not hold exactly one round hole.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    image = as_image(frame, dark)
    center, radius_px, level = _rough_hole(image)
    rows, columns = np.nonzero(np.isfinite(image))
    near = np.hypot(columns - center[0], rows - center[1]) < 1.6 * radius_px + 6
    x, y, values = columns[near], rows[near], image[rows[near], columns[near]] / level

    def terms(geometry: Image) -> Image:
        middle_x, middle_y, radius, along, oblique, log_edge, rise_x, rise_y = geometry
        offsets = x - middle_x + 1j * (y - middle_y)
        distance = abs(offsets - (along + 1j * oblique) * offsets.conj())
        u = (distance - radius) / (_SHARPEST_EDGE_PX + np.exp(min(log_edge, 10)))
        flood = 1 + (rise_x * offsets.real + rise_y * offsets.imag) / radius_px
        # Diffraction leaves a wide skirt on the edge, and stray light a floor in the hole.
        profile = [special.ndtr(u), special.ndtr(u / 3), np.exp(-u * u / 2), np.ones_like(u)]
        return np.asarray(np.transpose(profile * flood))

    fit = fit_separable(terms, values, [*center, radius_px, 0, 0, 0, 0, 0], slack=0.15)
    noise = noise_by_light(values, fit.model, least_share=0.3)
    fit = fit_separable(terms, values, fit.geometry, noise, slack=0.03)

    stretch = complex(*fit.geometry[3:5])
    radius_px = _half_light_radius(np.hypot(x - fit.center[0], y - fit.center[1]), fit.model)
    misfit = np.mean(np.clip(values - fit.model, -0.5, 0.5) ** 2) - np.mean(noise**2)
    if (1 + abs(stretch)) > _MOST_ELONGATION * (1 - abs(stretch)) or misfit > _MOST_MISFIT**2:
        raise NotFound("the dark patch is not a round hole")
    semi_axes = radius_px / (1 - abs(stretch)), radius_px / (1 + abs(stretch))
    return EllipseMeasurement(
        fit.center, fit.sigma_px, semi_axes, float(np.degrees(np.angle(stretch)) / 2)
    )


def _rough_hole(image: Image) -> tuple[Point, float, float]:
    """The centre and radius of the largest dark patch within the light, and the light's level."""
    finite = np.isfinite(image)
    if finite.sum() < 10 * _SMALLEST_HOLE_PX:
        raise NotFound("too few pixels hold a value")
    smooth = median3(np.where(finite, image, 0.0))
    level = float(np.percentile(smooth[finite], 75))
    if not level > _LEAST_FLOOD_SIGMAS * robust_sigma((image - smooth)[finite]):
        raise NotFound("the field is not flood lit")
    labels, _ = ndimage.label(smooth < level / 2)
    areas = np.bincount(labels[finite], minlength=labels.max() + 1)
    areas[np.r_[0, labels[0], labels[-1], labels[:, 0], labels[:, -1]]] = 0
    largest = int(areas.argmax())
    if areas[largest] < _SMALLEST_HOLE_PX:
        raise NotFound("no dark hole lies wholly inside the lit field")
    if np.count_nonzero(areas > areas[largest] / 2) > 1:
        raise NotFound("there are several dark patches of like size")
    rows, columns = np.nonzero(labels == largest)
    x, y, radius_px = float(columns.mean()), float(rows.mean()), float(np.sqrt(rows.size / np.pi))

    return (x, y), radius_px, _even_flood(smooth, finite, (x, y), radius_px, level)


def _even_flood(
    smooth: Image, finite: NDArray[np.bool_], center: Point, radius_px: float, level: float
) -> float:
    """The light around the hole, which must not fall away as it does around an apodizer's."""
    rows, columns = np.nonzero(finite)
    distance, values = np.hypot(columns - center[0], rows - center[1]) / radius_px, smooth[finite]
    around, within = values[(distance > 1.6) & (distance < 4)], values[distance < 0.7]
    if around.size and within.size:
        low, typical, high = np.percentile(around, [10, 50, 90])
        floor = np.median(within)
        if low - floor > 0.4 * (high - floor) and typical < 2 * level:
            return float(typical)
    raise NotFound("the light around the dark patch is not an even flood")


def _half_light_radius(distance: Image, model: Image) -> float:
    middle = (model.min() + np.median(model[distance > 0.8 * distance.max()])) / 2
    nearest = np.argsort(abs(model - middle))[:30]
    _, radius_px = np.polyfit(model[nearest] - middle, distance[nearest], 1)
    return float(radius_px)
