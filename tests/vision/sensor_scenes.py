"""Frames of the HOWFS, the flood-lit IFS and the AO wavefront sensor, with known answers."""

import numpy as np
from scipy import fft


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
