"""The centre of an apodizer: a smooth ring of any profile and size."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.ellipse_measurement import EllipseMeasurement
from gpialignd.vision.masks.consensus import Estimate, consensus, weighted_mean
from gpialignd.vision.masks.edges import Lighting
from gpialignd.vision.masks.ellipse import Ellipse, compass
from gpialignd.vision.masks.hard_edges import HardEdge, find_hard_edges
from gpialignd.vision.masks.hough import find_outer_edge
from gpialignd.vision.masks.ring_fit import REACH, Cells, Ring, fit_ring
from gpialignd.vision.masks.scene import Scene, binned, prepare_scene, sample
from gpialignd.vision.measurement import as_point

_CELLS_PER_RADIUS = 21
_SECTORS = 180
_MIN_GRADED_SHARE = 0.33
"""Of the ring's width, between 15 and 85 % of its peak. GPI's apodizers have about 0.65."""
_MAX_VANE_SHARE = 0.045
"""Of a turn. A telescope's spiders hide less, and those of a Lyot stop more."""
_MAX_SHADOW_SHARE = 0.55
_MIN_RISE = 0.15
_EDGE_MARGIN_CELLS = 1.6
_WING = 0.25
_MIN_FAINT_STEP = 0.02
"""Both are of the ring's peak."""
_SURE_SIGMA_SHARE, _MAX_SIGMA_SHARE = 0.0015, 0.02
_STEEP_SLOPE = 0.2
"""Of the logarithm of the light, per radius."""


def find_apodizer(frame: ArrayLike, dark: ArrayLike | None = None) -> EllipseMeasurement:
    """Measure a graded apodizer of any round profile and size.

    Args:
        frame: A pupil image through the apodizer. NaN marks unknown pixels.
        dark: A frame of the same shape with no light, to subtract.

    Returns:
        The centre, and the outer contour at half the peak. ``sigma_px`` includes what uneven light,
        as far as the frame shows it, may have done to the centre.

    Raises:
        NotFound: The frame is blank or saturated, shows another kind of mask, or cannot tell a
            shift of the apodizer from a slope of the light.
        BadInput: An array is not 2-D, or the shapes differ.
    """
    scene = prepare_scene(frame, dark)
    outline = find_outer_edge(scene)
    cell_px = max(1, round(outline.radius / _CELLS_PER_RADIUS))
    level = _levelled(scene, outline)
    if level is not scene:
        outline = find_outer_edge(level)
    radii, profile, shadowed = _survey(level, outline)
    edges = find_hard_edges(level, outline, cell_px)
    hub_px = next((edge.fit.ellipse.radius for edge in edges if edge.dark_side < 0), -np.inf)
    if _rises(profile[radii > hub_px + 2 * cell_px]):
        cells = _graded_cells(scene, outline, shadowed, edges, cell_px)
        if not any(edge.dark_side > 0 for edge in edges):
            cells = _without_faint_step(cells, outline, radii, profile)
        if edges:  # Fringes and the beam drag a broad ring's contour, but not an edge.
            outline = replace(outline, center=edges[0].fit.ellipse.center)
        ring = fit_ring(outline, cells, scene.smooth)
        if _rises(ring.profile):  # A fringe's trough can pass for a ring's hollow.
            return _measurement(ring.contour, _with_edges(ring, edges))
    if not edges:
        raise NotFound("the light is a spot, with neither a ring's inner slope nor a hard edge")
    estimates = sorted((edge.fit.estimate for edge in edges), key=lambda each: each.sigma_px)
    rim = edges[0].fit.ellipse if edges[0].dark_side > 0 else outline
    return _measurement(rim, consensus(estimates))


def _rises(profile: Image) -> bool:
    """With no inner slope, a shift cannot be told from an illumination gradient."""
    return (
        profile.size > 0 and profile[: profile.argmax() + 1].min() < (1 - _MIN_RISE) * profile.max()
    )


def _with_edges(ring: Ring, edges: list[HardEdge]) -> Estimate:
    """An edge sharpens the centre, but it may be another stop's, so it earns no smaller sigma."""
    own = Estimate(ring.contour.center, ring.sigma_px)
    agreeing = [edge.fit.estimate for edge in edges if edge.fit.estimate.agrees_with(own)]
    if edges and not agreeing and ring.sigma_px > _SURE_SIGMA_SHARE * ring.contour.radius:
        # In light this poor, the ring's fit is as likely to be astray as the edge to be foreign.
        return consensus([own, *(edge.fit.estimate for edge in edges)])
    return Estimate(weighted_mean([own, *agreeing]).center, own.sigma_px)


def _levelled(scene: Scene, outline: Ellipse) -> Scene:
    """The scene without a steep slope of the beam, which would drag the outline and hide edges."""
    slope = complex(*Lighting.of(scene, outline, cells_per_radius=10).coefficients[1:3])
    if abs(slope) < _STEEP_SLOPE:
        return scene
    rows, columns = (np.arange(side, dtype=np.float32) for side in scene.image.shape)
    tilt = (
        slope.real * (columns - outline.center.real)
        + slope.imag * (rows - outline.center.imag)[:, None]
    )
    gain = np.exp(np.clip(-tilt / outline.radius, -1.2 * abs(slope), 1.2 * abs(slope)))
    return replace(scene, image=scene.image * gain, smooth=scene.smooth * gain)


def _measurement(ellipse: Ellipse, estimate: Estimate) -> EllipseMeasurement:
    if estimate.sigma_px > _MAX_SIGMA_SHARE * ellipse.radius:
        raise NotFound(f"the apodizer's centre is uncertain by {estimate.sigma_px:.1f} pixels")
    return EllipseMeasurement(
        as_point(estimate.center), estimate.sigma_px, ellipse.semi_axes, ellipse.angle_deg
    )


def _graded_cells(
    scene: Scene, outline: Ellipse, shadowed: NDArray[np.bool_], edges: list[HardEdge], cell_px: int
) -> Cells:
    """The binned frame, less what lies in shadow, is saturated or touches a hard edge."""
    cells, positions = binned(scene.image, cell_px)
    in_mask = outline.to_mask(positions)
    within = np.abs(in_mask) < REACH * outline.radius
    cells = _without_stripes(cells, ~within, scene.noise / cell_px)
    sectors = np.rint(np.angle(in_mask) / (2 * np.pi) * _SECTORS).astype(int)
    usable = within & np.isfinite(cells) & ~shadowed[sectors]
    usable &= binned(scene.saturated.astype(np.float32), cell_px)[0] < 0.1
    lit = np.ones_like(usable)
    for edge in edges:
        ellipse = edge.fit.ellipse
        beyond_px = edge.dark_side * (np.abs(ellipse.to_mask(positions)) - ellipse.radius)
        usable &= np.abs(beyond_px) > _EDGE_MARGIN_CELLS * cell_px
        lit &= beyond_px < 0
    return Cells(positions, cells, lit, cell_px).only(usable)


def _without_faint_step(cells: Cells, outline: Ellipse, radii: Image, profile: Image) -> Cells:
    """The beam's own edge may cut the wings too faintly to be traced, yet still drag the fit."""
    falls = (profile[:-2] - profile[2:]) / profile.max()
    steepening = falls[2:] - falls[:-2]  # A graded wing only flattens.
    in_wing = (radii[2:-2] > radii[profile.argmax()]) & (profile[2:-2] < _WING * profile.max())
    steepening[~in_wing] = 0
    if steepening.max() < _MIN_FAINT_STEP:
        return cells
    beyond_px = np.abs(outline.to_mask(cells.positions)) - radii[steepening.argmax() + 3]
    cells = replace(cells, lit=cells.lit & (beyond_px < 0))
    return cells.only(np.abs(beyond_px) > _EDGE_MARGIN_CELLS * cells.size_px)


def _survey(scene: Scene, outline: Ellipse) -> tuple[Image, Image, NDArray[np.bool_]]:
    """Radii, the rough profile at them, and the sectors in shadow. Refuses any other mask."""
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
    if shadowed.mean() > _MAX_SHADOW_SHARE:
        raise NotFound(f"{shadowed.mean():.0%} of the ring is in shadow")
    lit = profile[profile > 0.15 * profile.max()]
    if np.count_nonzero(lit < 0.85 * profile.max()) <= _MIN_GRADED_SHARE * lit.size:
        raise NotFound(
            "the light is flat with hard edges: this is a pupil or stop, not an apodizer"
        )
    return radii, profile, ndimage.maximum_filter1d(shadowed, 5, mode="wrap")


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
