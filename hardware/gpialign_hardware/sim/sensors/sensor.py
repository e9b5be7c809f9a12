"""What all sensors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.sim.chance import vector
from gpialign_hardware.sim.optics.arrays import Complex, Real, along
from gpialign_hardware.sim.scene import Scene
from gpialignd.errors import BadInput

S = TypeVar("S", bound=Scene)


class Sensor(ABC, Generic[S]):
    @abstractmethod
    def light(self, scene: S, checkpoint: Callable[[], None]) -> Real:
        """The noiseless signal of a well exposed frame. Long work calls ``checkpoint`` often."""

    @abstractmethod
    def read_out(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[Any]:
        """A frame, after ``dose`` times the usual exposure to ``light``, which is None if dark."""

    @abstractmethod
    def landmarks(self, scene: S) -> dict[str, Any]:
        """True positions in pixels, and angles in degrees."""

    def star_image(self, scene: S) -> tuple[Real, float]:
        """Noiseless, over its peak with no focal-plane mask; and λ/D in pixels."""
        raise BadInput("only a camera in a focal plane has a contrast")

    def shaken(self, scene: S, rng: np.random.Generator) -> S:
        """The scene as one frame catches it."""
        return scene

    def wavelengths_um(self, scene: S) -> tuple[float, ...] | None:
        return None


def xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def illumination(rng: np.random.Generator, points: Complex, harsh: bool) -> Real:
    """Uneven light, over points whose unit is the radius of what is lit."""
    gradient = vector(rng, 0.2, 0.3) if harsh else vector(rng, 0.05, 0.1)
    return np.maximum(1 + along(points, gradient), 0)


def noisy(signal: Real, read_noise: float, per_photon: float, rng: np.random.Generator) -> Real:
    """Add read noise and photon noise. Read noise hides that few photons are not Gaussian."""
    sigma = np.sqrt(signal * per_photon + read_noise**2)
    return np.asarray(signal + sigma * rng.standard_normal(signal.shape, np.float32))
