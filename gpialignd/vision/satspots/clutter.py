"""The speckles and noise that satellite spots must stand out from."""

import numpy as np
from scipy import ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.satspots.field import Field

_MEAN_TO_SIGMA = 1.25  # from the mean absolute value of Gaussian noise
_KEPT_BY_SMOOTHING = 0.8


def between_corners(corners: Positions, width_px: float, clear_widths: float) -> Positions:
    """Places on five close rings through the corners, one column each, clear of the spots."""
    arms = corners - corners.mean()
    step = width_px / np.abs(arms).mean()
    clear = min(clear_widths * step, 0.5)
    turns = np.exp(1j * np.arange(clear, np.pi / 2 - clear, max(step, 0.01)))
    rings = np.outer(np.outer(arms, turns), 1 + step * np.arange(-4, 5, 2))
    return np.asarray(corners.mean() + rings)


def scatter(values: Image) -> float:
    """The spread about zero of the finite values, little moved by a bright companion."""
    sizes = np.sort(np.abs(values[np.isfinite(values)]))
    if not sizes.size:
        return 0.0
    return _MEAN_TO_SIGMA * float(np.minimum(sizes, 5 * sizes[int(0.85 * sizes.size)]).mean())


def speckle_intensity(field: Field, corners: Positions, width_px: float) -> tuple[float, float]:
    """The mean intensity of a speckle at the spots' radius, and the same with the noise in it.

    Speckles are smooth from one pixel to the next and noise is not, which tells them apart.
    """
    places = np.round(between_corners(corners, width_px, clear_widths=8)).ravel()
    places = places[field.holds(places)]
    box = max(2, round(2.2 * width_px))  # about one speckle
    noise = _roughness(field.image, places[:, None] + np.arange(-2, 3), [1, -4, 6, -4, 1])
    arms = (places - corners.mean())[:, None]
    around = corners.mean() + arms * np.exp(2j * box * np.arange(-1, 2) / np.abs(arms))
    # The halo is level along the ring, so only speckles and noise differ there.
    both = _roughness(ndimage.uniform_filter(field.image, box), np.round(around), [1, -2, 1])
    speckle = np.sqrt(max(both**2 - (noise / box) ** 2, 0.0))
    return float(speckle / _KEPT_BY_SMOOTHING), max(both / _KEPT_BY_SMOOTHING, 1e-9)


def _roughness(image: Image, places: Positions, taps: list[int]) -> float:
    """The scatter of a finite difference along each row of ``places``."""
    return scatter(sample(image, places) @ taps / np.linalg.norm(taps))
