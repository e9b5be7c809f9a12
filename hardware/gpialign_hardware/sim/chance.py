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
