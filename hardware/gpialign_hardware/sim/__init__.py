"""One seeded optical bench, GPI or a laboratory's, behind every simulated device.

Positions on a plane are complex numbers, x + iy, so that a rotation is a product.
"""

from gpialign_hardware.sim.bench import Bench
from gpialign_hardware.sim.options import SimOptions

__all__ = ["Bench", "SimOptions"]
