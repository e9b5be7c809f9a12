"""The one way in which a run takes a frame: it is void if somebody else moves anything."""

from contextlib import nullcontext

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.settings import Setup
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface


class WatchedCamera:
    def __init__(self, context: Context, path: LightPath, sensor: str) -> None:
        self._instrument = instrument = context.bench.instrument
        self._camera = instrument.cameras[sensor]
        self._abort, self._path = context.abort, path
        self._jumps = {axis: axis.history.jumps for axis in instrument.axes.values()}

    def expose(self, setup: Setup, exposure_s: float, count: int, poke_um: Surface | None) -> Frame:
        """The mean of ``count`` frames. Selectors that ``setup`` omits go back as found."""
        self._check_nothing_has_moved()
        self._path.set_up(self._path.as_found(setup), self._abort)
        with nullcontext() if poke_um is None else self._instrument.dm.poking(poke_um, self._abort):
            frame = self._camera.average(exposure_s, count, self._abort)
        self._check_nothing_has_moved()
        return frame

    def _check_nothing_has_moved(self) -> None:
        self._path.verify(self._abort)
        self._instrument.read_axes(self._abort)
        for axis, jumps in self._jumps.items():
            axis.check_no_jump_since(jumps)
