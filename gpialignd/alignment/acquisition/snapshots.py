"""Frames that are taken only to be looked at, with the light as it is."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.pokes import largest_poke_um, within_room
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.recipes.base import Images, middle
from gpialignd.devices.abort import Abort
from gpialignd.devices.camera import GuardedCamera
from gpialignd.devices.mirror import Surface

_SHARE_OF_LARGEST_POKE = 0.5


class Levels(NamedTuple):
    """Each is None if it cannot be known."""

    peak: float | None
    saturated_share: float | None


def pictures_of(camera: GuardedCamera, data: NDArray[Any]) -> Images:
    if camera.settings.kind == "wfs":
        return {"intensity": data[0], "phase": data[1]}
    return {"image": data}


def levels_of(camera: GuardedCamera, data: NDArray[Any]) -> Levels:
    light, full = camera.intensity(data), camera.settings.saturation
    if not (values := light[np.isfinite(light)]).size:
        return Levels(None, None)
    return Levels(float(values.max()), None if full is None else float(np.mean(values >= full)))


def poked_less_flat(
    bench: Bench, camera: GuardedCamera, flat: NDArray[Any], exposure_s: float, abort: Abort
) -> NDArray[Any]:
    with bench.instrument.dm.poking(_cross_um(bench, camera.name), abort):
        poked = camera.average(exposure_s, 1, abort).data
    if poked.shape != flat.shape:  # Somebody is changing its window.
        return np.full_like(middle(poked), np.nan)
    with np.errstate(invalid="ignore"):
        return middle(poked - flat)  # Of a wavefront sensor's two maps, that is the phase.


def _cross_um(bench: Bench, sensor: str) -> Surface:
    """A row and a column, with a dot at +x that is a little above the row. It needs no geometry."""
    dm, sequences = bench.instrument.dm, bench.settings.sequences.values()
    columns, rows = dm.settings.actuators
    x, y = (round(at) for at in dm.settings.pupil_center or (columns // 2, rows // 2))
    across = dm.settings.pupil_diameter_actuators or min(columns, rows)
    pattern = np.zeros(dm.settings.shape)
    pattern[y] = pattern[:, x] = 1
    pattern[min(y + round(across / 6), rows - 1), min(x + round(across / 3), columns - 1)] = 1
    most_um = largest_poke_um(dm.settings)
    used_um = [abs(it.poke_um) for it in sequences if it.sensor == sensor and it.poke_um]
    size_um = min(*used_um, most_um) if used_um else _SHARE_OF_LARGEST_POKE * most_um
    return within_room(size_um * pattern, dm.flat_um, dm.settings)
