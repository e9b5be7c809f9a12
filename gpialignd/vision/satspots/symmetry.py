"""The centre of symmetry of the speckles, a second and independent witness of the star.

A phase ripple on the wavefront makes two equal speckles, on opposite sides of the star. Where
those speckles interfere with the satellites they push opposite spots the same way, and no fit to
the spots can tell. Hundreds of speckle pairs have no such common error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.satspots.field import Field

_INNER_RADII, _OUTER_RADII = 0.3, 1.3  # of the spots' square; light round the mask stays out
_RINGS, _SECTORS = 8, 12
PATCHES = _RINGS * _SECTORS
_LEAST_SNR = 4.5
_MOST_STEPS = 8
_LONGEST_STEP_WIDTHS = 0.2


@dataclass(frozen=True)
class Symmetry:
    center: complex
    errors: Positions
    """How far each patch of speckles pulls ``center``. A patch is the same at every wavelength."""


def speckle_symmetry(field: Field, corners: Positions, width_px: float) -> Symmetry | None:
    """The point about which the speckles best match their own half turn, if they do at all."""
    center = complex(corners.mean())
    radius_px = float(np.abs(corners - center).mean())
    binning = max(1, int(width_px / 1.1))
    reach = int(_OUTER_RADII * radius_px / binning + 4 * width_px / binning)
    size = fft.next_fast_len(2 * reach, real=True)
    corner = np.round(center - (size * binning - 1) / 2 * (1 + 1j))
    image = _cut_out(field.image, corner, size, binning)
    # A rim of zeros is what the cut-out then repeats beyond the frame.
    inside = _cut_out(np.pad(field.inside, 1).astype(np.float32), corner + 1 + 1j, size, binning)
    middle = corner + (size * binning - 1) / 2 * (1 + 1j)
    axis = ((np.arange(size) - (size - 1) / 2) * binning).astype(np.float32)
    places: Positions = np.asarray(axis + 1j * axis[:, None])

    across = (2j * np.pi * fft.rfftfreq(size, binning)).astype(np.complex64)
    down = (2j * np.pi * fft.fftfreq(size, binning)).astype(np.complex64)[:, None]
    blur = np.exp((across**2 + down**2).real * np.float32(0.7 * width_px) ** 2 / 2)
    spectrum = fft.rfft2(image) * (blur - blur**4)

    weights = None
    for _ in range(_MOST_STEPS):
        shift = center - middle
        shifted = spectrum * np.exp(across * shift.real) * np.exp(down * shift.imag)
        speckles, *slopes = fft.irfft2([shifted, shifted * across, shifted * down], (size, size))
        if weights is None:
            usable = _usable(inside, places, corners - center, width_px, binning)
            weights, patch = _weights(
                speckles, usable, np.asarray(places / radius_px), width_px / binning
            )
        pulls = np.array([weights * (_turned(speckles) - speckles) * each for each in slopes])
        curvature = -2 * np.array(
            [[np.vdot(weights * one, _turned(other)) for one in slopes] for other in slopes]
        )
        if np.linalg.eigvalsh(curvature)[0] <= 0:  # too far from the peak for Newton's method
            uphill = complex(*pulls.sum(axis=(1, 2)))
            center += _LONGEST_STEP_WIDTHS * width_px * np.exp(1j * np.angle(uphill))
            continue
        by_patch = [np.bincount(patch.ravel(), each.ravel(), PATCHES) for each in pulls]
        errors = np.array([1, 1j]) @ np.linalg.solve(curvature, by_patch)
        step = complex(errors.sum())
        center += step / max(1, abs(step) / (_LONGEST_STEP_WIDTHS * width_px))
        if abs(step) < 0.05 * width_px:
            break
    else:
        return None
    matches = np.bincount(patch.ravel(), (weights * speckles * _turned(speckles)).ravel())
    if matches.sum() < _LEAST_SNR * np.linalg.norm(matches):
        return None
    return Symmetry(center, errors - errors.mean())


def _turned(image: NDArray[Any]) -> NDArray[Any]:
    return image[::-1, ::-1]


def _cut_out(image: Image, corner: complex, size: int, binning: int) -> Image:
    """A binned square of the image, whose edge is repeated beyond it."""
    rows, columns = (int(start) + np.arange(size * binning) for start in (corner.imag, corner.real))
    cut = image.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
    return cut if binning == 1 else cut.reshape(size, binning, size, binning).mean(axis=(1, 3))


def _usable(
    inside: Image, places: Positions, arms: Positions, width_px: float, binning: int
) -> NDArray[np.bool_]:
    """Pixels clear of the spots and of the field's edge, whose opposites are so too."""
    usable = ndimage.uniform_filter(inside, 2 * int(2 * width_px / binning) + 1) > 0.97
    for arm in arms[:2]:
        usable &= np.abs(places - np.complex64(arm)) > 4 * width_px
    return np.asarray(usable & _turned(usable))


def _weights(
    speckles: Image, usable: NDArray[np.bool_], radii: Positions, width: float
) -> tuple[Image, NDArray[np.intp]]:
    """Each pixel's weight, by how well its ring is paired, and the patch that it belongs to."""
    depth = (np.abs(radii) - _INNER_RADII) / (_OUTER_RADII - _INNER_RADII)
    usable = usable & (depth >= 0) & (depth < 1)
    ring = (depth * _RINGS).astype(np.intp).clip(0, _RINGS - 1)
    sector = (np.angle(radii) * (_SECTORS / np.pi) + _SECTORS).astype(np.intp) % _SECTORS

    def ring_means(values: Image) -> Image:
        sums = np.bincount(ring[usable], values[usable], _RINGS)
        return np.asarray(sums / np.maximum(np.bincount(ring[usable], minlength=_RINGS), 1))

    power = (speckles**2 + _turned(speckles) ** 2) / 2
    total, paired = ring_means(power) + 1e-30, ring_means(speckles * _turned(speckles))
    likeness = (paired / total).clip(0, 0.95)
    local = ndimage.uniform_filter(power, 2 * int(3 * width) + 1)
    # Bright speckles are no better paired than faint ones, and a companion is not paired at all.
    weights = usable * (likeness / (1 - likeness**2))[ring] / (local + total[ring])
    return weights.astype(np.float32), ring * _SECTORS + sector
