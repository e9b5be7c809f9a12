"""The centre of an apodizer: a smooth ring of any profile and size."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.ellipse import Ellipse, as_point, compass
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.ring_fit import REACH, fit_ring
from gpialignd.vision.masks.scene import Scene, binned, prepare_scene, sample

_CELLS_PER_RADIUS = 21
_SECTORS = 180
_MIN_GRADED_SHARE = 0.33
"""Of the ring's width, between 15 and 85 % of its peak. GPI's apodizers have about 0.65."""
_MAX_VANE_SHARE = 0.045
"""Of a turn. A telescope's spiders hide less, and those of a Lyot stop more."""
_MAX_MISFIT = 0.2
_MAX_SIGMA_SHARE = 0.02


def find_apodizer(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """Measure an apodizer. The ellipse is its outer contour at half the peak brightness."""
    scene = prepare_scene(frame, dark)
    outline = find_outer_edge(scene)
    shadowed = _shadowed_sectors(scene, outline)
    cell_px = max(1, round(outline.radius / _CELLS_PER_RADIUS))
    cells, positions = binned(scene.image, cell_px)
    in_mask = outline.to_mask(positions)
    within = np.abs(in_mask) < REACH * outline.radius
    cells = _without_stripes(cells, ~within, scene.noise / cell_px)
    sectors = np.rint(np.angle(in_mask) / (2 * np.pi) * _SECTORS).astype(int)
    usable = within & np.isfinite(cells) & ~shadowed[sectors]
    if np.count_nonzero(usable) < 150:
        raise NotFound("too little of the ring is visible to measure")
    fit = fit_ring(outline, positions[usable], cells[usable], cell_px)
    if fit.misfit > _MAX_MISFIT:
        raise NotFound(f"the light is not a ring: it departs from one by {fit.misfit:.0%}")
    if fit.sigma_px > _MAX_SIGMA_SHARE * outline.radius:
        raise NotFound(f"the ring's centre is uncertain by {fit.sigma_px:.1f} pixels")
    ring = fit.ellipse
    return EllipseMeasurement(as_point(ring.center), fit.sigma_px, ring.semi_axes, ring.angle_deg)


def _shadowed_sectors(scene: Scene, outline: Ellipse) -> NDArray[np.bool_]:
    """Where something hides the ring. Refuses a mask that is not an apodizer."""
    radii = np.linspace(0, REACH * outline.radius, 48)
    polar = sample(scene.smooth, outline.to_frame(radii[:, None] * compass(_SECTORS)))
    seen = np.isfinite(polar)
    polar = np.nan_to_num(polar)
    profile = np.sort(polar, axis=1)[:, int(0.75 * _SECTORS)]
    expected = profile**2 @ seen
    shadowed = profile @ polar < 0.5 * expected
    shadows = np.count_nonzero(shadowed & ~np.roll(shadowed, 1))
    if shadows >= 3 and shadowed.mean() > _MAX_VANE_SHARE:
        raise NotFound(f"{shadows} wide spiders cross the light: is a Lyot stop in the beam?")
    lit = profile[profile > 0.15 * profile.max()]
    if np.count_nonzero(lit < 0.85 * profile.max()) <= _MIN_GRADED_SHARE * lit.size:
        raise NotFound(
            "the light is flat with hard edges: this is a pupil or stop, not an apodizer"
        )
    return ndimage.maximum_filter1d(shadowed, 5, mode="wrap")


def _without_stripes(cells: Image, unlit: NDArray[np.bool_], noise: float) -> Image:
    """Take off the offsets of rows, then columns, as far as the unlit cells can tell them."""
    for _ in range(2):
        quiet = unlit & (np.abs(cells) < 8 * noise)
        counts = quiet.sum(axis=1)
        if np.count_nonzero(counts) > 8:
            means = np.where(quiet, cells, 0).sum(axis=1) / np.maximum(counts, 1)
            means = np.where(counts > 0, means - np.median(means[counts > 0]), 0)
            errors = noise**2 / np.maximum(counts, 1)
            spread = max(float(np.mean((means**2 - errors)[counts > 0])), 0)
            cells = cells - (means * spread / (spread + errors))[:, None]
        cells, unlit = cells.T, unlit.T
    return cells
