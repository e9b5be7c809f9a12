"""Where each actuator of the deformable mirror falls on a pupil camera."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from gpialignd.errors import NoPattern
from gpialignd.vision.cleaning import Image, matching
from gpialignd.vision.dm_map.fit import MapFit, MapFitter
from gpialignd.vision.dm_map.ghost import Ghost, GhostSearch, ghost_beyond_edges
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.search import likely_warps
from gpialignd.vision.dm_map.signal import Signal, signal_of
from gpialignd.vision.measurement import LineShape, Measurement, Point, Shape, as_point
from gpialignd.vision.registration.fit import Solution
from gpialignd.vision.registration.light import light_in
from gpialignd.vision.registration.warp import Linear

__all__ = ["DmMap", "Ghost", "Lattice", "find_dm_map"]

_CELLS_PER_POKE = 2.5
_FEWEST_CELLS = 80
_MOST_TRIES = 10
_EVEN_WINS = 2.2
"""The even part has 1.7 times the noise of the odd, so it must be rougher by more than that."""
_EVEN_NOISE = 1.7
_MOST_TEXTURE = 0.012
"""Pokes that leave more in the mean of push and pull would pull a mask's fit."""
_TRUSTED_RADII = 1.1


@dataclass(frozen=True)
class DmMap(Measurement):
    """``center`` is the pupil's centre on the DM, as the camera sees it."""

    pitch_px: Point
    """From one actuator to the next at the centre, along the DM's x and along its y."""
    rotation_deg: float
    """The direction of the DM's x axis, reversed if ``mirrored``."""
    rotation_sigma_deg: float
    mirrored: bool
    distortion_px: float
    """The furthest that the pupil's rim lies from where a linear map would put it."""
    ghost: Ghost | None
    faintest_ghost: float
    """One that is a smaller fraction of the light would not have been seen."""
    _lattice: Lattice = field(repr=False, compare=False)
    _fit: MapFit = field(repr=False, compare=False)
    _ghosts: GhostSearch | None = field(repr=False, compare=False)
    _is_odd: bool = field(repr=False, compare=False)
    _light: Image = field(repr=False, compare=False)

    @property
    def to_frame(self) -> Linear:
        """From actuators to pixels, at the centre."""
        return self._fit.solution.warp.to_frame_at(complex(*self.center))

    @property
    def light(self) -> Image:
        """The pupil without its pokes, less its dark. It shook exactly as the pokes did."""
        return self._light

    def pixel_of(self, actuator: Point) -> Point:
        return as_point(self._fit.solution.warp.pixel_of(complex(*actuator)))

    def straightened(self, image: Image) -> Image:
        """An image with no floor, as it would be with no ghost and no distortion."""
        unknown = np.isnan(image)
        image = np.nan_to_num(image)
        image = self.ghost.removed_from(image) if self.ghost else image
        y, x = np.indices(image.shape, np.float32)
        pixels = sources = x + 1j * y
        for _ in range(2):
            sources = pixels - _bend(self._fit, complex(*self.center), sources)
        at = [sources.imag, sources.real]
        image = ndimage.map_coordinates(image, at, order=3, mode="nearest")
        if unknown.any():
            image[ndimage.map_coordinates(unknown, at, order=0)] = np.nan
        return image

    def as_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"ghost": self.ghost and vars(self.ghost)}

    def overlay(self) -> list[Shape]:
        """The DM's x axis, and half of its y axis."""
        ends = complex(*self._lattice.center) + self._lattice.diameter * np.array([0.5, 0.25j])
        axes = [
            LineShape(shape="line", start=self.center, end=self.pixel_of(as_point(end)))
            for end in ends
        ]
        return [*axes, *super().overlay()]


def find_dm_map(
    pushed: ArrayLike,
    pulled: ArrayLike,
    unpoked: ArrayLike,
    lattice: Lattice,
    dark: ArrayLike | None = None,
    *,
    unmasked: DmMap | None = None,
) -> DmMap:
    """Map the DM on to the camera: shift, turn, two scales, mirror image and distortion.

    Args:
        pushed: The pupil image with ``lattice.heights``, times some stroke, on the DM.
        pulled: The same with the opposite stroke.
        unpoked: The same with none. A camera in focus sees a push and a pull alike, and needs it.
        lattice: The pattern, made from the mirror's shape and the pupil's centre and diameter.
        dark: A dark frame, subtracted from all three.
        unmasked: The map that was made with the mask out, and so from every poke. Only the shift
            since then is measured.

    Returns:
        The map, and any ghost that the frames show.

    Raises:
        NotFound: The frames have no light, or do not show the pattern.
        BadInput: The frames differ in shape.
    """
    flat = light_in(unpoked, dark)
    raw = [
        light_in(matching(flat.image, frame, f"{role} frame"), dark).image / flat.peak
        for role, frame in (("pushed", pushed), ("pulled", pulled))
    ] + [flat.image / flat.peak]
    ghosts = unmasked._ghosts if unmasked else ghost_beyond_edges(raw[2])
    plus, minus, bare = map(ghosts.ghost.removed_from, raw) if ghosts and ghosts.ghost else raw
    mean, cell_px = (plus + minus) / 2, _cell_px(bare, lattice)
    odd, even = signal_of((plus - minus) / 2, mean, cell_px), signal_of(mean - bare, bare, cell_px)
    is_odd = unmasked._is_odd if unmasked else even.roughness < _EVEN_WINS * odd.roughness
    signal = odd if is_odd else even
    fitter = MapFitter(signal, lattice)
    tries = map(fitter.recognise, islice(_starts(signal, lattice, unmasked), _MOST_TRIES))
    if (rough := next(filter(None, tries), None)) is None:
        raise NoPattern("the pushed and pulled frames do not show the DM's pattern")
    # Few pokes, or ones that interfere, are too like their neighbours to show a ghost.
    seek_ghost = not ghosts and is_odd and not lattice.is_small
    fit = fitter.refine(rough, seek_ghost, unmasked._fit.solution.warp if unmasked else None)
    is_smooth = is_odd and even.roughness < _MOST_TEXTURE + _EVEN_NOISE * odd.noise
    light = ((raw[0] + raw[1]) / 2 if is_smooth else raw[2]) * flat.peak
    return _result(fit, signal, lattice, is_odd, light, ghosts or fit.ghosts, unmasked)


def _cell_px(light: Image, lattice: Lattice) -> int:
    width_px = np.sqrt(np.count_nonzero(light > 0.2) * 4 / np.pi)
    cells = max(_CELLS_PER_POKE * lattice.diameter / lattice.poke_width, _FEWEST_CELLS)
    return max(1, int(width_px / cells))


def _starts(signal: Signal, lattice: Lattice, unmasked: DmMap | None) -> Iterator[list[Solution]]:
    if unmasked:
        yield [Solution(unmasked._fit.solution.warp, unmasked._fit.solution.amplitudes)]
    for warps in likely_warps(signal, lattice, [unmasked.to_frame] if unmasked else []):
        if warps:
            yield [Solution(warp) for warp in warps]


def _bend(fit: MapFit, center: complex, pixels: Any) -> Any:
    """How far a linear map would put these pixels' actuators from them. It fades beyond the rim."""
    warp = fit.solution.warp
    offsets = pixels - np.complex64(center)
    offsets /= np.maximum(np.abs(offsets) / np.float32(_TRUSTED_RADII * warp.radius_px), 1)
    sources = warp(offsets + np.complex64(center)) - np.complex64(warp(np.array(center)))
    return warp.to_frame_at(center)(sources) - offsets


def _result(
    fit: MapFit,
    signal: Signal,
    lattice: Lattice,
    is_odd: bool,
    light: Image,
    ghosts: GhostSearch | None,
    unmasked: DmMap | None,
) -> DmMap:
    warp = fit.solution.warp
    center = warp.pixel_of(complex(*lattice.center))
    to_frame = warp.to_frame_at(center)
    x_axis, mirrored = to_frame(1 + 0j), bool(to_frame.is_mirrored)
    # A mask is compared with the map where it has its slopes, so the error there is what counts.
    slopes = np.sum(np.square(np.gradient(signal.light)), axis=0).ravel() * signal.lit.ravel()
    terms = warp.terms(signal.positions.ravel())
    variance = fit.covariance.of_place(terms @ slopes / slopes.sum())
    whole = unmasked._fit.covariance if unmasked else fit.covariance
    if unmasked:  # Its distortion carries the shift from the pokes to those slopes.
        power = signal.light.ravel() ** 2
        variance += whole.of_place(terms @ (slopes / slopes.sum() - power / power.sum()))
    levers = (signal.positions.ravel() - center) / x_axis
    turn = terms @ (-1j * slopes * levers.real) / (slopes @ levers.real**2)
    rim = center + warp.radius_px * np.exp(1j * np.arange(32) * np.pi / 16)
    return DmMap(
        center=as_point(center),
        sigma_px=float(np.sqrt(variance)) * to_frame.mean_scale,
        pitch_px=(float(abs(x_axis)), float(abs(to_frame(1j)))),
        rotation_deg=float(np.angle(-x_axis if mirrored else x_axis, deg=True)),
        rotation_sigma_deg=float(np.degrees(np.sqrt(whole.along(turn)))),
        mirrored=mirrored,
        distortion_px=float(np.abs(_bend(fit, center, rim)).max()),
        ghost=ghosts and ghosts.ghost,
        faintest_ghost=ghosts.faintest if ghosts else 1.0,
        _lattice=lattice,
        _fit=fit,
        _ghosts=ghosts,
        _is_odd=is_odd,
        _light=light,
    )
