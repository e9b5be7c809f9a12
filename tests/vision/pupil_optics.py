"""A small coherent model of a DM, a mask and a pupil camera that is not the simulator's.

Places in the pupil are complex, in pupil diameters from its centre.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from gpialignd.vision.dm_map import Lattice


def _inside(depth, edge):
    return np.clip(0.5 + depth / edge, 0, 1)


def _annulus(p, edge, inner=0.14, outer=0.46):
    return _inside(np.minimum(outer - abs(p), abs(p) - inner), edge)


def _strut(p, edge, angle_deg, width, start=0j):
    along = (p - start) * np.exp(-1j * np.radians(angle_deg))
    shadow = _inside(width / 2 - along.imag, edge) - _inside(-width / 2 - along.imag, edge)
    return 1 - shadow * (along.real > 0)


def _struts(p, edge, angles_deg, width):
    return _annulus(p, edge) * np.prod([_strut(p, edge, each, width) for each in angles_deg], 0)


MASKS = {
    "circle": lambda p, edge: _inside(0.48 - abs(p), edge),
    "annulus": _annulus,
    "cross": lambda p, edge: _struts(p, edge, (45, 135, 225, 315), 0.04),
    "wide cross": lambda p, edge: _struts(p, edge, (45, 135, 225, 315), 0.08),
    "thin vanes": lambda p, edge: _struts(p, edge, (0, 110, 250), 0.005),
    "six struts": lambda p, edge: _struts(p, edge, (20, 75, 105, 160, 235, 305), 0.03),
    "bump": lambda p, edge: (
        _struts(p, edge, (45, 135, 225, 315), 0.04) * _inside(abs(p - 0.24 - 0.17j) - 0.05, edge)
    ),
    "ring": lambda p, edge: (
        np.exp(-(((abs(p) - 0.27) / 0.12) ** 2)) * _annulus(p, edge, 0.06, 0.49)
    ),
    "bell": lambda p, edge: np.exp(-((abs(p) / 0.27) ** 2)) * _inside(0.49 - abs(p), edge),
    "bars": lambda p, edge: (
        _annulus(p, edge) * _inside(np.cos(50 * p.real * (1 + p.imag**2)) + 0.3, 50 * edge)
    ),
}
GRADED = ("ring", "bell")


def design(mask, samples=300):
    steps = (np.arange(samples) - (samples - 1) / 2) / samples * 1.05
    return MASKS[mask](steps + 1j * steps[:, None], 1.05 / samples)


@dataclass(frozen=True)
class Optics:
    mask: str = "cross"
    offset: complex = 0.01 - 0.015j
    turn_deg: float = 1.5
    """Of the mask from the DM."""
    seed: int = 0
    shape: tuple[int, int] = (150, 170)
    pupil_px: float = 130
    actuators: int = 26
    camera_deg: float = 20
    mirrored: bool = False
    slant_deg: float = 0
    barrel: float = 0
    keystone: complex = 0j
    defocus: float = 0.3
    """Wavelength times distance, in square pitches. With none, there is a spatial filter."""
    poke_rad: float = 1.0
    fringes: float = 0
    beam_slope: float = 0
    ghost: float = 0
    ghost_shift: complex = 0.08 + 0.06j
    ghost_blur_px: float = 0
    beam: float = 1.06
    dead: tuple = ()
    shake_px: float = 0
    noise: float = 0.01

    @cached_property
    def lattice(self):
        middle = (self.actuators - 1) / 2
        center, shape = (middle + 0.3, middle - 0.2), (self.actuators,) * 2
        return Lattice(shape, center, self.actuators - 2, pupil_px=self.pupil_px)

    @cached_property
    def center_px(self):
        return complex(self.shape[1], self.shape[0]) / 2 + complex(*self._rng.uniform(-3, 3, 2))

    def to_camera(self, p):
        """With no distortion."""
        turned = (-np.conj(p) if self.mirrored else p) * np.exp(1j * np.radians(self.camera_deg))
        return self.center_px + self.pupil_px * turned

    def frame(self, stroke=0, masked=True):
        field = self._beam * np.exp(1j * stroke * self.poke_rad * self._surface)
        if masked:
            field = field * self._mask
        image = np.abs(fft.ifft2(fft.fft2(field.astype(np.complex64)) * self._transfer)) ** 2
        ghost_px = 2 * self.pupil_px * self.ghost_shift
        if self.ghost:
            copy = ndimage.shift(image, (ghost_px.imag, ghost_px.real), order=1)
            image += self.ghost * ndimage.gaussian_filter(copy, 2 * self.ghost_blur_px)
        if self.shake_px:
            image = ndimage.shift(image, self._rng.normal(0, 2 * self.shake_px, 2), order=1)
        image = image.reshape(self.shape[0], 2, -1, 2).mean(axis=(1, 3)) * self._flat
        counts = image * self._rng.uniform(0.97, 1.03) + self._rng.uniform(0.18, 0.22)
        counts += self._rng.normal(0, self.noise, self.shape)
        counts.ravel()[self._rng.integers(0, counts.size, counts.size // 500)] += 1
        return 2000 * counts

    def poked(self):
        """Pushed, pulled and unpoked."""
        return self.frame(1), self.frame(-1), self.frame(0)

    @cached_property
    def _rng(self):
        return np.random.default_rng(self.seed)

    @cached_property
    def _flat(self):
        return self._rng.normal(1, 0.01, self.shape)

    @cached_property
    def _points(self):
        y, x = np.indices((2 * self.shape[0], 2 * self.shape[1])) / 2 - 0.25
        z = (x + 1j * y - self.center_px) / self.pupil_px
        z = z * (1 + 4 * self.barrel * abs(z) ** 2) / (1 + 2 * (z * np.conj(self.keystone)).real)
        z *= np.exp(-1j * np.radians(self.camera_deg))
        return -z.conj() if self.mirrored else z

    @cached_property
    def _mask(self):
        on_mask = (self._points - self.offset) * np.exp(-1j * np.radians(self.turn_deg))
        through = MASKS[self.mask](on_mask, 1 / self.pupil_px)
        return np.sqrt(through) if self.mask in GRADED else through

    @cached_property
    def _beam(self):
        p, rng = self._points, np.random.default_rng([self.seed, 1])
        light = np.exp(-self.beam_slope * abs(2 * p - 0.25 * np.exp(7j * rng.random())) ** 2)
        for _ in range(2):
            along = (p * np.exp(7j * rng.random())).real / rng.uniform(0.15, 0.6)
            light *= 1 + self.fringes * np.sin(2 * np.pi * along + 7 * rng.random())
        return np.sqrt(light) * _inside(self.beam / 2 - abs(p), 1 / self.pupil_px)

    @cached_property
    def _surface(self):
        lattice, p = self.lattice, self._points
        heights = lattice.heights * self._rng.normal(1, 0.05, lattice.shape)
        for x, y in self.dead:
            heights[y, x] = 0
        places = np.arange(self.actuators * 10) / 10
        influence = 0.17 ** np.minimum((places[:, None] - np.arange(self.actuators)) ** 2, 16)
        x = lattice.center[0] + lattice.diameter * p.real
        y = lattice.center[1] + lattice.diameter * p.imag * np.cos(np.radians(self.slant_deg))
        return ndimage.map_coordinates(influence @ heights @ influence.T, [10 * y, 10 * x], order=1)

    @cached_property
    def _transfer(self):
        down, across = (fft.fftfreq(2 * side, 0.5) for side in self.shape)
        cycles = np.hypot(down[:, None], across) * self.pupil_px / self.lattice.diameter
        if not self.defocus:
            return (cycles < 0.6).astype(np.complex64)
        return np.exp(-1j * np.pi * self.defocus * cycles**2).astype(np.complex64)
