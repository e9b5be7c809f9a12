"""A round beam's outer edge, to a small fraction of a pixel, whatever the light does inside it.

Diffraction gives the edge the same profile all the way round. So each sector is matched to the
mean of them all, with a brightness and a slope of its own, and an ellipse is fitted to the shifts.
"""

import numpy as np
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.dm_map import DmMap
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.ellipse import Ellipse, compass
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.measurement import as_point
from gpialignd.vision.pupil import find_pupil

_SECTORS, _RAYS_IN_A_SECTOR, _SAMPLES = 72, 8, 33
_ROUNDS = 4
_REACH, _LEAST_REACH_PX = 0.1, 3.0
_MOST_SCATTER = 0.015
"""Both shares are of the radius."""
_LEAST_SEEN = 0.7
_MOST_OUTSIDE = 0.2
_EDGE_LEVEL = 0.28
"""A coherent beam's true edge is at a quarter of its light, and pixels blur it a little."""
_LEAST_PITCH_PX = 2.5
_LOW_ORDERS = np.arange(3, 7)
_DISTORTION_LEFT = 0.007
_NEIGHBOURS = 3
"""Sectors that err together, under one fringe or speck."""


def find_beam_edge(dm: DmMap) -> EllipseMeasurement:
    """In the pixels of the map's straightened light."""
    rough = find_pupil(dm.straightened(dm.light))
    image = dm.ghost.removed_from(np.nan_to_num(dm.light)) if dm.ghost else dm.light
    major, minor = rough.semi_axes
    stretch = (major - minor) / (major + minor) * np.exp(2j * np.radians(rough.angle_deg))
    ellipse = Ellipse(complex(*rough.center), (major + minor) / 2, complex(stretch))
    steps = np.linspace(-1, 1, _SAMPLES) * max(_REACH * ellipse.radius, _LEAST_REACH_PX)
    rays = compass(_SECTORS * _RAYS_IN_A_SECTOR).reshape(_SECTORS, -1)
    middles = rays.mean(axis=1) / np.abs(rays.mean(axis=1))
    image = _without_print_through(image, dm, ellipse)
    image = ndimage.gaussian_filter(image, max(0.5, ellipse.radius / 200), truncate=2)
    for _ in range(_ROUNDS):
        # Diffraction comes after the distortion, so a profile has its scale in the raw frame.
        rim = dm.bent(ellipse.to_frame(rays * ellipse.radius))
        outward = -1j * (np.roll(rim, -1) - np.roll(rim, 1))
        profiles = sample(image, rim[..., None] + (outward / np.abs(outward))[..., None] * steps)
        profiles = profiles.mean(axis=1)
        is_seen = np.isfinite(profiles[:, : 3 * _SAMPLES // 4]).all(axis=1)
        if is_seen.mean() < _LEAST_SEEN:
            raise NotFound("too much of the beam's edge is off the frame")
        shifts, is_lit, edge_px = _shifts(profiles[is_seen], steps)
        terms = ellipse.radial_response(ellipse.radius * middles[is_seen][is_lit])
        terms = np.column_stack([terms, np.ones(len(terms))])
        step, left, kept = _without_outliers(terms, shifts[is_lit])
        if (
            kept.sum() < _LEAST_SEEN * _SECTORS
            or np.std(left[kept]) > _MOST_SCATTER * ellipse.radius
        ):
            raise NotFound("the light's edge is not round")
        ellipse = ellipse.moved(step, ellipse.radius + edge_px)
    influence = np.linalg.pinv(terms[kept])[:2] * left[kept]
    together = ndimage.uniform_filter1d(influence, _NEIGHBOURS, axis=1, mode="wrap")
    # A shift is the first harmonic of the edge. What bends it by the next few will shift it too.
    harmonics = 2 * np.mean(
        left[kept] * middles[is_seen][is_lit][kept] ** _LOW_ORDERS[:, None], axis=1
    )
    variance = max(_NEIGHBOURS * np.sum(together**2) / 2, np.mean(np.abs(harmonics) ** 2))
    sigma_px = float(np.hypot(np.sqrt(variance), _DISTORTION_LEFT * dm.distortion_px))
    return EllipseMeasurement(
        as_point(ellipse.center), sigma_px, ellipse.semi_axes, ellipse.angle_deg
    )


def _without_print_through(image: Image, dm: DmMap, ellipse: Ellipse) -> Image:
    """The DM's grid ripples the light, and where a row runs along the edge, it would move that."""
    if dm.to_frame.scales[0] < _LEAST_PITCH_PX:
        return image
    y, x = np.indices(image.shape, np.float32)
    pixels = np.asarray(x + np.complex64(1j) * y)
    on_dm = 2 * np.pi * dm.basis.fit.warp(pixels)
    phases = (on_dm.real, on_dm.imag, on_dm.real + on_dm.imag, on_dm.real - on_dm.imag)
    waves = np.array([wave(phase) for phase in phases for wave in (np.cos, np.sin)])
    level = ndimage.gaussian_filter(np.nan_to_num(image), dm.to_frame.scales[1], truncate=2)
    inside = (np.abs(ellipse.to_mask(pixels)) < 0.85 * ellipse.radius) & np.isfinite(image)
    shares = np.linalg.lstsq((waves * level)[:, inside].T, (image - level)[inside])[0]
    return np.asarray(image / np.maximum(1 + np.tensordot(shares, waves, 1), 0.5))


def _shifts(profiles: Image, steps: Image) -> tuple[Image, np.ndarray, float]:
    """How far out each profile lies, whether it has light enough to say, and the mean's edge."""
    inside = profiles[:, : _SAMPLES // 3].mean(axis=1)
    is_lit = inside > 0.15 * np.median(inside)
    relative = profiles / np.where(is_lit, inside, np.inf)[:, None]
    mean = np.ma.filled(np.ma.masked_invalid(relative[is_lit]).mean(axis=0), 0)
    if mean[-1] > _MOST_OUTSIDE:
        raise NotFound("the light fades away, and has no sharp edge")
    terms = np.column_stack([mean, -np.gradient(mean, steps), mean * steps, np.ones(_SAMPLES)])
    known = terms * np.isfinite(relative)[..., None]
    size, shift, *_ = np.einsum("sij,sj->is", np.linalg.pinv(known), np.nan_to_num(relative))
    last = np.flatnonzero(mean > _EDGE_LEVEL)[-1]
    edge_px = np.interp(_EDGE_LEVEL, mean[[last + 1, last]], steps[[last + 1, last]])
    return shift / np.maximum(size, 0.1), is_lit, float(edge_px)


def _without_outliers(terms: Image, values: Image) -> tuple[Image, Image, np.ndarray]:
    kept = np.ones(values.size, bool)
    for _ in range(3):
        solution = np.linalg.lstsq(terms[kept], values[kept])[0]
        left = values - terms @ solution
        kept = np.abs(left) <= 4 * robust_sigma(left) + 1e-3
    return solution, left, kept
