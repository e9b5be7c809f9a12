"""The four satellite spots that mark a star hidden by a coronagraph."""

from gpialignd.vision.satspots.cube import CubeSlice, SatSpotCube, find_satspots_in_cube
from gpialignd.vision.satspots.image import SatSpots, find_satspots

__all__ = ["CubeSlice", "SatSpotCube", "SatSpots", "find_satspots", "find_satspots_in_cube"]
