"""How far the DM may be poked, and the one search for a poke that is large enough."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import Refused

Trial = TypeVar("Trial")

FIRST_POKE_UM = 0.004
"""Policy: a search starts so small that no DM and no camera could mind."""
_SHARE_OF_LIMIT = 2 / 3
"""Policy: the daemon's own choices stay clear of the typed limits."""


def largest_poke_um(dm: MirrorSettings) -> float:
    """Return the largest poke that the daemon will choose for itself."""
    return _SHARE_OF_LIMIT * min(dm.max_poke_um, dm.max_neighbour_um / 2, dm.max_surface_um)


def grow_poke(
    attempt: Callable[[float], Trial],
    growth: Callable[[list[Trial]], float],
    most_um: float,
    first_um: float = FIRST_POKE_UM,
) -> list[Trial]:
    """Try larger and larger pokes, and return every trial.

    ``growth`` is given the trials so far, and says by what factor the poke is too small. The search
    ends when that is 1 or less, or at ``most_um``. A poke never more than doubles.
    """
    trials = [attempt(size_um := min(first_um, most_um))]
    while size_um < most_um and (factor := growth(trials)) > 1:
        trials.append(attempt(size_um := min(size_um * min(factor, 2), most_um)))
    return trials


def within_room(poke_um: Surface, flat_um: Surface, dm: MirrorSettings) -> Surface:
    """Return the poke, less the actuators that cannot be both pushed and pulled from the flat."""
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
    """Mark the more poked of each pair of neighbours in a column that would differ too much."""
    commands = np.array([flat_um + poke_um, flat_um - poke_um, poke_um])
    is_steep = np.abs(np.diff(commands, axis=1)).max(axis=0) > dm.max_neighbour_um
    is_first = np.abs(poke_um[:-1]) >= np.abs(poke_um[1:])
    found = np.zeros(poke_um.shape, dtype=bool)
    found[:-1] |= is_steep & is_first
    found[1:] |= is_steep & ~is_first
    return np.asarray(found & (poke_um != 0))
