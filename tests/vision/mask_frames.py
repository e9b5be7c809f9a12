"""Analytic masks, and a camera that images them with the usual faults."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

# Masks are functions of w = x + iy, in pupil radii, and of the size of a pixel in those units.
GPI_H_AMPLITUDE = [-20.71859, 59.79024, -48.43884, -2.17087, 12.29794, -0.63866, -0.01268]
GPI_PUPIL_RADIUS_MM = 9.825 / 2
GPI_VANES = ((0.056j, 43.1), (0.056j, 136.9), (-0.056j, 223.1), (-0.056j, 316.9))
GPI_STOPS_MM = {  # outer radius, inner radius, vane width, tab radius, tabs
    "080m12_03": (4.786, 1.388, 0.304, 0.378, 4),
    "080m12_04": (4.786, 1.388, 0.404, 0.428, 4),
    "080_04": (4.786, 1.388, 0.404, 0.428, 3),
    "080m12_06": (4.786, 1.388, 0.604, 0.528, 4),
    "080m12_04_c": (4.786, 1.388, 0.604, 0.378, 5),
    "080m12_07": (4.686, 1.488, 0.604, 0.528, 4),
    "080m12_10": (4.377, 1.772, 1.004, 0.728, 4),
}
GPI_TABS_MM = (3.977 + 1.932j, -2.614 + 3.75j, 2.614 - 3.977j, -1.932 - 1.25j, 1.023 - 1.136j)


def inside(distance, pixel):
    return np.clip(0.5 + distance / pixel, 0, 1)


def bar(w, pixel, start, angle_deg, width, length=9.0):
    local = (w - start) * np.exp(-1j * np.radians(angle_deg))
    across = inside(width / 2 - local.imag, pixel) - inside(-width / 2 - local.imag, pixel)
    return across * ((local.real > 0) & (local.real < length))


def fan(count, first_deg=0.0):
    return tuple((0j, first_deg + 360 * k / count) for k in range(count))


def stop(vanes=(), width=0.06, outer=1.0, inner=0.3):
    def mask(w, pixel):
        clear = inside(outer - abs(w), pixel) * inside(abs(w) - inner, pixel)
        for start, angle_deg in vanes:
            clear = clear * (1 - bar(w, pixel, start, angle_deg, width))
        return clear

    return mask


def gpi_stop(name="080m12_04"):
    outer, inner, width, tab = np.array(GPI_STOPS_MM[name][:4]) / GPI_PUPIL_RADIUS_MM

    def mask(w, pixel):
        clear = stop(GPI_VANES, width, outer, inner)(w, pixel)
        for number, place_mm in enumerate(GPI_TABS_MM[: GPI_STOPS_MM[name][4]]):
            place = place_mm / GPI_PUPIL_RADIUS_MM
            clear = clear * inside(abs(w - place) - tab, pixel)
            if number < 3:
                clear *= 1 - bar(w, pixel, place, np.angle(place, deg=True), 2 * tab)
            if number == 3:
                clear *= 1 - bar(w, pixel, place, 313.1, 2 * tab, 0.13)
        return clear

    return mask


def gpi_apodizer(w, pixel):
    amplitude = np.polyval(GPI_H_AMPLITUDE, np.clip(abs(w), 0.144, 1))
    return amplitude**2 * stop(inner=0.144)(w, pixel)


def ring_apodizer(peak_radius, width, inner=0.15):
    return lambda w, pixel: (
        np.exp(-0.5 * ((abs(w) - peak_radius) / width) ** 2) * stop(inner=inner)(w, pixel)
    )


def telescope(w, pixel):
    return stop(GPI_VANES, 0.0026, inner=0.167)(w, pixel)


def hexagon(w, pixel):
    reach = np.max([(w * np.exp(1j * np.pi * k / 3)).real for k in range(6)], axis=0)
    return inside(0.87 - reach, pixel) * inside(abs(w) - 0.2, pixel)


def segments(rings=2, gap=0.02):
    """Hexagons round an empty middle one."""
    pitch, steps = 1 / (rings + 0.5), range(-rings, rings + 1)
    places = [a + b * 1j ** (2 / 3) for a in steps for b in steps if abs(a + b) <= rings]

    def mask(w, pixel):
        across = [(w * 1j ** (side * 2 / 3)).real for side in range(3)]
        reach = np.full(w.shape, np.inf)
        for place in filter(None, places):
            own = [abs(across[k] - (pitch * place * 1j ** (k * 2 / 3)).real) for k in range(3)]
            reach = np.minimum(reach, np.max(own, axis=0))
        return inside((pitch - gap) / 2 - reach, pixel)

    return mask


def bumped(mask, place, radius):
    return lambda w, pixel: mask(w, pixel) * inside(abs(w - place) - radius, pixel)


def gaussian_beam(width):
    return lambda w, pixel: np.exp(-0.5 * (abs(w) / width) ** 2)


def pokes(w, pixel):
    spots = ((-0.5, 0.5), (0.4, 0.3 + 0.4j), (-0.6, -0.4 - 0.3j), (0.4, -0.7j))
    return 1 + sum(height * gaussian_beam(0.025)(w - place, pixel) for height, place in spots)


def fringes(rng, depth=0.1, periods=(0.15, 0.6), sets=2):
    """Periods are in pupil diameters."""
    waves = np.pi / np.exp(rng.uniform(*np.log(periods), sets)) * 1j ** rng.uniform(0, 4, sets)
    phases = rng.uniform(0, 2 * np.pi, sets)
    return lambda w, pixel: np.prod(1 + depth * np.cos((w[..., None] * waves).real + phases), -1)


def dust(rng, grains=12):
    places = np.sqrt(rng.random(grains)) * 1j ** rng.uniform(0, 4, grains)
    sizes, depths = rng.uniform(0.015, 0.05, grains), rng.uniform(0.15, 0.6, grains)

    def light(w, pixel):
        level = np.ones(w.shape)
        for place, size, depth in zip(places, sizes, depths, strict=True):
            near = abs(w - place) < 5 * size
            squared = (abs(w[near] - place) / size) ** 2
            level[near] *= 1 - depth * np.cos(squared) * np.exp(-squared / 4)
        return level

    return light


def print_through(rng, depth=0.15):
    turn = np.pi * rng.uniform(20, 50) * 1j ** rng.random()
    return lambda w, pixel: 1 + depth / 2 * (np.cos((w * turn).real) + np.cos((w * turn).imag))


def fibre(rng):
    """An off-centre Gaussian beam that falls to a fifth to a half at the pupil's radius."""
    width, offset = rng.uniform(0.56, 0.85), rng.uniform(0, 0.3) * 1j ** rng.uniform(0, 4)
    return lambda w, pixel: gaussian_beam(width)(w - offset, pixel)


def with_ghost(mask, offset, strength=0.06):
    return lambda w, pixel: mask(w, pixel) + strength * mask(w - offset, pixel)


def shaped_pupil(w, pixel):
    return stop()(w, pixel) * np.clip(0.5 + np.cos(22 * w.imag + 4 * w.real**2) / 22 / pixel, 0, 1)


def concentric_rings(w, pixel):
    return stop()(w, pixel) * np.clip(0.5 + (np.cos(30 * abs(w)) + 0.3) / 30 / pixel, 0, 1)


def behind(mask, other, offset=0j):
    """``mask``, lit through ``other``, which is off-centre by ``offset``."""
    return lambda w, pixel: mask(w, pixel) * other(w - offset, pixel)


@dataclass(frozen=True)
class Camera:
    shape: tuple[int, int] = (240, 320)
    center: tuple[float, float] = (161.3, 118.6)
    radius_px: float = 112.0
    turn_deg: float = 0.0
    mirrored: bool = False
    stretch: complex = 0.004 + 0.003j
    fresnel_px: float = 0.0
    blur_px: float = 0.7
    gradient: complex = 0.04 - 0.03j
    """Change of brightness per pupil radius, along x and y."""
    noise: float = 0.02
    ripple: float = 0.005
    ripple_px: float = 20.0
    exposures: int = 1

    def light(self, mask):
        rows, columns = np.indices(self.shape)
        offsets = (columns + 1j * rows - complex(*self.center)) / self.radius_px
        w = (offsets - self.stretch * offsets.conj()) * np.exp(-1j * np.radians(self.turn_deg))
        light = mask(w.conj() if self.mirrored else w, 1 / self.radius_px)
        if self.fresnel_px:
            frequencies = np.hypot(*np.meshgrid(*map(fft.fftfreq, self.shape), indexing="ij"))
            transfer = np.exp(-1j * np.pi * (self.fresnel_px * frequencies) ** 2)
            light = abs(fft.ifft2(fft.fft2(light**0.5) * transfer)) ** 2
        light = light * (1 + (offsets * np.conj(self.gradient)).real)
        return ndimage.gaussian_filter(light, self.blur_px)

    def expose(self, light, seed=0):
        """A frame and its dark, in counts."""
        rng = np.random.default_rng(seed)
        field = fft.rfft2(rng.normal(size=self.shape))
        ripple = fft.irfft2(
            ndimage.fourier_gaussian(field, self.ripple_px, self.shape[1]), self.shape
        )
        gain = 1 + self.ripple * ripple / ripple.std() + rng.normal(0, 0.01, self.shape)
        gain[rng.random(self.shape) < 0.002] = 0
        dark = 400 + rng.normal(0, 20, self.shape) + 2000 * (rng.random(self.shape) < 0.002)
        noise = rng.normal(size=self.shape) + 0.2 * rng.normal(size=(self.shape[0], 1))
        frame = dark + 30 + 2000 * (light * gain + self.noise * noise / self.exposures**0.5)
        return frame, dark

    def shoot(self, mask, seed=0):
        return self.expose(self.light(mask), seed)

    def error_px(self, measurement):
        return float(np.hypot(*np.subtract(measurement.center, self.center)))


HOWFS = Camera(shape=(64, 64), center=(30.4, 32.7), radius_px=20, blur_px=0.4, noise=0.01)
