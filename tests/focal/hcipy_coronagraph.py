"""A driver for HCIPy's own coronagraphs. It shares nothing with the project's simulator.

Here a stage moves the mask, and the star stays where it is on the camera.
"""

import time
from functools import lru_cache

import hcipy
import numpy as np

from gpialignd.devices.interfaces import (
    Axis,
    Backend,
    Camera,
    DeformableMirror,
    Frame,
    Selector,
    Settings,
)

ACTUATORS, PUPIL_ACTUATORS, WAVELENGTH_UM = 28, 25.4, 0.7
_SAMPLES, _PEAK_COUNTS_PER_S, FULL_SCALE = 64, 2e7, 16383


def star_offset(start_lod, stage_x, stage_y):
    return complex(*start_lod) - (1.7 + 0.4j) * stage_x - (0.5 - 1.5j) * stage_y


def defocus_waves(start_waves, lens):
    return start_waves + 0.2 * lens


class BenchOptions(Settings):
    mask: str
    start_lod: tuple[float, float]
    start_waves: float = 0.0
    obscuration: float = 0.0


class PartOptions(Settings):
    part: str = ""


class _Science(Camera):
    def expose(self, exposure_s):
        started_s, bench = time.monotonic(), self.backend
        light = bench.image(bench.surface_um.tobytes(), *bench.state.values())
        counts = bench.noise.poisson(light * _PEAK_COUNTS_PER_S * exposure_s)
        counts = counts + bench.noise.normal(100, 3, counts.shape)
        return Frame(counts.clip(0, FULL_SCALE).astype(np.uint16), started_s)


class _Mirror(DeformableMirror):
    def write(self, surface_um):
        self.backend.surface_um = surface_um.copy()

    def read(self):
        return self.backend.surface_um


class _Stage(Axis):
    Options = PartOptions

    def position(self):
        return self.backend.state[self.options.part]

    def move(self, target):
        self.backend.state[self.options.part] = target


class _Slide(Selector):
    Options = PartOptions

    def positions(self):
        return ("in", "out")

    def selected(self):
        return self.backend.state[self.options.part]

    def select(self, position):
        self.backend.state[self.options.part] = position


class HcipyBench(Backend):
    Options = BenchOptions
    drivers = (_Science, _Mirror, _Stage, _Slide)

    def __init__(self, options):
        super().__init__(options)
        self.state = {"x": 0.0, "y": 0.0, "lens": 0.0, "mask": "in", "shutter": "in"}
        self.surface_um, self.noise = np.zeros((ACTUATORS, ACTUATORS)), np.random.default_rng(0)
        self._grid = grid = hcipy.make_pupil_grid(_SAMPLES, 1.05)
        self._pupil, self._stop = (
            hcipy.evaluate_supersampled(hcipy.make_obstructed_circular_aperture(*sizes), grid, 4)
            for sizes in ((1, options.obscuration), (0.9, 1.3 * options.obscuration))
        )
        modes = hcipy.make_zernike_basis(40, 1, grid, starting_mode=5, radial_cutoff=False)
        self._polish, ripple = (
            it / it[self._pupil > 0.5].std()
            for it in map(modes.linear_combination, self.noise.normal(size=(2, 40)))
        )
        self._pupil = self._pupil * (1 + 0.02 * ripple)
        self._defocus = hcipy.zernike_noll(4, 1, grid, radial_cutoff=False)
        self._influences = hcipy.make_gaussian_influence_functions(
            grid, ACTUATORS, 1 / PUPIL_ACTUATORS, crosstalk=0.25
        )
        self._coronagraph = _coronagraph(options.mask, grid)
        self._lens = hcipy.FraunhoferPropagator(grid, hcipy.make_focal_grid(2.3, 17))
        self._peak = self._lens(hcipy.Wavefront(self._pupil * self._stop)).intensity.max()
        self.image = lru_cache(maxsize=128)(self._image)

    def _image(self, surface_um, stage_x, stage_y, lens, mask, shutter):
        offset, grid = star_offset(self.options.start_lod, stage_x, stage_y), self._grid
        path_um = 2 * self._influences.linear_combination(np.frombuffer(surface_um))
        waves = (path_um + 0.015 * self._polish) / WAVELENGTH_UM
        waves += defocus_waves(self.options.start_waves, lens) * self._defocus
        tilt = np.exp(2j * np.pi * (offset.real * grid.x + offset.imag * grid.y))
        light = hcipy.Wavefront(self._pupil * np.exp(2j * np.pi * waves) * tilt)
        light = self._coronagraph(light) if mask == "in" else light
        light.electric_field *= self._stop / tilt
        return np.array(self._lens(light).intensity.shaped) / self._peak * (shutter == "out")


def _coronagraph(mask, grid):
    if mask == "vortex":
        return hcipy.VortexCoronagraph(grid, charge=2, q=64)
    if mask == "four-quadrant":
        return hcipy.FQPMCoronagraph(grid)
    spot = hcipy.make_circular_aperture(7.0)
    return hcipy.LyotCoronagraph(
        grid, 1 - hcipy.evaluate_supersampled(spot, hcipy.make_focal_grid(8, 4), 4)
    )
