"""Frames that hold squares of peaks, but no star and no pokes."""

import numpy as np
from scipy import ndimage

PLACES = np.arange(200) + 1j * np.arange(200)[:, None]


def lenslet_frame(seed, shift=0j, sky=0.0):
    """Shack-Hartmann spots of any pitch, turn and packing; and the pupil's centre and pitch."""
    rng = np.random.default_rng(seed)
    center, radius_px = 100 + 100j + complex(*rng.uniform(-12, 12, 2)), rng.uniform(60, 80)
    pitch_px = 2 * radius_px / rng.uniform(8, 26)
    first = pitch_px * np.exp(2j * np.pi * rng.random())
    second = first * rng.choice([1j, np.exp(1j * np.pi / 3)])
    steps = np.arange(-20, 21)
    nodes = ((steps + rng.random()) * first + (steps[:, None] + rng.random()) * second).ravel()
    depths = np.minimum(radius_px - abs(nodes), abs(nodes) - rng.uniform(-0.2, 0.35) * radius_px)
    fluxes = np.clip(0.5 + depths / pitch_px, 0, 1) * rng.normal(1, 0.1, nodes.size)
    jitter = 0.02 * pitch_px * rng.normal(size=(nodes.size, 2)) @ [1, 1j]
    spots = (center + nodes + jitter + shift * pitch_px)[fluxes > 0]
    width_px = max(0.8, rng.uniform(0.06, 0.18) * pitch_px)
    down, across = (
        np.exp(-0.5 * ((np.arange(200) - axis[:, None]) / width_px) ** 2)
        for axis in (spots.imag, spots.real)
    )
    light = (down.T * fluxes[fluxes > 0]) @ across
    glow = complex(*rng.uniform(50, 150, 2))
    light += sky * np.exp(-0.5 * (abs(PLACES - glow) / rng.uniform(70, 200)) ** 2)
    light[:, :7] = light[:, -5:] = 0  # overscan
    return 300 + 2000 * light + rng.normal(0, 20, light.shape), center, pitch_px


def field_frame(seed, level=1.0):
    """A mottled field with no star, whose outline has four, eight or twelve corners."""
    rng = np.random.default_rng(seed)
    turned = (PLACES - 100 - 100j) * np.exp(2j * np.pi * rng.random()) / rng.uniform(60, 99)
    x, y = abs(turned.real), abs(turned.imag)
    outlines = [
        x + y < 1,
        x**0.7 + y**0.7 < 1,
        x**1.25 + y**1.25 < 1,
        (x + y < 1.3) & (np.maximum(x, y) < 0.92),
        (np.minimum(x, y) < 0.3) & (np.maximum(x, y) < 0.92),
    ]
    mottle = ndimage.gaussian_filter(rng.normal(size=x.shape), rng.uniform(2, 12))
    light = level * (1 + rng.uniform(0, 0.2) * mottle / mottle.std()) * outlines[seed % 5]
    light = ndimage.gaussian_filter(light, rng.uniform(0, 2))
    return 300 + 2000 * light + np.random.default_rng([seed, int(99 * level)]).normal(0, 8, x.shape)
