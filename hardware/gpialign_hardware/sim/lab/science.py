"""The lab bench's science camera, which sees the star through all the masks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.sim.chance import turn, vector
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.lab.beam import Beam, placed
from gpialign_hardware.sim.lab.parts import WAVELENGTH_UM
from gpialign_hardware.sim.lab.scene import LabScene, Placement
from gpialign_hardware.sim.optics.arrays import Real, along, centered, intensity, phasor, plane
from gpialign_hardware.sim.optics.focal_masks import through_focal_mask
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.propagation import far_field
from gpialign_hardware.sim.optics.screens import power_law_screen
from gpialign_hardware.sim.optics.zernikes import zernike_waves
from gpialign_hardware.sim.sensors.detector import Detector
from gpialign_hardware.sim.sensors.pupil_camera import flux
from gpialign_hardware.sim.sensors.sensor import Sensor, xy

_SIZE = 128
_LOD_PX = (2.6, 3.2)
_SAMPLES, _STEP = 90, 1 / 80
_BLUR = 0.6 * _STEP
_STAR_COUNTS = 1e5
"""The peak that a pupil of unit area and transmission would give."""
_READ_NOISE, _HARSH_READ_NOISE = 8, 32
_FULL_SCALE, _COUNTS_PER_PHOTON = 65535, 1.0

_ABERRATION_UM = 0.015
_SHARE_AFTER_THE_MASK = 0.25
"""Of its variance."""
_AMPLITUDE_RMS = 0.02
_POWER_LAW = -2.5
_JITTER_LOD = 0.03
_SMEARED_WAVELENGTHS = (0.96, 1.0, 1.04)
"""Over the middle one. They have the variance of a 10 % band."""


class ScienceCamera(Sensor[LabScene]):
    """Fields are sampled along the camera's rows and columns, in which the pupil is turned."""

    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        self._mems, self._beam, flaws = mems, Beam(build), build.flaws
        self._lod_px, self._turn_deg = rng.uniform(*_LOD_PX), rng.uniform(-180, 180)
        self._is_mirrored = bool(rng.random() < 0.5)
        self._mask_px = (_SIZE - 1) / 2 * (1 + 1j) + vector(rng, 0, 4)
        steps = centered(_SAMPLES) * _STEP
        points = plane(steps, steps) * np.complex64(turn(-self._turn_deg))
        self._points = -points.conj() if self._is_mirrored else points
        self._defocus = math.sqrt(3) * (8 * intensity(self._points) - 1)
        self._before_um, self._after_um = (
            self._screen(flaws.stream("aberration", where))
            * (("aberration" in flaws) * _ABERRATION_UM * math.sqrt(share))
            for where, share in (
                ("before", 1 - _SHARE_AFTER_THE_MASK),
                ("after", _SHARE_AFTER_THE_MASK),
            )
        )
        in_radii = self._points / self._beam.radius
        self._before_um += WAVELENGTH_UM * zernike_waves(in_radii, build.waves_before_mask)
        self._after_um += WAVELENGTH_UM * zernike_waves(in_radii, build.waves_after_mask)
        ripple = self._screen(flaws.stream("amplitude_errors"))
        self._ripple = 1 + ("amplitude_errors" in flaws) * _AMPLITUDE_RMS * ripple
        self._jitter_lod = ("jitter" in flaws) * _JITTER_LOD
        self._ratios = _SMEARED_WAVELENGTHS if "smear" in flaws else (1.0,)
        self._counts = _STAR_COUNTS * flux(flaws) / len(self._ratios)
        read_noise = _HARSH_READ_NOISE if build.harsh else _READ_NOISE
        self._detector = Detector(rng, (_SIZE, _SIZE), read_noise, _FULL_SCALE, _COUNTS_PER_PHOTON)
        self._amplitudes = lru_cache(maxsize=2)(self._draw)

    def shaken(self, scene: LabScene, rng: np.random.Generator) -> LabScene:
        if not self._jitter_lod:
            return scene
        return replace(
            scene, star_lod=scene.star_lod + complex(*rng.normal(0, self._jitter_lod, 2))
        )

    def light(self, scene: LabScene, checkpoint: Callable[[], None]) -> Real:
        before, after = self._amplitudes(scene.apodizer, scene.stop)
        waves = (self._before_um + self._mems.wavefront_um(scene.dm, self._points)) / WAVELENGTH_UM
        waves += along(self._points, scene.star_lod) + scene.defocus_waves * self._defocus
        image, beam = np.zeros((_SIZE, _SIZE), np.float32), self._beam
        for ratio in self._ratios:
            field = phasor(waves * (math.tau / ratio))
            field *= before
            if scene.has_focal_mask:
                field = through_focal_mask(
                    field, _STEP, beam.focal_mask, beam.focal_mask_turn_deg, ratio
                )
            field *= after * phasor(self._after_um * (math.tau / ratio / WAVELENGTH_UM))
            scale = 1 / (self._lod_px * ratio)
            angles = np.arange(_SIZE) * scale
            image += intensity(far_field(field, _STEP, angles, self._mask_px * scale)) / ratio**2
        return image * self._counts

    def star_image(self, scene: LabScene) -> tuple[Real, float]:
        """The peak is that of the bare star, once it has been tilted on to the nearest pixel."""
        to_pixel = complex(np.round(self._mask_px)) - self._mask_px
        on_pixel = to_pixel / (self._lod_px * turn(self._turn_deg))
        on_pixel = -on_pixel.conjugate() if self._is_mirrored else on_pixel
        bare = self.light(replace(scene, has_focal_mask=False, star_lod=on_pixel), lambda: None)
        return self.light(scene, lambda: None) / bare.max(), self._lod_px

    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        return self._detector.read(light, dose, rng)

    def landmarks(self, scene: LabScene) -> dict[str, Any]:
        star = -scene.star_lod.conjugate() if self._is_mirrored else scene.star_lod
        return {
            "star": xy(self._mask_px + star * turn(self._turn_deg) * self._lod_px),
            "focal_mask": xy(self._mask_px),
            "lod_px": self._lod_px,
            "dm_rotation_deg": self._turn_deg,
            "mirrored": self._is_mirrored,
        }

    def _draw(self, apodizer: Placement, stop: Placement) -> tuple[Real, Real]:
        before = self._beam.amplitude(self._points, _BLUR, apodizer) * self._ripple
        return before, placed(stop, self._points, _BLUR)

    def _screen(self, rng: np.random.Generator) -> Real:
        """Of unit rms over the pupil. Its tilt and focus are the pointing's and the stage's."""
        screen, inside = power_law_screen(rng, _SAMPLES, _STEP, _POWER_LAW), abs(self._points) < 0.5
        modes = np.array(
            [np.ones_like(screen), self._points.real, self._points.imag, self._defocus]
        )
        screen -= np.tensordot(np.linalg.lstsq(modes[:, inside].T, screen[inside])[0], modes, 1)
        return np.asarray(screen / screen[inside].std(), np.float32)
