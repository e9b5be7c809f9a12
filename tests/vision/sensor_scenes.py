"""Frames of the HOWFS, the flood-lit IFS and the AO wavefront sensor, with known answers."""

import numpy as np
from scipy import fft, ndimage


def _fine_grid(size, fine):
    axis = (np.arange(size * fine) + 0.5) / fine - 0.5
    return axis[None, :] + 1j * axis[:, None]


def _binned(image, fine):
    size = len(image) // fine
    return image.reshape(size, fine, size, fine).mean(axis=(1, 3))


def _frequencies_squared(size, fine):
    axis = fft.fftfreq(size * fine, 1 / fine)
    return axis[None, :] ** 2 + axis[:, None] ** 2


def cross_frames(seed, *, turn_deg=None, noise=0.01, scale=1, offset_px=1.0, legs=4, spots=False):
    """Poked, unpoked and dark frames of a defocused, apodized pupil, and the cross's centre."""
    rng = np.random.default_rng(seed)
    size, fine = int(64 * scale), max(int(4 / scale), 1)
    center = complex(*rng.uniform(29, 34, 2))
    if turn_deg is None:
        turn_deg = rng.choice([0, 45]) + rng.uniform(-3, 3)
    grid = _fine_grid(size, fine) / scale - center
    radius = abs(grid - offset_px * np.exp(2j * np.pi * rng.random())) / 20
    field = np.exp(-(((radius - 0.55) / 0.3) ** 2)) * (radius < 1) * (radius > 0.15)
    field *= np.sqrt(1 + 0.25 * (grid * np.exp(2j * np.pi * rng.random())).real / 40)
    phase = 0.0
    for leg in range(legs):
        local = grid * np.exp(-1j * np.radians(turn_deg + 90 * leg))
        along = np.exp(-((local.real - 11) ** 2) / 0.6) if spots else local.real > 0
        phase += along * np.exp(-(local.imag**2) / 0.6)
    phase *= rng.choice([-1, 1]) * rng.uniform(0.7, 1.2)
    defocus = np.exp(1j * rng.uniform(5, 9) * _frequencies_squared(size, fine) * scale**2)
    lights = [abs(fft.ifft2(fft.fft2(field * np.exp(1j * p)) * defocus)) ** 2 for p in (phase, 0)]
    response = rng.normal(1, 0.015, (size, size)) * (rng.random((size, size)) > 0.002)
    frames = []
    for light in (*lights, 0 * field):
        counts = _binned(light, fine) * response * rng.uniform(0.95, 1.05) + rng.uniform(0.2, 0.25)
        counts += noise * (rng.normal(size=counts.shape) + 0.3 * rng.normal(size=(size, 1)))
        counts[rng.random(counts.shape) < 0.001] += 2
        frames.append(np.round(4000 * counts.clip(0)).astype(np.uint16))
    return frames, (center.real * scale, center.imag * scale)


def flood_frame(seed, *, diameter_px=17.0, noise=0.02, flat_error=0.02, size=121):
    """A hole seen through a round pupil, in a turned square field; and the hole's centre."""
    rng = np.random.default_rng(seed)
    center = complex(*rng.uniform(-8, 8, 2)) + size / 2 * (1 + 1j)
    lit = np.clip((abs(_fine_grid(size, 2) - center) - diameter_px / 2) * 2 + 0.5, 0, 1)
    cutoff = np.minimum(np.sqrt(_frequencies_squared(size, 2)) * diameter_px / 5.6, 1)
    transfer = (np.arccos(cutoff) - cutoff * np.sqrt(1 - cutoff**2)) * 2 / np.pi
    light = _binned(fft.ifft2(fft.fft2(lit) * transfer).real, 2)
    place = (_fine_grid(size, 1) / size - 0.5 - 0.5j) * np.exp(0.4j)
    light *= 1 + 0.3 * (place * np.exp(2j * np.pi * rng.random())).real
    light = light * rng.normal(1, flat_error, light.shape) + rng.normal(0, noise, light.shape)
    light[rng.random(light.shape) < 0.003] = 9
    light[rng.random(light.shape) < 0.003] = 0
    outside = np.maximum(abs(place.real), abs(place.imag)) > 0.36
    light[outside | (rng.random(light.shape) < 0.003)] = np.nan
    return 500 * light, (center.real, center.imag)


def intensity_map(seed, *, size=48, diameter_px=43.2, noise=0.002, blur_px=0.0, vane_px=0.06):
    """A telescope pupil under uneven light, with gain errors; and its centre."""
    rng = np.random.default_rng(seed)
    center = complex(*rng.uniform(-2, 2, 2)) * size / 48 + (size - 1) / 2 * (1 + 1j)
    grid = _fine_grid(size, 8) - center

    def inside(depth):
        return np.clip(8 * depth + 0.5, 0, 1)

    lit = inside(diameter_px / 2 - abs(grid)) * inside(abs(grid - 0.2) - diameter_px / 12)
    for angle_deg in (43, 137, 223, 317):
        vane = (grid - 1.2j * np.sign(180 - angle_deg)) * np.exp(-1j * np.radians(angle_deg))
        lit *= 1 - (vane.real > 0) * (
            inside(vane_px / 2 + vane.imag) - inside(vane.imag - vane_px / 2)
        )
    place = grid / diameter_px * np.exp(2j * np.pi * rng.random())
    light = lit * (1 + 0.3 * place.real - 0.5 * place.imag**2 + 0.8 * place.real**3)
    light = _binned(ndimage.gaussian_filter(light, 8 * blur_px), 8)
    light = light * rng.normal(1, 0.02, light.shape) + rng.normal(0.03, noise, light.shape)
    return 5000 * light, (center.real, center.imag)


def phase_maps(seed, commands, shift, *, noise=0.01, turn_deg=0.3, scale=1.005, dead=4):
    """Poked and flat phase of a square mirror, whose middle is moved by ``shift``."""
    rng = np.random.default_rng(seed)
    size, middle = len(commands), (len(commands) - 1) / 2 * (1 + 1j)
    strokes = commands * rng.normal(1, 0.03, commands.shape)
    strokes.flat[rng.choice(np.flatnonzero(abs(commands) > 0.5), dead)] = 0
    impulses = np.zeros((6 * size, 6 * size))
    impulses[::6, ::6] = 36 * strokes
    surface = ndimage.gaussian_filter(impulses, 6 * 0.55)
    on_mirror = (_fine_grid(size, 4) - middle - complex(*shift)) / scale
    on_mirror = on_mirror * np.exp(-1j * np.radians(turn_deg))
    at = 6 * (on_mirror + middle)
    phase = _binned(ndimage.map_coordinates(surface, [at.imag, at.real], order=1), 4)
    unlit = np.where(_binned(abs(on_mirror), 4) < 0.45 * size, 0, np.nan)
    static = rng.normal(0, 0.3, phase.shape) + unlit
    drift = 3 + 0.02 * _fine_grid(size, 1).real
    return [each + static + rng.normal(0, noise, phase.shape) for each in (phase + drift, 0)]


def errors_in_sigmas(results):
    """From pairs of a measurement and its true centre: the errors in pixels, and in sigmas."""
    errors_px = np.array([np.subtract(found.center, truth) for found, truth in results])
    return errors_px, errors_px / [[found.sigma_px] for found, _ in results]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
