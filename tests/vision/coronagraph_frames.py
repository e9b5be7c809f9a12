"""A small Lyot coronagraph, propagated by matrix Fourier transforms, for testing spot finders."""

import numpy as np

SAMPLES = 128
AXIS = (np.arange(SAMPLES) - (SAMPLES - 1) / 2) / SAMPLES
X, Y = np.meshgrid(AXIS, AXIS)
RHO = 2 * np.hypot(X, Y)
APODIZER = np.exp(-(((RHO - 0.55) / 0.32) ** 2)) * (RHO < 1) * (RHO > 0.167)
STOP = (RHO < 0.97) & (RHO > 0.28)
GRID_CYCLES = 20.15


def transform(field, frequencies_x, frequencies_y):
    along_x, along_y = (
        np.exp(-2j * np.pi * np.outer(each, AXIS)) for each in (frequencies_x, frequencies_y)
    )
    return along_y @ field @ along_x.T


def screen(rng, slope):
    """A random surface of unit rms whose power falls as frequency to the ``-slope``."""
    cycles = np.fft.fftfreq(SAMPLES, 1 / SAMPLES)
    amplitude = (np.hypot(*np.meshgrid(cycles, cycles)) ** 2 + 9) ** (-slope / 4)
    surface = np.fft.ifft2(np.fft.fft2(rng.normal(size=X.shape)) * amplitude).real
    for tilt in (X, Y):  # a tilt would be a move of the star
        surface -= (
            tilt * (surface * tilt * APODIZER * STOP).sum() / (tilt**2 * APODIZER * STOP).sum()
        )
    return (surface - surface.mean()) / surface.std()


class Coronagraph:
    """One draw of static aberrations, star position and grid angle."""

    def __init__(
        self, seed, *, wavefront_nm=15, spots=1.7e-4, waffle=0.0, vanes=0.0, size=201, noise=0.01
    ):
        self.rng = rng = np.random.default_rng(seed)
        self.size, self.noise = size, noise
        self.center = (size - 1) / 2 + rng.uniform(-6, 6, 2)
        self.angle = rng.uniform(0, np.pi / 2)
        turned = (X + 1j * Y) * np.exp(-1j * self.angle)

        def ripples(cycles):
            return sum(np.cos(2 * np.pi * cycles * axis) for axis in (turned.real, turned.imag))

        grid = 1 + 2 * np.sqrt(spots) * ripples(GRID_CYCLES)
        self.amplitude = APODIZER * grid * (1 + 5e-4 * wavefront_nm * screen(rng, 2.5))
        self.surface_um = 1e-3 * wavefront_nm * screen(rng, 2.8)
        self.surface_um += 1.65 / np.pi * np.sqrt(waffle) * ripples(30.5)
        for axis in (turned.real, turned.imag):
            self.amplitude *= 1 - vanes * np.exp(-((axis * SAMPLES) ** 2))

    def radius_px(self, wavelength_um=1.65):
        return GRID_CYCLES * 1.875 * wavelength_um

    def spots(self, wavelength_um=1.65):
        angles = self.angle + np.arange(4) * np.pi / 2
        arms = np.column_stack([np.cos(angles), np.sin(angles)])
        return self.center + self.radius_px(wavelength_um) * arms

    def light(self, wavelength_um=1.65):
        """The noiseless image, in which a spot of GPI's usual strength peaks near 1."""
        field = self.amplitude * np.exp(2j * np.pi * self.surface_um / wavelength_um)
        mask = np.arange(-2.75, 2.8, 0.25)
        blocked = transform(field, mask, mask) * (np.hypot(*np.meshgrid(mask, mask)) < 2.8)
        back = np.exp(2j * np.pi * np.outer(AXIS, mask)) * 0.25 / SAMPLES
        field = (field - back @ blocked @ back.T) * STOP
        along_x, along_y = (np.arange(self.size) - self.center[:, None]) / (1.875 * wavelength_um)
        image = abs(transform(field, along_x, along_y)) ** 2
        return image / (1.7e-4 * (APODIZER * STOP).sum() ** 2)

    def expose(self, light):
        return light + self.noise * np.sqrt(1 + 10 * light) * self.rng.normal(size=light.shape)

    def frame(self, wavelength_um=1.65):
        return self.expose(self.light(wavelength_um))

    def cube(self, wavelengths_um):
        return np.array([self.frame(each) for each in wavelengths_um])
