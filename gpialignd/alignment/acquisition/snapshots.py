"""Frames that are taken only to be looked at, with the light as it is."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.exposer import Exposer
from gpialignd.alignment.acquisition.frame_checks import saturated_share
from gpialignd.alignment.acquisition.frames import Frames, middle
from gpialignd.alignment.acquisition.imager import View, Viewing
from gpialignd.alignment.acquisition.pokes import largest_poke_um, within_room
from gpialignd.alignment.acquisition.session import Hardware, Session
from gpialignd.devices.mirror import Surface

_SHARE_OF_LARGEST_POKE = 0.5


class Snapshot(NamedTuple):
    """A frame as it is shown. A level is None if it cannot be known."""

    frames: Frames
    started_s: float
    peak: float | None
    saturated_share: float | None


class Viewfinder:
    """Looks through one camera, for ``expose`` and the live view."""

    def __init__(self, session: Session, sensor: str, exposure_s: float) -> None:
        self._exposer = Exposer(session, None, Viewing(sensor, setup={}))
        self._bench, self._camera, self._exposure_s = (
            session.bench,
            self._exposer.camera,
            exposure_s,
        )

    def look(self, count: int = 1) -> Snapshot:
        """Return the mean of so many exposures, with the DM as it is."""
        frame = self._exposer.expose(View.LIT, self._exposure_s, count)
        light, images = self._camera.intensity(frame.data), {"image": frame.data}
        if self._camera.settings.kind == "wfs":
            images = {"intensity": light, "phase": frame.data[1]}
        peak = share = None
        if (finite := light[np.isfinite(light)]).size:
            peak, share = (
                float(finite.max()),
                saturated_share(light, self._camera.settings.saturation),
            )
        return Snapshot(Frames(images, frame.wavelengths_um), frame.started_s, peak, share)

    def poked_less_flat(self, flat: Snapshot) -> NDArray[Any]:
        """Poke a cross, and return what that changes. For a wavefront sensor it is the phase."""
        poke_um = _cross_um(self._bench, self._camera.name)
        poked = middle(self._exposer.expose(View.LIT, self._exposure_s, 1, poke_um).data)
        *_, unpoked = map(middle, flat.frames.images.values())
        if poked.shape != unpoked.shape:  # Somebody is changing its window.
            return np.full_like(poked, np.nan)
        with np.errstate(invalid="ignore"):
            return np.asarray(poked - unpoked)


def _cross_um(bench: Hardware, sensor: str) -> Surface:
    """Return a row and a column, with a dot at +x a little above the row. It needs no geometry."""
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
