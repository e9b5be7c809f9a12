"""A simulated GPI: one seeded optical bench behind every simulated device.

Positions on a plane are complex numbers, x + iy, so that a rotation is a product.
"""

from gpialign_hardware.sim.bench import Bench
from gpialign_hardware.sim.options import SimOptions

__all__ = ["Bench", "SimOptions"]
