"""All that a site needs to write a recipe of its own. See docs/recipes.md."""

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe
from gpialignd.errors import NoPattern, NotFound
from gpialignd.settings import ConfigPath, Settings
from gpialignd.vision.measurement import Measurement

__all__ = [
    "ConfigPath",
    "Frames",
    "Layout",
    "Measurement",
    "NoPattern",
    "NotFound",
    "Reading",
    "Recipe",
    "Settings",
]
