"""The shapes that a recipe's shots put on the DM."""

import numpy as np

from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.recipes.base import Layout, Recipe, Shot
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import Refused

FIRST_POKE_UM = 0.004
_SHARE_OF_LIMIT = 2 / 3


def largest_poke_um(dm: MirrorSettings) -> float:
    """That the daemon chooses for itself."""
    return _SHARE_OF_LIMIT * min(dm.max_poke_um, dm.max_neighbour_um / 2, dm.max_surface_um)


def pokes_um(recipe: Recipe, layout: Layout, flat_um: Surface) -> dict[Shot, Surface]:
    """By shot, with any further shots that a pupil's centre between actuators calls for."""
    if recipe.pattern is None:
        return {}
    size_um = layout.settings.poke_um
    if size_um is None:
        assert recipe.usual_poke_um is not None, "the configuration's checks require it"
        size_um = min(recipe.usual_poke_um, largest_poke_um(layout.dm))
    poke_um, dm = size_um * recipe.pattern(layout), layout.dm
    pokes: dict[Shot, Surface] = {"poked": poke_um} if "poked" in recipe.shots else {}
    if "pushed" in recipe.shots:
        push_um = within_room(poke_um, flat_um, dm)
        return pokes | {"pushed": push_um, "pulled": -push_um}
    if recipe.sensor_kind == "camera":
        for shot in patterns.further_shots(dm):
            pokes[shot] = patterns.one_actuator_along(poke_um, dm, shot)
    return pokes


def within_room(poke_um: Surface, flat_um: Surface, dm: MirrorSettings) -> Surface:
    """The poke, less the actuators that cannot be both pushed and pulled from the flat."""
    kept = np.where(np.abs(flat_um) + np.abs(poke_um) > dm.max_surface_um, 0.0, poke_um)
    for x, y in dm.bad_actuators:
        kept[y, x] = 0.0
    # Sparing an actuator can steepen the step to its other neighbours, so look again.
    while (steep := _too_steep(kept, flat_um, dm) | _too_steep(kept.T, flat_um.T, dm).T).any():
        kept[steep] = 0.0
    if poke_um.any() and not kept.any():
        raise Refused("the DM's limits leave no actuator room to push and pull", code="limit")
    return kept


def _too_steep(poke_um: Surface, flat_um: Surface, dm: MirrorSettings) -> np.ndarray:
    """Of each pair of neighbours in a column that would be too far apart, the more poked."""
    commands = np.array([flat_um + poke_um, flat_um - poke_um, poke_um])
    is_steep = np.abs(np.diff(commands, axis=1)).max(axis=0) > dm.max_neighbour_um
    is_first = np.abs(poke_um[:-1]) >= np.abs(poke_um[1:])
    found = np.zeros(poke_um.shape, dtype=bool)
    found[:-1] |= is_steep & is_first
    found[1:] |= is_steep & ~is_first
    return np.asarray(found & (poke_um != 0))
