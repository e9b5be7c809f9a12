"""The pattern to poke."""

import numpy as np

from gpialignd.errors import BadInput
from gpialignd.vision.cleaning import Image
from gpialignd.vision.measurement import Point

_INNER, _OUTER = 0.3, 0.85  # of the pupil's radius: clear of the obscuration and the rim
_SMALLEST_RADIUS = 5
_TAPER_ACTUATORS = 1.5
_CYCLES_PER_ACTUATOR = (0.15, 0.25)
"""Slower waves fix a position poorly. Faster ones alias with the grid of actuators."""
_WAVES = 300
_SEED = 2013


def make_pattern(shape: tuple[int, int], center: Point, radius: float) -> Image:
    """A pseudo-random pattern of peak 1, always the same, and unchanged by a half turn.

    ``shape`` is the mirror's, ``(ny, nx)``. The pupil's ``center``, ``(x, y)``, is on whole or half
    actuators, and its ``radius`` is in actuators.
    """
    if any(2 * place % 1 for place in center):
        raise BadInput(f"the pupil's centre, {center}, must be on whole or half actuators")
    room = min(
        min(place + 1, size - place) for place, size in zip(center, shape[::-1], strict=True)
    )
    if not _SMALLEST_RADIUS <= radius <= room / _OUTER:
        raise BadInput(
            f"a pupil radius of {radius:g} actuators is under {_SMALLEST_RADIUS}, "
            f"or reaches off the {shape[1]}x{shape[0]} mirror from {center}"
        )
    x, y = np.arange(shape[1]) - center[0], np.arange(shape[0])[:, None] - center[1]
    rng = np.random.default_rng(_SEED)
    slowest, fastest = _CYCLES_PER_ACTUATOR
    cycles = np.sqrt(rng.uniform(slowest**2, fastest**2, _WAVES))
    waves = 2 * np.pi * cycles * np.exp(2j * np.pi * rng.random(_WAVES))
    down = np.exp(1j * y * waves.imag) * rng.normal(size=_WAVES)
    field = (down @ np.exp(1j * x * waves.real[:, None])).real / np.sqrt(_WAVES / 2)
    distance = np.hypot(x, y)
    margin = np.minimum(distance - _INNER * radius, _OUTER * radius - distance)
    # Rounding off the peaks gives steeper slopes for the same stroke.
    pattern = np.tanh(1.5 * field) * np.clip(margin / _TAPER_ACTUATORS, 0, 1)
    return np.asarray(pattern / abs(pattern).max())
