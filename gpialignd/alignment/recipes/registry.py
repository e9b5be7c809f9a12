"""Find a recipe by its name: one of ours, or a site's by entry point."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import EntryPoints, entry_points
from typing import Any, get_args

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames, Shot
from gpialignd.alignment.recipes import focal_mask, focus, masks, pointing, site_acquire, star, wfs
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, RecipeFailed
from gpialignd.alignment.settings import is_safe_name
from gpialignd.devices.mirror import Surface
from gpialignd.errors import BadInput, GpialignError, NotFound
from gpialignd.settings import Settings, suggest

ENTRY_POINT_GROUP = "gpialignd.recipes"

RECIPES = {
    "telescope-pupil": wfs.TELESCOPE_PUPIL,
    "ao-wfs": wfs.AO_WFS,
    "apodizer": masks.APODIZER,
    "apodizer-howfs": masks.APODIZER_HOWFS,
    "mask": masks.MASK,
    "lyot": masks.LYOT,
    "star": star.STAR,
    "focal-mask": focal_mask.FOCAL_MASK,
    "focus": focus.FOCUS,
    "ifs-pointing": pointing.IFS_POINTING,
}
"""Those that are built in, by name."""

_POKES = {"poked", "pushed", "pulled"}
_SHOTS = {shot for shot in get_args(Shot) if not shot.startswith(("poked_", "unmasked"))}
"""Those that a recipe may list. The others are added for it."""


def find_recipe(name: str) -> Recipe:
    """Return the built-in recipe of this name, or else load a site's."""
    return RECIPES.get(name) or _load(name)


def with_defaults(name: str, given: Any) -> Any:
    """Return a sequence's unchecked settings, with its recipe's defaults where it is silent."""
    recipe = given.get("recipe") or name if isinstance(given, dict) else None
    if not isinstance(recipe, str) or recipe not in RECIPES:
        return given
    defaults, frames = dict(RECIPES[recipe].traits.defaults), given.get("frames")
    if "max_frames" in defaults and isinstance(frames, int):
        defaults["max_frames"] = max(frames, defaults["max_frames"])
    return defaults | given


def check_unambiguous(name: str) -> None:
    """Refuse a name that both a built-in recipe and a site's have."""
    if name in RECIPES and name in _installed().names:
        raise BadInput(f"the recipe '{name}' is built in, so a plug-in must not have that name")


@cache
def _installed() -> EntryPoints:
    return entry_points(group=ENTRY_POINT_GROUP)


@cache
def _load(name: str) -> Recipe:
    installed = _installed()
    if name not in installed.names:
        hint = suggest(name, [*RECIPES, *installed.names])
        raise BadInput(f"no recipe named '{name}' is installed; {hint}")
    try:
        return _guarded(name, installed[name].load())
    except (Exception, SystemExit) as error:
        raise BadInput(f"the recipe '{name}' cannot be loaded: {error}") from error


def _guarded(name: str, recipe: object) -> Recipe:
    """Check a site's recipe, and wrap it so that its mistakes fail one run and no more."""
    if not isinstance(recipe, Recipe):
        raise TypeError("its entry point does not name a Recipe")
    _check(recipe)
    return replace(
        recipe,
        analyse=partial(_analyse, name, recipe.analyse),
        pattern=recipe.pattern and partial(_pattern, name, recipe.pattern),
        traits=site_acquire.traits_of(recipe.acquire) if recipe.acquire else recipe.traits,
        fallback=recipe.fallback and _guarded(name, recipe.fallback),
    )


def _check(recipe: Recipe) -> None:
    shots, other = set(recipe.shots), recipe.fallback or recipe
    rules = {
        "aligns must be a plain name": is_safe_name(recipe.aligns),
        "unit must be a string": isinstance(recipe.unit, str),
        "sensor_kind must be camera or wfs": recipe.sensor_kind in ("camera", "wfs"),
        f"shots must be a tuple of {', '.join(sorted(_SHOTS))}": (
            isinstance(recipe.shots, tuple) and shots <= _SHOTS
        ),
        "it needs a shot that is not dark": shots - {"dark"},
        "poked needs unpoked": "poked" not in shots or "unpoked" in shots,
        "pushed and pulled go together": ("pushed" in shots) == ("pulled" in shots),
        "a pattern and a shot that pokes go together": bool(shots & _POKES) == bool(recipe.pattern),
        "analyse must be a function": callable(recipe.analyse),
        "dimensions must be 1 or 2": recipe.dimensions in (1, 2),
        "options must be a Settings class": (
            isinstance(recipe.options, type) and issubclass(recipe.options, Settings)
        ),
        "its fallback must measure the same thing with the same sensor": all(
            getattr(recipe, key) == getattr(other, key, None)
            for key in ("unit", "sensor_kind", "dimensions")
        ),
    }
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(rule)


def _analyse(
    name: str, analyse: Callable[[Frames, Layout], Reading], frames: Frames, layout: Layout
) -> Reading:
    # What is archived, and what later readings share, must not be changed in place.
    copies = {shot: image.copy() for shot, image in frames.images.items()}
    try:
        reading = analyse(replace(frames, images=copies), layout)
    except NotFound:
        raise
    except (Exception, SystemExit) as error:
        raise _failed(name, error) from error
    return reading


def _pattern(name: str, pattern: Callable[[Layout], Surface], layout: Layout) -> Surface:
    try:
        surface = np.array(pattern(layout), dtype=np.float64)
    except (Exception, SystemExit) as error:
        raise _failed(name, error) from error
    if surface.shape != layout.dm.shape or not np.isfinite(surface).all() or not surface.any():
        raise RecipeFailed(
            f"the pattern of the recipe '{name}' must be finite, not blank, "
            f"and of shape {layout.dm.shape}"
        )
    return surface


def _failed(name: str, error: BaseException) -> GpialignError:
    return RecipeFailed(f"the recipe '{name}' raised {type(error).__name__}: {error}")
