"""From a raw frame to one that a finder can use."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpialignd.errors import BadInput

Image = NDArray[np.floating[Any]]

MAD_TO_SIGMA = 1.4826


def as_image(frame: ArrayLike, dark: ArrayLike | None = None) -> Image:
    """A float copy of a 2-D frame, less its dark. Unsigned integers would wrap below zero."""
    image = np.array(frame, dtype=np.float64)
    if image.ndim != 2:
        raise BadInput(f"expected a 2-D frame, not one of shape {image.shape}")
    image[np.isinf(image)] = np.nan
    if dark is not None:
        image -= matching(image, dark, "dark")
    return image


def matching(image: Image, other: ArrayLike, role: str) -> Image:
    """``other`` as an image, which must have the shape of ``image``."""
    partner = as_image(other)
    if partner.shape != image.shape:
        sizes = [f"{each.shape[1]}x{each.shape[0]}" for each in (partner, image)]
        raise BadInput(f"the {role} is {sizes[0]} pixels but the frame is {sizes[1]}")
    return partner


def robust_sigma(values: Image) -> float:
    """The standard deviation of finite values, unmoved by outliers."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def median3(image: Image) -> Image:
    """The 3x3 median of a finite image, by a sorting network: many times faster than scipy's."""
    padded = np.pad(image, 1, mode="edge")
    above, here, below = padded[:-2], padded[1:-1], padded[2:]
    low = np.minimum(np.minimum(above, here), below)
    high = np.maximum(np.maximum(above, here), below)
    middle = _median_of(above, here, below)
    return _median_of(
        np.maximum(np.maximum(low[:, :-2], low[:, 1:-1]), low[:, 2:]),
        _median_of(middle[:, :-2], middle[:, 1:-1], middle[:, 2:]),
        np.minimum(np.minimum(high[:, :-2], high[:, 1:-1]), high[:, 2:]),
    )


def _median_of(a: Image, b: Image, c: Image) -> Image:
    median: Image = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    return median
