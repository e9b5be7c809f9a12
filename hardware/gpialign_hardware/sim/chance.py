"""Seeded draws. Each flaw has its own stream, so that none depends on the order of use."""

import cmath
import math

import numpy as np


def stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, *purpose.encode()])


def vector(rng: np.random.Generator, shortest: float, longest: float) -> complex:
    """A vector in any direction."""
    return cmath.rect(rng.uniform(shortest, longest), rng.uniform(0, math.tau))


def turn(angle_deg: float) -> complex:
    """The factor that rotates from +x toward +y."""
    return cmath.rect(1, math.radians(angle_deg))


def small_turn(rng: np.random.Generator, most_deg: float) -> complex:
    return turn(rng.uniform(-most_deg, most_deg))


def mount_directions(rng: np.random.Generator) -> list[complex]:
    """What a unit of each of a mount's two axes does: nearly x, and nearly y."""
    rotation = small_turn(rng, 15)
    return [
        nominal * rotation * complex(rng.uniform(0.9, 1.1), rng.uniform(-0.05, 0.05))
        for nominal in (1, 1j)
    ]
