"""The outer edge of any roughly round pupil: sharp or soft, textured, segmented or clipped."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image, as_image
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.aperture import find_aperture
from gpialignd.vision.masks.edges import ray_directions
from gpialignd.vision.masks.ellipse import Ellipse, Positions
from gpialignd.vision.masks.outline import OutlineFit, fit_outline, robust_fit
from gpialignd.vision.masks.scene import Scene, prepare_scene, sample
from gpialignd.vision.measurement import as_point

_EDGE_LEVELS = (0.5, 0.25)
"""Where the true edge lies in a blurred image: at a half in incoherent light, else a quarter."""
_SEARCH_SHARE = 0.15
_MIN_SHARE_SEEN = 0.3
_MAX_SHARE_SPILLING = 0.12
_RAGGED = 0.012
"""The scatter of an edge about its ellipse, over the radius, beyond which smoothing is tried."""
_MAX_RAGGEDNESS = 0.1
"""A hexagon has 0.06, and two rings of hexagonal segments have 0.09."""
_MAX_SHARE_LIKE_MARGIN = 0.1
_FEWEST_SPOTS = 20


def find_pupil(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """Measure any roughly round pupil: sharp, soft, segmented or made of lenslet spots.

    Args:
        frame: An image of the pupil. NaN marks unknown pixels.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        The centre, and the ellipse where the light last falls to half the local brightness.

    Raises:
        NotFound: The frame is blank or saturated, or its light has no round edge.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    scene = prepare_scene(_without_margin(as_image(frame)), dark)
    fits, refusals = [], []

    def attempt(image: Image | None = None) -> None:
        try:
            fits.append(_contours(scene if image is None else prepare_scene(image, None)))
        except NotFound as refusal:
            refusals.append(refusal)

    attempt()
    if not fits or fits[0][0].scatter_px > _RAGGED * fits[0][0].ellipse.radius:
        if pitch_px := _lenslet_pitch_px(scene):
            fits.clear()  # An ellipse through some of the spots says nothing.
        attempt(_merged(scene, pitch_px))
    if not fits:
        raise refusals[0]
    smoothing_helps = fits[-1][0].scatter_px < 0.6 * fits[0][0].scatter_px
    half, quarter = fits[-1] if smoothing_helps else fits[0]
    # The two contours share a centre unless the edge is softer on one side, which leaves a doubt.
    doubt = (quarter.ellipse.center - half.ellipse.center) / 2
    unsmoothed_gap_px = abs(half.ellipse.center - fits[0][0].ellipse.center)
    return EllipseMeasurement(
        as_point(half.ellipse.center + doubt),
        float(np.linalg.norm([half.sigma_px, abs(doubt) / np.sqrt(2), unsmoothed_gap_px / 2])),
        half.ellipse.semi_axes,
        half.ellipse.angle_deg,
    )


def _without_margin(image: Image) -> Image:
    """Blank the flat border of a padded frame or a screenshot, unless it is just a flat sky."""
    if image.size == 0:
        return image
    differs = image != image[0, 0]
    rows, columns = (np.flatnonzero(differs.any(axis)) for axis in (1, 0))
    if rows.size == 0:
        return image
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    if np.mean(~differs[box][[0, -1]]) > _MAX_SHARE_LIKE_MARGIN:
        return image
    inner = np.full_like(image, np.nan)
    inner[box] = image[box]
    return inner


def _merged(scene: Scene, pitch_px: float | None) -> Image:
    """The scene, blurred enough to merge its segments, or its spots if they have a pitch."""
    image = np.nan_to_num(scene.image)
    if pitch_px:
        # Whatever is wider than a lenslet is sky, or a strip of overscan.
        sky = ndimage.grey_opening(ndimage.uniform_filter(image, 3), (int(1.5 * pitch_px) | 1,) * 2)
        image = ndimage.gaussian_filter(image - sky, 0.6 * pitch_px, truncate=3)
    else:
        rows, columns = np.nonzero(scene.smooth > 0.5)
        size_px = int(0.2 * np.hypot(rows.std(), columns.std())) | 1
        image = ndimage.uniform_filter(ndimage.uniform_filter(image, size_px), size_px)
    return np.where(np.isnan(scene.image), np.nan, image)


def _lenslet_pitch_px(scene: Scene) -> float | None:
    """The spacing of the spots, if the light is a lattice of separate spots."""
    smooth = np.nan_to_num(scene.smooth)
    detail = smooth - ndimage.uniform_filter(smooth, max(9, min(smooth.shape) // 12))
    level = max(0.35 * np.percentile(detail[::2, ::2], 99.8), 3 * scene.noise)
    labels, count = ndimage.label(detail > level)
    if count < _FEWEST_SPOTS:
        return None
    rows, columns = np.nonzero(labels)
    spots = labels[rows, columns] - 1
    areas = np.bincount(spots)
    places = np.column_stack([np.bincount(spots, axis) / areas for axis in (columns, rows)])
    spacings = np.asarray(KDTree(places).query(places, 4)[0])[:, 1:]
    pitch_px = float(np.median(spacings[:, 0]))
    regular = np.mean(np.abs(spacings / pitch_px - 1).max(axis=1) < 0.2) > 0.5
    return pitch_px if regular and np.median(areas) < 0.4 * pitch_px**2 else None


def _contours(scene: Scene) -> list[OutlineFit]:
    pupil = find_aperture(scene)
    outline, blur_px = pupil.outline, pupil.blur_px
    reach_px = min(_SEARCH_SHARE * outline.radius + 2 * blur_px, 0.6 * outline.radius)
    radii = outline.radius + np.arange(-reach_px, reach_px, blur_px / 2)
    directions = ray_directions(outline.radius)
    positions = outline.to_frame(directions[:, None] * radii)
    rays = ndimage.gaussian_filter1d(sample(scene.image, positions, scene.beyond), 1.0, radius=2)
    background = _background(directions, rays[:, -1])[:, None]
    lighting = pupil.probe.lighting.at(positions)
    if np.median(background / lighting[:, -1:]) > 0.6:
        raise NotFound("the light fades away, and has no edge")
    rays = (rays - background) / np.maximum(lighting - background, 0.2 * lighting)
    return [_contour(outline, positions, rays, level) for level in _EDGE_LEVELS]


def _background(directions: Positions, ends: Image) -> Image:
    """The level outside the pupil in each direction: a tilted plane, or nil if too little shows."""
    seen = np.isfinite(ends)
    if seen.mean() < _MIN_SHARE_SEEN:
        return np.zeros(ends.size)
    design = np.column_stack([directions.real, directions.imag, np.ones(ends.size)])
    return design @ robust_fit(design[seen], ends[seen], rounds=4).solution


def _contour(outline: Ellipse, positions: Positions, rays: Image, level: float) -> OutlineFit:
    """The ellipse through the outermost fall below ``level``: texture inside cannot move that."""
    if np.mean(rays[:, -1] > 0.5) > _MAX_SHARE_SPILLING:
        raise NotFound("the light is not round: it spills well beyond the best ellipse")
    last_lit = rays.shape[1] - 1 - (rays[:, ::-1] >= level).argmax(axis=1)
    ray = np.nonzero(last_lit < rays.shape[1] - 1)[0]
    ray = ray[np.isfinite(rays[ray, last_lit[ray] + 1])]
    if ray.size < _MIN_SHARE_SEEN * len(rays):
        raise NotFound(f"only {ray.size / len(rays):.0%} of the outer edge is clear to measure")
    inside, outside = (ray, last_lit[ray]), (ray, last_lit[ray] + 1)
    between = (rays[inside] - level) / (rays[inside] - rays[outside])
    points = positions[inside] + between * (positions[outside] - positions[inside])
    fit = fit_outline(outline, points, rounds=10)
    if fit.scatter_px > _MAX_RAGGEDNESS * outline.radius or abs(fit.ellipse.stretch) > 0.2:
        raise NotFound(f"the edge is not an ellipse: it strays by {fit.scatter_px:.1f} pixels")
    return fit
