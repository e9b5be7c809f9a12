"""GPI's two pupil cameras: the HOWFS after the apodizer, and the viewer after the Lyot stop."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.optics import masks
from gpialign_hardware.sim.optics.arrays import Complex, Real
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.optics.propagation import occult
from gpialign_hardware.sim.scene import GpiScene
from gpialign_hardware.sim.sensors.pupil_camera import CameraDesign, PupilCamera
from gpialign_hardware.sim.sensors.sensor import xy

_WAVELENGTH_UM = gpi.MODES["H"].wavelength_um
_HOWFS = CameraDesign("howfs", (64, 64), 40, (2, 2), 54, 3, 1.5, _WAVELENGTH_UM, 1200, 20, 80)
_PUPIL_VIEWER = CameraDesign(
    "pupil_viewer", (240, 320), 232, (8, 1.5), 256, 1, 8.5, _WAVELENGTH_UM, 2000, 40, 160
)


class _GpiCamera(PupilCamera[GpiScene]):
    def landmarks(self, scene: GpiScene) -> dict[str, Any]:
        return {
            "mems_rotation_deg": self._imaging.seen_rotation_deg(0, (0, 90)),
            "mems": self._pixel(0j, scene),
            "apodizer": self._pixel(scene.apodizer_offset, scene),
            "telescope": self._pixel(scene.telescope_offset, scene),
        }

    def _through_masks(self, field: Complex, scene: GpiScene) -> Complex:
        amplitude = masks.beam(self._points + self._axis(scene), scene, self._blur)
        return np.asarray(field * amplitude, np.complex64)

    def _pixel(self, offset: complex, scene: GpiScene) -> tuple[float, float]:
        return xy(self._imaging.to_pixels(offset - self._axis(scene)))


class Howfs(_GpiCamera):
    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        super().__init__(_HOWFS, build, mems, rng)


class PupilViewer(_GpiCamera):
    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        super().__init__(_PUPIL_VIEWER, build, mems, rng)
        self._lyot_stop = lru_cache(maxsize=3)(self._draw_lyot_stop)

    def landmarks(self, scene: GpiScene) -> dict[str, Any]:
        marks = super().landmarks(scene)
        if scene.lyot in gpi.LYOT_STOPS:
            marks["lyot"] = self._pixel(scene.lyot_offset, scene)
            marks["lyot_rotation_deg"] = self._imaging.seen_rotation_deg(
                gpi.LYOT_STOPS[scene.lyot].rotation_deg, gpi.VANE_ANGLES_DEG
            )
        return marks

    def _axis(self, scene: GpiScene) -> complex:
        return scene.camera_offset

    def _through_masks(self, field: Complex, scene: GpiScene) -> Complex:
        field = super()._through_masks(field, scene)
        if scene.source != "flood":
            star_mas = scene.star_mas * self._imaging.rotation
            field = occult(field, self._step, scene.fpm, star_mas, _WAVELENGTH_UM)
        # Rounded, so that arithmetic noise does not defeat the cache.
        offset = complex(np.round(scene.lyot_offset - scene.camera_offset, 9))
        field *= self._lyot_stop(scene.lyot, offset)
        return field

    def _draw_lyot_stop(self, name: str, offset: complex) -> Real:
        return masks.lyot_stop(self._points - offset, name, self._blur)
