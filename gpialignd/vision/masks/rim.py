"""The edges that go round a stop: its rim, and its central obscuration or hub."""

from dataclasses import replace

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.masks.aperture import Aperture
from gpialignd.vision.masks.edges import ray_directions
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.outline import OutlineFit, fit_outline, robust_fit

_MIN_SHARE_SEEN = 0.3
_MAX_SHARE_SPILLING = 0.1
_SECTORS = 60
_CUT_DEPTHS = np.cos(np.radians(np.arange(27, 91, 3)))
"""Where the chord between the ends of a cut lies, in radii from the centre."""
_CUT_SIDES = compass(36)
_POSSIBLE_CUT, _SURE_CUT = 0.45, 0.7
"""Correlations of a cut with what an ellipse leaves of the rim."""
_PAIRS_OF_SIDES = 6
_ROUND = 0.004
"""The scatter of a rim about its ellipse, over the radius, beyond which it may be a polygon."""


def hub_radius_px(stop: Aperture) -> float:
    """The radius of the central obscuration, roughly; 0 if there is none."""
    radii = np.linspace(0, 0.8 * stop.outline.radius, 80)
    rings = stop.probe.transmission(stop.outline.to_frame(radii[:, None] * compass(36)))
    open_rings = np.count_nonzero(rings > 0.5, axis=1) > 0.3 * np.isfinite(rings).sum(axis=1)
    # Diffraction can light a spot at the very centre, so the search runs inward.
    shut = np.nonzero(~open_rings)[0]
    return float(radii[shut[-1]]) if shut.size else 0.0


def fit_hub(stop: Aperture, outline: Ellipse, hub_px: float) -> OutlineFit | None:
    """None if the hub is too small, or too much of it is hidden."""
    if hub_px < 6 * stop.blur_px:
        return None
    reach_px = min(2 * stop.blur_px + 0.04 * outline.radius, hub_px / 2)
    points, share_seen = stop.probe.circle(outline, hub_px, -1, reach_px, stop.blur_px)
    return fit_outline(replace(outline, radius=hub_px), points) if share_seen >= 0.4 else None


def fit_rim(stop: Aperture) -> OutlineFit:
    """The rim as a whole ellipse, as one that the beam cuts, or as a polygon."""
    outline = stop.outline
    for _ in range(3):
        # In a steep beam the outline is a contour of the light, well inside the rim.
        for share in (0.04, 0.2):
            reach_px = 2 * stop.blur_px + share * outline.radius
            points, seen = stop.probe.circle(outline, outline.radius, +1, reach_px, stop.blur_px)
            if seen >= _MIN_SHARE_SEEN:
                break
        else:
            raise NotFound(f"only {seen:.0%} of the rim is clear enough to measure")
        whole = fit_outline(outline, points)
        moved_px, outline = abs(whole.ellipse.center - outline.center), whole.ellipse
        if moved_px < stop.blur_px:
            break
    rim = fit_cut_rim(whole, points)
    if rim.scatter_px > _ROUND * outline.radius:
        rim = _fit_polygon(stop, rim)
    around = rim.ellipse.to_frame(rim.ellipse.radius * np.array([[0.9], [1.3]]) * compass(90))
    if np.mean(stop.probe.is_lit(around[1], like=around[0])) > _MAX_SHARE_SPILLING:
        raise NotFound("the light is not round: it spills well beyond the best ellipse")
    return rim


def fit_cut_rim(whole: OutlineFit, points: Positions) -> OutlineFit:
    """The rim without the arc where an off-centre beam ends first, if there is such an arc."""
    in_mask = whole.ellipse.to_mask(points)
    radii = np.abs(in_mask)
    design = np.column_stack([whole.ellipse.radial_response(in_mask), np.ones(points.size)])
    # Means over sectors quell the noise, and robust weights keep tabs from passing for a cut.
    sectors = np.rint(np.angle(in_mask) / (2 * np.pi) * _SECTORS) % _SECTORS
    to_means = (sectors == np.arange(_SECTORS)[:, None]) * robust_fit(design, radii, 4).weights
    to_means /= np.sqrt(to_means.sum(axis=1, keepdims=True) + 1e-9)
    cuts = -np.maximum(
        (compass(_SECTORS) * _CUT_SIDES[:, None]).real - _CUT_DEPTHS[:, None, None], 0
    )
    rows = cuts.reshape(-1, _SECTORS) * to_means.sum(axis=1)
    rows = np.vstack([rows, to_means @ radii])
    basis = np.linalg.qr(to_means @ design)[0]
    rows -= rows @ basis @ basis.T
    matches = rows[:-1] @ rows[-1] / (np.linalg.norm(rows[:-1], axis=1) + 1e-3)
    match = matches.max() / (np.linalg.norm(rows[-1]) + 1e-9)
    if match < _POSSIBLE_CUT:
        return whole
    depth, side = np.unravel_index(matches.argmax(), cuts.shape[:2])
    cut = -np.maximum((in_mask / radii * _CUT_SIDES[side]).real - _CUT_DEPTHS[depth], 0)
    fit = robust_fit(np.insert(design, -1, cut, axis=1), radii, rounds=6)
    ellipse = whole.ellipse.moved(fit.solution, fit.solution[-1])
    gap_px = abs(ellipse.center - whole.ellipse.center)
    # Of two arcs of like length, either may be the stop's.
    opposite = matches.reshape(cuts.shape[:2])[depth, side - _CUT_SIDES.size // 2]
    if match < _SURE_CUT or opposite > 0.8 * matches.max():
        return replace(whole, sigma_px=float(np.hypot(whole.sigma_px, gap_px)))
    return OutlineFit(ellipse, float(np.hypot(fit.sigma_px, 0.2 * gap_px)), fit.scatter)


def _fit_polygon(stop: Aperture, rough: OutlineFit) -> OutlineFit:
    """The centre midway between opposite points of the rim, if they match better than an ellipse.

    That holds for any outline that a half turn leaves alone, such as one of hexagonal segments.
    """
    center, directions = rough.ellipse.center, ray_directions(rough.ellipse.radius)
    radii = np.arange(1.35 * rough.ellipse.radius, 0.65 * rough.ellipse.radius, -stop.blur_px)
    half = directions.size // 2
    design = np.column_stack([directions.real, directions.imag])[:half]
    # An outline of no known shape has no centre that is surer than its own raggedness.
    unknown = replace(rough, sigma_px=max(rough.sigma_px, rough.scatter_px / 2))
    for _ in range(5):
        rays = center + directions[:, None] * radii
        starts = rays[np.arange(len(rays)), stop.probe.is_lit(rays, like=rays).argmax(axis=1)]
        points, clear = stop.probe.edges(starts, directions, 2 * stop.blur_px, stop.blur_px)
        paired = clear[:half] & clear[half:]
        if paired.mean() < _MIN_SHARE_SEEN:
            return unknown
        reaches = np.abs(points - center)
        fit = robust_fit(design[paired], (reaches[:half] - reaches[half:])[paired] / 2, rounds=5)
        step = complex(*fit.solution)
        center += step
        if abs(step) < fit.sigma_px:
            break
    if fit.scatter > rough.scatter_px / 3:
        return unknown
    # Plain least squares, because a robust ellipse would follow a few sides and forsake the rest.
    circle, used = Ellipse(center, float(reaches[clear].mean())), np.tile(paired, 2)
    terms = np.insert(circle.radial_response(circle.radius * directions[used]), 4, 1, axis=1)
    shape = np.linalg.lstsq(terms, reaches[used])[0]
    ellipse = replace(circle.moved(shape, shape[-1]), center=center)
    # All the rays that meet one side err together, and a polygon has few sides.
    sigma_px = np.linalg.norm([fit.sigma_px, abs(step), fit.scatter / np.sqrt(_PAIRS_OF_SIDES)])
    return OutlineFit(ellipse, float(sigma_px), fit.scatter)
