"""A camera that takes a slightly defocused image of the pupil."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.sim.chance import small_turn, vector
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.optics.arrays import (
    Complex,
    Real,
    centered,
    intensity,
    phasor,
    plane,
    shifted,
    window_on,
)
from gpialign_hardware.sim.optics.dirt import blemishes, flawed_beam
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.propagation import defocus, fresnel_transfer, pinhole_transfer
from gpialign_hardware.sim.optics.screens import power_law_screen
from gpialign_hardware.sim.sensors.detector import Detector
from gpialign_hardware.sim.sensors.imaging import Imaging
from gpialign_hardware.sim.sensors.sensor import S, Sensor, illumination

_BLUR_SAMPLES = 0.8
_MOST_STRETCH = 0.015

_BARREL = 0.015
_KEYSTONE = 0.03
_FAR_DEFOCUS = 6
"""Times the usual."""
_PINHOLE_CYCLES_PER_PITCH = 0.35
_BRIGHTENING = 8
_DIMMING = 30
_GHOST_SHARE = 0.06
_GHOST_DISTANCES = (0.06, 0.14)
_SHAKE_RMS = 0.0025
"""Of the pupil, along each axis: half a pixel in 200."""
_SEEING_RMS_UM = 0.06
_KOLMOGOROV = -11 / 3


class CameraDesign(NamedTuple):
    name: str
    shape: tuple[int, int]
    pupil_px: float
    most_decenter_px: tuple[float, float]
    window_px: int
    """The side of the square, round the pupil, in which light is propagated."""
    oversampling: int
    defocus_px2: float
    """Wavelength times distance."""
    wavelength_um: float
    peak_counts: float
    read_noise: float
    harsh_read_noise: float
    most_turn_deg: float = 2.5
    mirrored: bool = False


class PupilCamera(Sensor[S]):
    """A subclass says which masks the light meets."""

    def __init__(
        self, design: CameraDesign, build: Build, mems: Mems, rng: np.random.Generator
    ) -> None:
        self._design, self._mems, flaws = design, mems, build.flaws
        self._imaging = _imaging(design, flaws, rng)
        corner_px, _, _ = window_on(design.shape, self._imaging.center_px, design.window_px)
        samples = design.window_px * design.oversampling
        steps = centered(samples) / design.oversampling + (design.window_px - 1) / 2
        self._points = self._imaging.to_pupil(plane(corner_px.real + steps, corner_px.imag + steps))
        self._step = 1 / (design.pupil_px * design.oversampling)
        self._blur = _BLUR_SAMPLES * self._step

        # The side of focus decides whether a poke is bright or dark.
        self._transfer = self._relay(flaws, side=float(rng.choice([-1, 1])))
        self._counts = design.peak_counts * illumination(rng, 2 * self._points, build.harsh)
        self._counts *= flux(flaws)
        if self._imaging.distorts:
            self._counts *= _pupil_area(self._points) / self._step**2
        read_noise = design.harsh_read_noise if build.harsh else design.read_noise
        self._detector = Detector(rng, design.shape, read_noise)

        self._beam = flawed_beam(flaws, mems, self._points, self._step, design.wavelength_um)
        rows, columns = (centered(size) / design.pupil_px for size in design.shape)
        self._blemishes = blemishes(flaws, design.name, plane(columns, rows))
        self._ghost_share = flaws.size("ghost", design.name) * _GHOST_SHARE
        distance = vector(flaws.stream("ghost", design.name), *_GHOST_DISTANCES)
        self._ghost_px = distance * design.pupil_px
        self._shake_px = flaws.size("shake") * _SHAKE_RMS * design.pupil_px
        self._scintillation = self._scintillate(flaws) if "seeing" in flaws else None
        self._reflected = lru_cache(maxsize=4)(self._reflect)
        self._beam_at = lru_cache(maxsize=1)(self._move_beam)

    def light(self, scene: S, checkpoint: Callable[[], None]) -> Real:
        field = self._through_masks(self._reflected(scene.dm, self._axis(scene)), scene)
        window = self._binned(intensity(defocus(field, self._transfer)) * self._counts)
        image = self._on_frame(window, 0j)
        if self._ghost_share:
            whole_px = complex(np.round(self._ghost_px))
            ghost = self._on_frame(shifted(window, self._ghost_px - whole_px, "edge"), whole_px)
            image += self._ghost_share * np.maximum(ghost, 0)
        return image

    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        if light is not None:
            if self._scintillation is not None:
                # The air has moved on, so each frame sees another part of the pattern.
                top, left = rng.integers(self._design.window_px, size=2)
                rows, columns = light.shape
                light = light * self._scintillation[top : top + rows, left : left + columns]
            if self._shake_px:
                jolt_px = complex(*rng.normal(0, self._shake_px, 2))
                light = np.maximum(shifted(light, jolt_px, "edge"), 0)
            light = light * self._blemishes
        return self._detector.read(light, dose, rng)

    def _axis(self, scene: S) -> complex:
        """The point of the pupil at which the camera looks."""
        return 0j

    @abstractmethod
    def _through_masks(self, field: Complex, scene: S) -> Complex:
        """A new array: ``field``, which has left the DM, at the last pupil."""

    def _reflect(self, command: bytes, axis: complex) -> Complex:
        wavefront_um = self._mems.wavefront_um(command, self._points + axis)
        field = phasor(wavefront_um * (2 * np.pi / self._design.wavelength_um))
        field *= self._beam_at(axis)
        return field

    def _move_beam(self, axis: complex) -> Complex:
        by_px = self._imaging.to_pixels(-axis) - self._imaging.to_pixels(0j)
        # Less one, so that rounding leaves a clean beam exactly clean.
        moved = shifted(self._beam - 1, by_px * self._design.oversampling, "wrap")
        return np.asarray(1 + moved, np.complex64)

    def _relay(self, flaws: Flaws, side: float) -> Complex:
        design, samples = self._design, len(self._points)
        if "spatial_filter" in flaws:
            cycles = _PINHOLE_CYCLES_PER_PITCH * max(self._mems.pupil_pitches)
            return pinhole_transfer(samples, cycles / flaws.size("spatial_filter") * self._step)
        further = flaws.size("far_defocus") * _FAR_DEFOCUS or 1
        return fresnel_transfer(
            samples, side * further * design.defocus_px2 * design.oversampling**2
        )

    def _scintillate(self, flaws: Flaws) -> Real:
        """What the air does to an even beam, tiled so that a frame fits from any starting point."""
        screen = power_law_screen(
            flaws.stream("seeing"), len(self._points), self._step, _KOLMOGOROV
        )
        rms_rad = math.tau * flaws.size("seeing") * _SEEING_RMS_UM / self._design.wavelength_um
        pattern = self._binned(intensity(defocus(phasor(rms_rad * screen), self._transfer)))
        return np.pad(pattern, [(0, size) for size in self._design.shape], "wrap")

    def _binned(self, fine: Real) -> Real:
        n = self._design.oversampling
        if n == 1:
            return fine
        return np.asarray(np.mean([fine[y::n, x::n] for y in range(n) for x in range(n)], axis=0))

    def _on_frame(self, window: Real, whole_px: complex) -> Real:
        center_px = self._imaging.center_px + whole_px
        _, in_frame, in_window = window_on(self._design.shape, center_px, len(window))
        image = np.zeros(self._design.shape, np.float32)
        image[in_frame] = window[in_window]
        return image


def _imaging(design: CameraDesign, flaws: Flaws, rng: np.random.Generator) -> Imaging:
    height, width = design.shape
    middle_px = complex((width - 1) / 2, (height - 1) / 2)
    dx, dy = (rng.uniform(-most, most) for most in design.most_decenter_px)
    keystone = flaws.size("distortion", f"{design.name} keystone") * _KEYSTONE
    return Imaging(
        center_px=middle_px + complex(dx, dy),
        pupil_px=design.pupil_px,
        rotation=small_turn(rng, design.most_turn_deg),
        stretch=vector(rng, 0, _MOST_STRETCH / 2),
        mirrored=design.mirrored,
        lens_axis_px=middle_px,
        barrel=flaws.size("distortion", f"{design.name} barrel") * _BARREL,
        keystone=vector(flaws.stream("distortion", design.name), keystone, keystone),
    )


def flux(flaws: Flaws) -> float:
    return (flaws.size("bright") * _BRIGHTENING or 1) / (flaws.size("dim") * _DIMMING or 1)


def _pupil_area(points: Complex) -> Real:
    """How much of the pupil falls on each sample."""
    down, across = np.gradient(points)
    return np.asarray(np.abs((across.conj() * down).imag))
