"""An imager straight on to a simulated bench, with no daemon."""

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import DARK, Viewing
from gpialignd.devices.mirror import check_poke
from gpialignd.devices.settings import MirrorSettings

LIMITS = {"max_poke_um": 0.3, "max_surface_um": 1.5, "max_neighbour_um": 0.6}


class BenchView:
    def __init__(self, bench, sensor, **setup):
        self.viewing, self.pokes_um, self._bench = Viewing(sensor, setup), [], bench
        self.flat_um = np.zeros(bench.parts.dm.shape)
        self.dm = MirrorSettings(kind="dm", driver="sim", actuators=self.flat_um.shape, **LIMITS)
        bench.select(source="internal", shutter="open", focal_wheel="out", **setup)
        self._exposure_s = 0.002
        for _ in range(4):
            light = np.percentile(self.expose(None, 2) - self.dark(), 99.5)
            self._exposure_s *= np.clip(1600 / light, 0.1, 10)

    def take(self, specs, count):
        taken = {
            it.name: self.dark() if it == DARK else self.expose(it.poke_um, count) for it in specs
        }
        return Frames(taken)

    def dark(self):
        self._bench.select(shutter="closed")
        dark = self.expose(None, 16)
        self._bench.select(shutter="open")
        return dark

    def expose(self, poke_um, frames):
        if poke_um is not None:
            check_poke(poke_um, self.flat_um, self.dm)
            self.pokes_um.append(np.abs(poke_um).max())
            self._bench.write_dm(poke_um)
        taken = [
            self._bench.expose(self.viewing.sensor, self._exposure_s).data for _ in range(frames)
        ]
        self._bench.write_dm(self.flat_um)
        return np.mean(taken, axis=0, dtype=np.float32)

    def progress(self, message):
        pass
