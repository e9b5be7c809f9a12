"""A coronagraph bench computed by HCIPy. It shares nothing with the project's simulator.

Positions are complex numbers, x + iy, in pupil diameters from the DM's pupil centre.
"""

from dataclasses import dataclass

import hcipy
import numpy as np
from scipy import ndimage

_FIELD_DIAMETERS = 1.2


@dataclass(frozen=True)
class Design:
    diameter_m: float
    wavelength_m: float
    defocus_m: float
    samples: int
    actuators: int
    pupil_center: complex
    pupil_actuators: float
    dead: tuple
    ring: tuple
    """The radius of the apodizer's peak, and its widths inside and outside."""
    stop: tuple
    """The Lyot stop's diameter, that of its obscuration, and the width of its vanes."""
    vanes: tuple
    """Each vane's start and direction in degrees."""
    frame: tuple
    pupil_px: float
    camera_turn_deg: float
    mirrored: bool
    full_scale: int


DESIGNS = {
    "gpi": Design(
        diameter_m=9.825e-3,
        wavelength_m=1.55e-6,
        defocus_m=0.012,
        samples=320,
        actuators=64,
        pupil_center=35.5 + 32.5j,
        pupil_actuators=43.2,
        dead=((53, 41), (24, 49), (47, 15), (27, 27), (40, 27), (40, 28)),
        ring=(0.24, 0.12, 0.17),
        stop=(0.974, 0.283, 0.041),
        vanes=((0.028, 43.1), (-0.028, 136.9), (-0.028, 223.1), (0.028, 316.9)),
        frame=(240, 320),
        pupil_px=232,
        camera_turn_deg=1.3,
        mirrored=False,
        full_scale=4095,
    ),
    "other": Design(
        diameter_m=8.7e-3,
        wavelength_m=0.85e-6,
        defocus_m=0.025,
        samples=384,
        actuators=32,
        pupil_center=15.2 + 15.9j,
        pupil_actuators=29,
        dead=((9, 22),),
        ring=(0.28, 0.15, 0.14),
        stop=(0.92, 0.36, 0.025),
        vanes=((0, 45), (0, 165), (0, 285)),
        frame=(512, 512),
        pupil_px=370,
        camera_turn_deg=30,
        mirrored=True,
        full_scale=65535,
    ),
}


def _power_law(frequencies):
    radii = frequencies.as_("polar").r
    return hcipy.Field(np.where(radii > 0, radii, np.inf) ** -2.5, frequencies)


class Corrector:
    """Two axes with backlash, turned, skewed and scaled as the configuration does not know."""

    def __init__(self, chance, diameters_per_unit, backlash):
        turns = chance.uniform(0, 360) + np.array([0, chance.choice([-1, 1]) * 83])
        gains = diameters_per_unit * chance.uniform(0.7, 1.3, 2)
        self._responses = gains * np.exp(1j * np.radians(turns))
        self._start = chance.uniform(0.012, 0.025) * np.exp(2j * np.pi * chance.random())
        self._play = backlash * chance.uniform(0.6, 1, 2) / 2
        self._loads = np.zeros(2)

    def drive(self, axis, position):
        play = self._play[axis]
        self._loads[axis] = np.clip(self._loads[axis], position - play, position + play)

    @property
    def offset(self):
        return self._start + self._responses @ self._loads


class Bench:
    """Source, DM, apodizer, steering mirror, Lyot stop, and a defocused pupil camera."""

    def __init__(self, design, seed):
        self._design = design
        self._chance = chance = np.random.default_rng(seed)
        self.stage = Corrector(chance, 0.085, backlash=0.012)
        self.steering = Corrector(chance, 0.012, backlash=0.04)
        self.command_um = np.zeros((design.actuators,) * 2)
        self._grid = grid = hcipy.make_pupil_grid(
            design.samples, _FIELD_DIAMETERS * design.diameter_m
        )
        self._positions = (grid.x + 1j * grid.y) / design.diameter_m
        self._beam = self._make_beam()
        self._stop = self._make_stop(turn_deg=chance.uniform(-1.5, 1.5))
        self._defocus = hcipy.FresnelPropagator(grid, design.defocus_m, 1, zero_padding=1)
        self._gains = chance.normal(1, 0.05, self.command_um.shape)
        self._stuck_um = np.zeros_like(self.command_um)
        for x, y in design.dead:
            self._gains[y, x], self._stuck_um[y, x] = 0, chance.uniform(-0.15, 0.15)
        self._camera = _Camera(design, chance)
        self._images = {}

    def residuals_percent(self, from_the_beam):
        """From the DM's nominal centre, or from the beam's, which is a little off that."""
        center = self.beam_center * from_the_beam
        offsets = {"apodizer": self.stage.offset - center, "lyot": self.steering.offset + center}
        return {name: 100 * abs(offset) for name, offset in offsets.items()}

    def expose(self, exposure_s, lit, apodizer_in, stop_in):
        if not lit:
            return self._camera.read(0)
        offsets = self.stage.offset, self.steering.offset
        state = (apodizer_in, stop_in, *offsets, self.command_um.tobytes())
        if state not in self._images:
            self._images[state] = self._camera.sample(self._propagate(apodizer_in, stop_in))
        return self._camera.read(self._images[state] * exposure_s / 0.02)

    def _propagate(self, apodizer_in, stop_in):
        design = self._design
        light = hcipy.Wavefront(self._beam.copy(), design.wavelength_m)
        light.electric_field *= np.exp(2j * light.wavenumber * self._dm_surface_m())
        if apodizer_in:
            peak, inner, outer = design.ring
            from_peak = np.abs(self._positions - self.stage.offset) - peak
            light.electric_field *= np.exp(
                -((from_peak / np.where(from_peak < 0, inner, outer)) ** 2) / 2
            )
        shift_m = self.steering.offset * design.diameter_m
        steer = hcipy.FourierShift(self._grid, np.array([shift_m.real, shift_m.imag]))
        light.electric_field = steer.forward(light.electric_field)
        if stop_in:
            light.electric_field *= self._stop
        return self._defocus(light).intensity.shaped

    def _dm_surface_m(self):
        design = self._design
        across = self._grid.separated_coords[0] / design.diameter_m * design.pupil_actuators
        along_x, along_y = (
            0.2 ** ((across[:, None] + center - np.arange(design.actuators)) ** 2)
            for center in (design.pupil_center.real, design.pupil_center.imag)
        )
        strokes_um = self.command_um * self._gains + self._stuck_um
        return 1e-6 * (along_y @ strokes_um @ along_x.T).ravel()

    def _make_beam(self):
        """Lit unevenly, off centre, aberrated and dusty."""
        design, chance, grid = self._design, self._chance, self._grid
        diameter_m = design.diameter_m
        center = chance.normal(0, 0.002, 2)
        self.beam_center = complex(*center)
        edge = hcipy.make_circular_aperture(diameter_m, center * diameter_m)
        beam = hcipy.evaluate_supersampled(edge, grid, 3).astype(complex)
        brightest = 0.2 * np.exp(2j * np.pi * chance.random())
        beam *= np.exp(-0.35 * np.abs(self._positions - brightest) ** 2)
        for speck in chance.uniform(-0.45, 0.45, (8, 2)) @ [1, 1j]:
            beam *= 1 - 0.4 * np.exp(-((np.abs(self._positions - speck) / 0.006) ** 2))
        polish = hcipy.SpectralNoiseFactoryFFT(_power_law, grid).make_random(chance)()
        surface_m = 80e-9 * polish / np.ptp(polish[np.abs(self._positions) < 0.5])
        return beam * np.exp(4j * np.pi * surface_m / design.wavelength_m)

    def _make_stop(self, turn_deg):
        design = self._design
        outer_m, inner_m, vane_m = np.array(design.stop) * design.diameter_m
        parts = [hcipy.make_obstructed_circular_aperture(outer_m, inner_m / outer_m)]
        for start, direction_deg in design.vanes:
            ends = start + np.array([0, np.exp(1j * np.radians(direction_deg))])
            ends *= design.diameter_m * np.exp(1j * np.radians(turn_deg))
            parts.append(hcipy.make_spider(*([end.real, end.imag] for end in ends), vane_m))
        return hcipy.evaluate_supersampled(
            lambda grid: hcipy.Field(np.prod([part(grid) for part in parts], axis=0), grid),
            self._grid,
            4,
        )


class _Camera:
    """Stretched, with a rippled flat field, hot pixels, row noise, and drifting gain and bias."""

    def __init__(self, design, chance):
        self._design, self._chance = design, chance
        rows, columns = np.indices(design.frame) - (np.array(design.frame)[:, None, None] - 1) / 2
        on_chip = columns * 1.01 + 1j * rows + complex(*chance.uniform(-2, 2, 2))
        seen = on_chip / design.pupil_px * np.exp(-1j * np.radians(design.camera_turn_deg))
        seen = (-seen.conj() if design.mirrored else seen) * design.samples / _FIELD_DIAMETERS
        self._samples = np.array([seen.imag, seen.real]) + (design.samples - 1) / 2
        ripple = ndimage.gaussian_filter(chance.normal(size=design.frame), design.pupil_px / 30)
        self._flat = chance.normal(1, 0.02, design.frame) + 0.01 * ripple / ripple.std()
        self._flat[chance.random(design.frame) < 0.001] = 0
        self._hot = (chance.random(design.frame) < 0.002) * chance.random(design.frame)

    def sample(self, intensity):
        blurred = ndimage.gaussian_filter(np.asarray(intensity), 0.6)
        return ndimage.map_coordinates(blurred, self._samples, order=1) * self._flat

    def read(self, light):
        """``light`` of 1 is 4000 electrons, and fills half the range."""
        chance, (rows, _) = self._chance, self._design.frame
        electrons = 4000 * (light * chance.normal(1, 0.01) + self._hot)
        electrons += np.sqrt(electrons + 40**2) * chance.standard_normal(electrons.shape)
        electrons += chance.normal(400, 15) + chance.normal(0, 10, (rows, 1))
        full_scale = self._design.full_scale
        return np.clip(electrons / 8000 * full_scale, 0, full_scale).astype(np.uint16)
