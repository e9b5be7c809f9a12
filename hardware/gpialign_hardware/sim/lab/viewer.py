"""The lab bench's pupil camera, which is mounted any way up."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpialign_hardware.sim.chance import turn
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.lab.masks import MASKS
from gpialign_hardware.sim.lab.parts import WAVELENGTH_UM
from gpialign_hardware.sim.lab.scene import LabScene, Placement
from gpialign_hardware.sim.optics.arrays import Complex, Real
from gpialign_hardware.sim.optics.masks import edge
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.sensors.pupil_camera import CameraDesign, PupilCamera
from gpialign_hardware.sim.sensors.sensor import xy

_BEAM_RADII = (0.5, 0.54)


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
        self._beam_radius = rng.uniform(*_BEAM_RADII)
        super().__init__(design, build, mems, rng)
        self._amplitude = lru_cache(maxsize=2)(self._draw)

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
        in_the_beam = tuple(each for each in (scene.apodizer, scene.stop) if each.is_in)
        return np.asarray(field * self._amplitude(in_the_beam, self._axis(scene)), np.complex64)

    def _draw(self, placements: tuple[Placement, ...], axis: complex) -> Real:
        points = self._points + axis
        amplitude = edge(self._beam_radius - np.abs(points), self._blur)
        for mask, offset, rotation_deg, _ in placements:
            on_mask = (points - offset) * np.complex64(turn(-rotation_deg))
            amplitude *= MASKS[mask].draw(on_mask, self._blur)
        return amplitude
