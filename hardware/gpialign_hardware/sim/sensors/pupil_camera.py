"""The pupil viewer and the HOWFS: slightly defocused images of the pupil."""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import small_turn, turn, vector
from gpialign_hardware.sim.optics import masks
from gpialign_hardware.sim.optics.arrays import (
    Complex,
    Real,
    centered,
    intensity,
    phasor,
    plane,
    window_on,
)
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.propagation import defocus, fresnel_transfer, occult
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.detector import Detector
from gpialign_hardware.sim.sensors.sensor import Sensor, illumination, xy

_WAVELENGTH_UM = gpi.MODES["H"].wavelength_um
_BLUR_SAMPLES = 0.8
_MOST_STRETCH = 0.015


class CameraDesign(NamedTuple):
    shape: tuple[int, int]
    pupil_px: float
    most_decenter_px: tuple[float, float]
    window_px: int
    """The side of the square, round the pupil, in which light is propagated."""
    oversampling: int
    defocus_px2: float
    """Wavelength times distance."""
    peak_counts: float
    read_noise: float
    harsh_read_noise: float
    after_lyot: bool


PUPIL_VIEWER = CameraDesign((240, 320), 232, (8, 1.5), 256, 1, 8.5, 2000, 40, 160, after_lyot=True)
HOWFS = CameraDesign((64, 64), 40, (2, 2), 54, 3, 1.5, 1200, 20, 80, after_lyot=False)


class PupilCamera(Sensor):
    def __init__(
        self, design: CameraDesign, mems: Mems, rng: np.random.Generator, harsh: bool
    ) -> None:
        self._design, self._mems = design, mems
        height, width = design.shape
        dx, dy = (rng.uniform(-most, most) for most in design.most_decenter_px)
        self._center_px = complex((width - 1) / 2 + dx, (height - 1) / 2 + dy)
        self._rotation = small_turn(rng, 2.5)
        self._stretch = vector(rng, 0, _MOST_STRETCH / 2)

        corner_px, self._in_frame, self._in_window = window_on(
            design.shape, self._center_px, design.window_px
        )
        samples = design.window_px * design.oversampling
        steps = centered(samples) / design.oversampling + (design.window_px - 1) / 2
        self._points = self._to_pupil(plane(corner_px.real + steps, corner_px.imag + steps))
        self._step = 1 / (design.pupil_px * design.oversampling)

        # The side of focus decides whether a poke is bright or dark.
        side = float(rng.choice([-1, 1]))
        self._transfer = fresnel_transfer(
            samples, side * design.defocus_px2 * design.oversampling**2
        )
        self._counts = design.peak_counts * illumination(rng, 2 * self._points, harsh)
        read_noise = design.harsh_read_noise if harsh else design.read_noise
        self._detector = Detector(rng, design.shape, read_noise)
        self._lyot_stop = lru_cache(maxsize=3)(self._draw_lyot_stop)

    def light(self, scene: Scene, checkpoint: Callable[[], None]) -> Real:
        points = self._points + self._axis(scene)
        phase_rad = self._mems.wavefront_um(scene.dm, points) * (2 * np.pi / _WAVELENGTH_UM)
        field = phasor(phase_rad)
        field *= masks.beam(points, scene, _BLUR_SAMPLES * self._step)
        if self._design.after_lyot:
            if scene.source != "flood":
                star_mas = scene.star_mas * self._rotation
                field = occult(field, self._step, scene.fpm, star_mas, _WAVELENGTH_UM)
            # Rounded, so that arithmetic noise does not defeat the cache.
            offset = complex(np.round(scene.lyot_offset - scene.camera_offset, 9))
            field *= self._lyot_stop(scene.lyot, offset)
        fine = intensity(defocus(field, self._transfer)) * self._counts
        n = self._design.oversampling
        window = np.mean([fine[y::n, x::n] for y in range(n) for x in range(n)], axis=0)
        image = np.zeros(self._design.shape, np.float32)
        image[self._in_frame] = window[self._in_window]
        return image

    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        return self._detector.read(light, dose, rng)

    def landmarks(self, scene: Scene) -> dict[str, Any]:
        offsets = {
            "mems": 0j,
            "apodizer": scene.apodizer_offset,
            "telescope": scene.telescope_offset,
        }
        angles = {"mems_rotation_deg": self._seen_rotation_deg(0, (0, 90))}
        if self._design.after_lyot and scene.lyot in gpi.LYOT_STOPS:
            offsets["lyot"] = scene.lyot_offset
            rotation_deg = gpi.LYOT_STOPS[scene.lyot].rotation_deg
            angles["lyot_rotation_deg"] = self._seen_rotation_deg(rotation_deg, gpi.VANE_ANGLES_DEG)
        return angles | {
            name: xy(self._center_px + self._magnify(offset - self._axis(scene)))
            for name, offset in offsets.items()
        }

    def _axis(self, scene: Scene) -> complex:
        """The point of the pupil at which the camera looks."""
        return scene.camera_offset if self._design.after_lyot else 0j

    def _magnify(self, offset: complex) -> complex:
        stretched = offset + self._stretch * offset.conjugate()
        return stretched * self._rotation * self._design.pupil_px

    def _to_pupil(self, pixels: Complex) -> Complex:
        stretched = (pixels - self._center_px) / (self._rotation * self._design.pupil_px)
        points = (stretched - self._stretch * stretched.conj()) / (1 - abs(self._stretch) ** 2)
        return np.asarray(points, np.complex64)

    def _seen_rotation_deg(self, rotation_deg: float, lines_deg: tuple[float, ...]) -> float:
        turns = [self._magnify(turn(line + rotation_deg)) / turn(line) for line in lines_deg]
        return math.degrees(sum(map(cmath.phase, turns)) / len(turns))

    def _draw_lyot_stop(self, name: str, offset: complex) -> Real:
        return masks.lyot_stop(self._points - offset, name, _BLUR_SAMPLES * self._step)
