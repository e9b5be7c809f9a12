"""Arrays in, frozen measurements out: no files and no devices, so it works in a notebook.

Each name is imported when it is first used, so that a command loads only the finder that it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpialignd.vision.apodizer import find_apodizer
    from gpialignd.vision.cross import Cross, Leg, find_cross
    from gpialignd.vision.dm_map import DmMap, Ghost, Lattice, find_dm_map
    from gpialignd.vision.ellipse_measurement import EllipseMeasurement
    from gpialignd.vision.lyot import LyotMeasurement, Spider, find_lyot
    from gpialignd.vision.mask import MaskMeasurement, find_mask
    from gpialignd.vision.mask_hole import find_mask_hole
    from gpialignd.vision.measurement import Measurement
    from gpialignd.vision.pokes import Pokes, find_pokes
    from gpialignd.vision.pupil import find_pupil
    from gpialignd.vision.satspots import (
        CubeSlice,
        SatSpotCube,
        SatSpots,
        find_satspots,
        find_satspots_in_cube,
    )
    from gpialignd.vision.wfs_pattern import WfsPattern, find_wfs_pattern
    from gpialignd.vision.wfs_pupil import WfsPupil, find_wfs_pupil

__all__ = [
    "Cross",
    "CubeSlice",
    "DmMap",
    "EllipseMeasurement",
    "Ghost",
    "Lattice",
    "Leg",
    "LyotMeasurement",
    "MaskMeasurement",
    "Measurement",
    "Pokes",
    "SatSpotCube",
    "SatSpots",
    "Spider",
    "WfsPattern",
    "WfsPupil",
    "find_apodizer",
    "find_cross",
    "find_dm_map",
    "find_lyot",
    "find_mask",
    "find_mask_hole",
    "find_pokes",
    "find_pupil",
    "find_satspots",
    "find_satspots_in_cube",
    "find_wfs_pattern",
    "find_wfs_pupil",
]

_NAMES_BY_MODULE = {
    "apodizer": ("find_apodizer",),
    "cross": ("Cross", "Leg", "find_cross"),
    "dm_map": ("DmMap", "Ghost", "Lattice", "find_dm_map"),
    "ellipse_measurement": ("EllipseMeasurement",),
    "lyot": ("LyotMeasurement", "Spider", "find_lyot"),
    "mask": ("MaskMeasurement", "find_mask"),
    "mask_hole": ("find_mask_hole",),
    "measurement": ("Measurement",),
    "pokes": ("Pokes", "find_pokes"),
    "pupil": ("find_pupil",),
    "satspots": ("CubeSlice", "SatSpotCube", "SatSpots", "find_satspots", "find_satspots_in_cube"),
    "wfs_pattern": ("WfsPattern", "find_wfs_pattern"),
    "wfs_pupil": ("WfsPupil", "find_wfs_pupil"),
}

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
