"""The recipe ``ifs-pointing``: where the mask's hole lies on the camera, under flood light."""

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, Traits
from gpialignd.vision.mask_hole import find_mask_hole


def _analyse(frames: Frames, layout: Layout) -> Reading:
    hole = find_mask_hole(frames["flood"])
    return Reading(hole.center, hole.sigma_px, {"flood": hole})


IFS_POINTING = Recipe(
    "ifs-pointing", "px", "camera", ("flood",), _analyse, traits=Traits(is_hold_only=True)
)
