"""The lab bench's pupil camera, which is mounted any way up."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.lab.beam import Beam, placed
from gpialign_hardware.sim.lab.parts import WAVELENGTH_UM
from gpialign_hardware.sim.lab.scene import LabScene, Placement
from gpialign_hardware.sim.optics.arrays import Complex, Real, along, phasor
from gpialign_hardware.sim.optics.focal_masks import through_focal_mask
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.sensors.pupil_camera import CameraDesign, PupilCamera
from gpialign_hardware.sim.sensors.sensor import xy


class Viewer(PupilCamera[LabScene]):
    def __init__(self, build: Build, mems: Mems, rng: np.random.Generator) -> None:
        design = CameraDesign(
            name="viewer",
            shape=(240, 320),
            pupil_px=rng.uniform(192, 206),
            most_decenter_px=(20, 4),
            window_px=256,
            oversampling=1,
            defocus_px2=rng.uniform(10, 16),
            wavelength_um=WAVELENGTH_UM,
            peak_counts=1600,
            read_noise=40,
            harsh_read_noise=160,
            most_turn_deg=180,
            mirrored=rng.random() < 0.5,
        )
        self._light_beam = Beam(build)
        super().__init__(design, build, mems, rng)
        self._amplitudes = lru_cache(maxsize=2)(self._draw)

    def landmarks(self, scene: LabScene) -> dict[str, Any]:
        imaging, axis = self._imaging, self._axis(scene)
        marks = {
            "dm": xy(imaging.to_pixels(-axis)),
            "dm_rotation_deg": imaging.seen_rotation_deg(0, (0, 90)),
            "mirrored": imaging.mirrored,
            "pupil_px": imaging.pupil_px,
        }
        for name, placement in (("apodizer", scene.apodizer), ("stop", scene.stop)):
            marks[name] = xy(imaging.to_pixels(placement.offset - axis))
            marks[f"{name}_rotation_deg"] = imaging.seen_rotation_deg(
                placement.rotation_deg, (0, 90)
            )
        return marks

    def _axis(self, scene: LabScene) -> complex:
        return scene.camera_offset

    def _through_masks(self, field: Complex, scene: LabScene) -> Complex:
        before, after = self._amplitudes(scene.apodizer, scene.stop, self._axis(scene))
        field = np.asarray(field * before, np.complex64)
        if scene.has_focal_mask:
            beam = self._light_beam
            field *= phasor(2 * np.pi * along(self._points, scene.star_lod))
            field = through_focal_mask(field, self._step, beam.focal_mask, beam.focal_mask_turn_deg)
        return np.asarray(field * after, np.complex64)

    def _draw(self, apodizer: Placement, stop: Placement, axis: complex) -> tuple[Real, Real]:
        points = self._points + axis
        before = self._light_beam.amplitude(points, self._blur, apodizer)
        return before, placed(stop, points, self._blur)
