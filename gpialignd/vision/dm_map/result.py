"""The map as a measurement, and what it can do to an image."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map.fit import MapFit
from gpialignd.vision.dm_map.ghost import Ghost
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.signal import Signal
from gpialignd.vision.masks.ellipse import Positions, compass
from gpialignd.vision.measurement import LineShape, Measurement, Point, Shape, as_point
from gpialignd.vision.registration.warp import Linear, Warp

_GRID_POINTS = 80
_TRUSTED_RADII = 1.1


@dataclass(frozen=True)
class Basis:
    """What a map rests on, which a later one can use again."""

    lattice: Lattice
    fit: MapFit
    is_odd: bool
    """A pull looks like the opposite of a push, and not like a push."""
    is_smooth: bool
    """So nearly that their mean can stand for the unpoked frame."""


@dataclass(frozen=True)
class DmMap(Measurement):
    """``center`` is the pupil's centre on the DM, as the camera sees it.

    ``sigma_px`` is the map's where the light has its edges, which is where a mask is held to it.
    """

    pitch_px: Point
    """From one actuator to the next at the centre, along the DM's x and along its y."""
    rotation_deg: float
    """The direction of the DM's x axis, reversed if ``mirrored``."""
    rotation_sigma_deg: float
    mirrored: bool
    distortion_px: float
    """The furthest that the light's rim lies from where a linear map would put it."""
    ghost: Ghost | None
    faintest_ghost: float
    """One that is a smaller fraction of the light would not have been seen."""
    stray_px: float
    """How far stray light on one side, which is no clear ghost, may drag a graded mask's centre."""
    light: Image = field(repr=False, compare=False)
    """The pupil without its pokes, in counts above the dark. Where it can be, it is the mean of
    the push and the pull, which shook exactly as their difference did."""
    basis: Basis = field(repr=False, compare=False)

    @property
    def to_frame(self) -> Linear:
        """From actuators to pixels, at the centre."""
        return self.basis.fit.warp.to_frame_at(complex(*self.center))

    def pixel_of(self, actuator: Point) -> Point:
        return as_point(self.basis.fit.warp.pixel_of(complex(*actuator)))

    def bent(self, pixels: Positions) -> Positions:
        """Where these pixels of a straightened image lie in the frame."""
        sources = pixels
        for _ in range(3):
            sources = pixels - _bend(self.basis.fit.warp, complex(*self.center), sources)
        return sources

    def straightened(self, image: Image) -> Image:
        """An image that is nil where it is dark, as it would be with no ghost and no distortion."""
        unknown, image = np.isnan(image), np.nan_to_num(image)
        image = self.ghost.removed_from(image) if self.ghost else image
        # The distortion is smooth, so it is worked out on a coarse grid.
        step = max(image.shape) // _GRID_POINTS + 1
        y, x = step * np.indices([side // step + 2 for side in image.shape], np.float32)
        sources = self.bent(np.asarray(x + 1j * y))
        down, across = (_interpolation(side, step) for side in image.shape)
        at = [down @ part @ across.T for part in (sources.imag, sources.real)]
        image = ndimage.map_coordinates(image, at, order=3, mode="nearest")
        if unknown.any():
            image[ndimage.map_coordinates(unknown, at, order=0)] = np.nan
        return image

    def as_dict(self) -> dict[str, Any]:
        plain = {key: value for key, value in vars(self).items() if key not in ("light", "basis")}
        return plain | {"ghost": vars(self.ghost) if self.ghost else None}

    def overlay(self) -> list[Shape]:
        """The DM's x axis out to the light's rim, and its y axis half as far."""
        axes, radius_px = [], self.basis.fit.warp.radius_px
        for way in (1 + 0j, 0.5j):
            end = complex(*self.center) + radius_px * abs(way) * np.exp(
                1j * np.angle(self.to_frame(way))
            )
            axes.append(LineShape(shape="line", start=self.center, end=as_point(end)))
        return [*axes, *super().overlay()]


def measured(basis: Basis, signal: Signal, light: Image, unmasked: DmMap | None) -> DmMap:
    fit, warp = basis.fit, basis.fit.warp
    center = warp.pixel_of(complex(*basis.lattice.center))
    to_frame = warp.to_frame_at(center)
    x_axis, mirrored = to_frame(1 + 0j), bool(to_frame.is_mirrored)
    # A mask is compared with the map where it has its slopes, so the error there is what counts.
    slopes = np.sum(np.square(np.gradient(signal.light)), axis=0).ravel() * signal.lit.ravel()
    slopes, terms = slopes / slopes.sum(), warp.terms(signal.positions.ravel())
    variance = fit.covariance.of_place(terms @ slopes)
    whole = unmasked.basis.fit.covariance if unmasked else fit.covariance
    if unmasked:  # Its distortion carries the shift from the pokes to those slopes.
        power = signal.light.ravel() ** 2
        variance += whole.of_place(terms @ (slopes - power / power.sum()))
    levers = ((signal.positions.ravel() - center) / x_axis).real
    turn = terms @ (-1j * slopes * levers) / (slopes @ levers**2)
    return DmMap(
        center=as_point(center),
        sigma_px=float(np.sqrt(variance)) * to_frame.mean_scale,
        pitch_px=(float(abs(x_axis)), float(abs(to_frame(1j)))),
        rotation_deg=float(np.angle(-x_axis if mirrored else x_axis, deg=True)),
        rotation_sigma_deg=float(np.degrees(np.sqrt(whole.along(turn)))),
        mirrored=mirrored,
        distortion_px=float(
            np.abs(_bend(warp, center, center + warp.radius_px * compass(32))).max()
        ),
        ghost=fit.ghosts.ghost,
        faintest_ghost=fit.ghosts.faintest,
        stray_px=fit.ghosts.suspect_px,
        light=light,
        basis=basis,
    )


def _interpolation(length: int, step: int) -> Image:
    """The matrix from every ``step``th value to all of them, along straight lines."""
    gaps = np.arange(length)[:, None] / step - np.arange(length // step + 2)
    return np.asarray(np.maximum(1 - np.abs(gaps), 0))


def _bend(warp: Warp, center: complex, pixels: Positions) -> Positions:
    """From these pixels to where a linear map would put their actuators. It stops at the rim."""
    offsets = pixels - np.complex64(center)
    offsets /= np.maximum(np.abs(offsets) / np.float32(_TRUSTED_RADII * warp.radius_px), 1)
    sources = warp(offsets + np.complex64(center)) - np.complex64(warp(np.array(center)))
    return np.asarray(warp.to_frame_at(center)(sources) - offsets)
