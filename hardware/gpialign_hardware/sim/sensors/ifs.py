"""The integral field spectrograph: dark-subtracted cubes of the coronagraphic image."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import turn, vector
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.optics import masks
from gpialign_hardware.sim.optics.aberrations import (
    amplitude_errors,
    dark_hole_um,
    static_wavefront_um,
)
from gpialign_hardware.sim.optics.arrays import Real, centered, intensity, phasor, plane, window_on
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.propagation import far_field, occult
from gpialign_hardware.sim.scene import GpiScene
from gpialign_hardware.sim.sensors.sensor import Sensor, illumination, noisy, xy

_SIZE = 281
_FIELD_PX = 192
_ROTATION = turn(gpi.LENSLET_ROTATION_DEG)
_PUPIL_SAMPLES = 180
_STEP = 1 / 160
_BLUR = 0.7 * _STEP
_HOLE_PATCH_PX = 128

_STAR_COUNTS = 6e7
"""The peak that a pupil of unit area and transmission would give."""
_HARSH_DIMMING = 5
"""Of the star and its spots. The speckles stay as bright."""
_FLOOD_COUNTS = 1000
_FULL_WELL = 60000
_READ_NOISE = 8.5
_COUNTS_PER_PHOTON = 0.5
_FLAT_ERROR = 0.02
_HOT_FRACTION = 0.0015
_HOT_COUNTS = 3000
_DEAD_FRACTION = 0.001


class Ifs(Sensor[GpiScene]):
    """Light is held as ``[slice, lenslet]``, for the lenslets inside the field alone."""

    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        slices, harsh = build.ifs_slices, build.harsh
        self._slices, self._mems = slices, mems
        self._axis_px = (_SIZE - 1) / 2 * (1 + 1j) + vector(rng, 0, 6)
        pixels = plane(centered(_SIZE), centered(_SIZE))
        on_array = pixels / np.complex64(_ROTATION * _FIELD_PX / 2)
        self._in_field = np.maximum(np.abs(on_array.real), np.abs(on_array.imag)) < 1
        self._flood = _FLOOD_COUNTS * illumination(rng, on_array, harsh)
        self._star_counts = _STAR_COUNTS / _HARSH_DIMMING if harsh else _STAR_COUNTS
        steps = centered(_PUPIL_SAMPLES) * _STEP
        self._points = plane(steps, steps) / np.complex64(_ROTATION)
        self._static_um = static_wavefront_um(
            rng, self._points, _STEP, _HARSH_DIMMING**0.5 if harsh else 1
        )
        self._ripple = amplitude_errors(build.flaws, _PUPIL_SAMPLES, _STEP)
        if "dark_hole" in build.flaws:
            self._static_um += dark_hole_um(build.flaws, self._ripple, self._static_um, _STEP)
        # A lenslet has one throughput, but each of its slices has its own detector pixels.
        lenslets = rng.normal(1, _FLAT_ERROR, self._in_field.sum())
        self._flat = np.empty((slices, len(lenslets)), np.float32)
        for flat in self._flat:
            flat[:] = rng.normal(lenslets, _FLAT_ERROR / 2)
        lots = rng.random(self._flat.shape, np.float32)
        self._flat[lots < _DEAD_FRACTION] = 0
        self._hot = lots > 1 - _HOT_FRACTION

    def wavelengths_um(self, scene: GpiScene) -> tuple[float, ...]:
        first, last = gpi.MODES[scene.band].band_um
        return tuple(first + (k + 0.5) * (last - first) / self._slices for k in range(self._slices))

    def light(self, scene: GpiScene, checkpoint: Callable[[], None]) -> Real:
        images = self._flood_images if scene.source == "flood" else self._star_images
        light = np.empty_like(self._flat)
        for index, image in enumerate(images(scene)):
            light[index] = image[self._in_field] * self._flat[index]
            checkpoint()
        return light

    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        cube = np.full((self._slices, _SIZE, _SIZE), np.nan, np.float32)
        for index, hot in enumerate(self._hot):
            signal = np.zeros(hot.shape, np.float32) if light is None else light[index] * dose
            signal[hot] += _HOT_COUNTS
            counts = noisy(signal, _READ_NOISE, _COUNTS_PER_PHOTON, rng)
            cube[index][self._in_field] = np.minimum(counts, _FULL_WELL)
        return cube

    def landmarks(self, scene: GpiScene) -> dict[str, Any]:
        return {
            "star": xy(self._to_pixels(scene.hole_mas + scene.star_mas)),
            "hole": xy(self._to_pixels(scene.hole_mas)),
        }

    def star_image(self, scene: GpiScene) -> tuple[Real, float]:
        """In the middle slice. The bare star is put on a lenslet, to show its whole peak."""
        on_lenslet = (
            (complex(np.round(self._axis_px)) - self._axis_px) * gpi.LENSLET_MAS / _ROTATION
        )
        bare = replace(scene, fpm="SCIENCE", hole_mas=on_lenslet, star_mas=0j)
        image, peak = (list(self._star_images(it))[self._slices // 2] for it in (scene, bare))
        wavelength_um = self.wavelengths_um(scene)[self._slices // 2]
        return image / peak.max(), gpi.lambda_over_d_mas(wavelength_um) / gpi.LENSLET_MAS

    def _to_pixels(self, angle_mas: complex) -> complex:
        return self._axis_px + angle_mas * _ROTATION / gpi.LENSLET_MAS

    def _star_images(self, scene: GpiScene) -> Iterator[Real]:
        stop = masks.lyot_stop(self._points - scene.lyot_offset, scene.lyot, _BLUR)
        amplitude = masks.beam(self._points, scene, _BLUR) * (1 + self._ripple)
        if scene.apodizer in gpi.APODIZERS:
            on_apodizer = self._points - scene.apodizer_offset
            amplitude *= masks.satellite_grid(on_apodizer, gpi.APODIZERS[scene.apodizer])
        wavefront_um = self._static_um + self._mems.wavefront_um(scene.dm, self._points)
        star_px = self._to_pixels(scene.hole_mas + scene.star_mas)
        for wavelength_um in self.wavelengths_um(scene):
            field = phasor(wavefront_um * (2 * np.pi / wavelength_um))
            field *= amplitude
            field = occult(field, _STEP, scene.fpm, scene.star_mas * _ROTATION, wavelength_um)
            field *= stop
            scale = gpi.LENSLET_MAS / gpi.lambda_over_d_mas(wavelength_um)
            image = far_field(field, _STEP, np.arange(_SIZE) * scale, star_px * scale)
            yield intensity(image) * self._star_counts

    def _flood_images(self, scene: GpiScene) -> Iterator[Real]:
        stop = masks.lyot_stop(self._points, scene.lyot, _BLUR).astype(np.complex64)
        hole_px = self._to_pixels(scene.hole_mas)
        corner_px, in_frame, in_patch = window_on((_SIZE, _SIZE), hole_px, _HOLE_PATCH_PX)
        radius_px = gpi.HOLE_DIAMETERS_MAS.get(scene.fpm, 0) / 2 / gpi.LENSLET_MAS
        hole = _disc_spectrum(hole_px - corner_px, radius_px)
        offsets_px = fft.fftfreq(_HOLE_PATCH_PX, 1 / _HOLE_PATCH_PX)
        for wavelength_um in self.wavelengths_um(scene):
            # The light is incoherent, and after the hole only the Lyot stop diffracts it.
            scale = gpi.LENSLET_MAS / gpi.lambda_over_d_mas(wavelength_um)
            psf = intensity(far_field(stop, _STEP, offsets_px * scale, 0))
            image = self._flood.copy()
            shadow = fft.irfft2(hole * fft.rfft2(psf / psf.sum()))
            image[in_frame] *= np.maximum(1 - shadow[in_patch], 0)
            yield image


def _disc_spectrum(center_px: complex, radius_px: float) -> NDArray[np.complex128]:
    fx, fy = fft.rfftfreq(_HOLE_PATCH_PX), fft.fftfreq(_HOLE_PATCH_PX)[:, None]
    frequency = np.maximum(np.hypot(fx, fy), 1e-9)
    disc = radius_px * special.j1(2 * np.pi * radius_px * frequency) / frequency
    return np.asarray(disc * np.exp(-2j * np.pi * (fx * center_px.real + fy * center_px.imag)))
