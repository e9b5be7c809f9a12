"""Edges to a fraction of a pixel: the steepest fall of the grey values along short rays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Ellipse, Positions, compass
from gpialignd.vision.masks.scene import Scene, binned, sample

MIN_BLUR_PX = 1.1
_SAMPLES_PER_BLUR = 1.5
_MAX_RAYS = 1500
_AREA_ABOVE_A_QUARTER = 1.434
"""Of a Gaussian of unit height and sigma."""


def ray_directions(radius_px: float) -> Positions:
    """About one ray for each pixel round a circle."""
    return compass(4 * int(np.clip(2 * np.pi * radius_px, 32, _MAX_RAYS) / 4))


def outer_blur_px(scene: Scene, outline: Ellipse) -> float:
    """The width of the outer edge, as the sigma of a Gaussian blur."""
    step_px = max(0.5, outline.radius / 150)
    radii = np.arange(0.75 * outline.radius, 1.2 * outline.radius, step_px)
    rays = sample(scene.smooth, outline.to_frame(compass(120)[:, None] * radii), scene.beyond)
    each = np.nan_to_num(-np.diff(rays))
    falls = each.sum(axis=0)
    if falls.max() <= 0:
        raise NotFound("the light does not end at its outline")
    # The outline may be on the foot of a slope that is wider than the rays are long.
    on_foot = radii[falls.argmax()] < 0.87 * outline.radius
    together_px = 0.1 * outline.radius if on_foot else step_px * float(_widths(falls))
    # A polygon's edge is sharp on every ray, but not at one radius.
    smoothing_px = max(1.0, 0.02 * outline.radius)
    each = ndimage.gaussian_filter1d(each, smoothing_px / step_px, mode="constant")
    apart_px = step_px * float(np.median(_widths(each[each.max(axis=1) > 0])))
    if apart_px < 1.6 * smoothing_px:
        together_px = min(together_px, 1.3 * np.sqrt(max(apart_px**2 - smoothing_px**2, 0)))
    return max(MIN_BLUR_PX, float(together_px))


def _widths(falls: Image) -> Image:
    """The sigmas of these peaks, in samples. Their feet are left out, as the beam slopes too."""
    shares = falls / falls.max(axis=-1, keepdims=True)
    return np.asarray(np.maximum(shares - 0.25, 0).sum(axis=-1) / _AREA_ABOVE_A_QUARTER)


@dataclass(frozen=True)
class Lighting:
    """The smooth brightness of the beam over a mask: the exponential of a quadratic."""

    outline: Ellipse
    coefficients: Image

    @classmethod
    def of(cls, scene: Scene, outline: Ellipse, cells_per_radius: int = 25) -> "Lighting":
        cells, positions = binned(scene.smooth, max(1, round(outline.radius / cells_per_radius)))
        inside = np.abs(outline.to_mask(positions)) < 0.95 * outline.radius
        open_cells = inside & ndimage.binary_erosion(cells > 0.15)
        if np.count_nonzero(open_cells) < 20:
            raise NotFound("the outline is round, but next to nothing inside it is lit")
        terms = np.column_stack(cls._terms(outline, positions[open_cells]))
        logs = np.log(cells[open_cells])
        kept = np.ones(logs.size, bool)
        for _ in range(3):
            normal = terms[kept].T @ terms[kept] + 1e-3 * np.eye(terms.shape[1])
            coefficients = np.linalg.solve(normal, terms[kept].T @ logs[kept])
            misfit = np.abs(logs - terms @ coefficients)
            kept = misfit <= 4 * np.median(misfit)
        return cls(outline, coefficients)

    @classmethod
    def even(cls, outline: Ellipse, level: float) -> "Lighting":
        return cls(outline, np.array([np.log(level), 0, 0, 0, 0, 0]))

    def at(self, positions: Positions) -> Image:
        terms = self._terms(self.outline, positions)
        exponent = sum(c * term for c, term in zip(self.coefficients, terms, strict=True))
        return np.asarray(np.exp(np.clip(exponent, -3, 3)))

    @staticmethod
    def _terms(outline: Ellipse, positions: Positions) -> list[Image]:
        x = (positions.real - outline.center.real) / outline.radius
        y = (positions.imag - outline.center.imag) / outline.radius
        return [np.ones_like(x), x, y, x * x, x * y, y * y]


@dataclass(frozen=True)
class EdgeProbe:
    """Reads a scene with its lighting divided out, so that a gradient does not drag an edge."""

    scene: Scene
    lighting: Lighting

    def transmission(self, positions: Positions) -> Image:
        return sample(self.scene.image, positions, self.scene.beyond) / self.lighting.at(positions)

    def is_lit(self, positions: Positions, like: Positions) -> NDArray[np.bool_]:
        """Where the light is clear of the noise, and half that of the beam at other places."""
        levels = np.maximum(self.lighting.at(like) / 2, 2 * self.scene.noise)
        return sample(self.scene.smooth, positions) > levels

    def edges(
        self, starts: Positions, toward_dark: Positions, reach_px: float, blur_px: float
    ) -> tuple[Positions, NDArray[np.bool_]]:
        """The edge within ``reach_px`` of each start, and whether a clear one is there."""
        step_px = blur_px / _SAMPLES_PER_BLUR
        margin = int(3 * _SAMPLES_PER_BLUR)
        half = int(np.ceil(reach_px / step_px)) + 1 + margin
        offsets_px = step_px * np.arange(-half, half + 1)
        rays = self.transmission(starts[:, None] + toward_dark[:, None] * offsets_px)
        falls = -ndimage.gaussian_filter1d(rays, _SAMPLES_PER_BLUR, order=1, radius=margin)
        falls = falls[:, margin:-margin]
        peaks = np.nan_to_num(falls[:, 1:-1], nan=-np.inf).argmax(axis=1) + 1
        before, at, after = (falls[np.arange(peaks.size), peaks + k] for k in (-1, 0, 1))
        # A fall of 1 that is as blurred as the filter would peak at about 0.19.
        clear = (at > before) & (at >= after) & (at > 0.04)
        if clear.any():
            clear &= at > 0.5 * np.median(at[clear])
        # A parabola through logarithms is exact for a Gaussian peak, so no sample attracts it.
        rise, drop = (np.log(np.maximum(at, 1e-3) / np.maximum(v, 1e-3)) for v in (before, after))
        between = np.where(clear, 0.5 * (rise - drop) / np.maximum(rise + drop, 1e-12), 0.0)
        return starts + toward_dark * (offsets_px[peaks + margin] + step_px * between), clear

    def circle(
        self, outline: Ellipse, radius_px: float, dark_side: int, reach_px: float, blur_px: float
    ) -> tuple[Positions, float]:
        """Points on a round edge that is dark outside (+1) or inside (-1), and the share seen."""
        directions = ray_directions(radius_px)
        starts = outline.to_frame(radius_px * directions)
        points, clear = self.edges(starts, dark_side * directions, reach_px, blur_px)
        # Beside a gap, the edge is rounded by the corner.
        usable = clear & np.roll(clear, 1) & np.roll(clear, -1)
        return points[usable], float(usable.mean())
