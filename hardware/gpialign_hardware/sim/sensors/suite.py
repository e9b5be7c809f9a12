"""The four sensors, each built when first used, with a small cache of noiseless images."""

import threading
import time
from collections import OrderedDict
from functools import cached_property
from typing import Any, NamedTuple

from gpialign_hardware.sim.chance import stream
from gpialign_hardware.sim.optics.arrays import Real
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.options import SimOptions
from gpialign_hardware.sim.parts import SENSORS
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.ifs import Ifs
from gpialign_hardware.sim.sensors.pupil_camera import HOWFS, PUPIL_VIEWER, PupilCamera
from gpialign_hardware.sim.sensors.sensor import Sensor
from gpialign_hardware.sim.sensors.wfs import ShackHartmann
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import Aborted, BadInput

_LONGEST_EXPOSURE_S = 3600
_CACHED_SCENES = 3


class Exposure(NamedTuple):
    """A frame that has been taken, but not yet computed."""

    sensor: str
    scene: Scene
    exposure_s: float
    started_s: float


class Sensors:
    def __init__(self, options: SimOptions, noise_epoch: int) -> None:
        """A new ``noise_epoch`` keeps a restarted bench from repeating its noise."""
        self._options = options
        self._locks = {name: threading.Lock() for name in SENSORS}
        self._noise = {name: stream(options.seed, f"{name} {noise_epoch}") for name in SENSORS}
        self._built: dict[str, Sensor] = {}
        self._caches = {name: OrderedDict[Scene, Real]() for name in SENSORS}

    def begin(self, sensor: str, scene: Scene, exposure_s: float | None) -> Exposure:
        if exposure_s is None:
            exposure_s = SENSORS[sensor].exposure_s
        if not 0 <= exposure_s <= _LONGEST_EXPOSURE_S:
            raise BadInput(f"{sensor} exposes for 0 to {_LONGEST_EXPOSURE_S} s, not {exposure_s}")
        return Exposure(sensor, scene, float(exposure_s), time.monotonic())

    def read(self, exposure: Exposure, interrupted: threading.Event | None = None) -> Frame:
        name, scene = exposure.sensor, exposure.scene
        with self._locks[name]:
            sensor = self._sensor(name)
            light = self._light(name, scene, interrupted) if name in scene.lit else None
            dose = exposure.exposure_s / SENSORS[name].exposure_s
            data = sensor.read_out(light, dose, self._noise[name])
        return Frame(data, exposure.started_s, sensor.wavelengths_um(scene))

    def landmarks(self, name: str, scene: Scene) -> dict[str, Any]:
        with self._locks[name]:
            return self._sensor(name).landmarks(scene)

    def _light(self, name: str, scene: Scene, interrupted: threading.Event | None) -> Real:
        def checkpoint() -> None:
            if interrupted and interrupted.is_set():
                raise Aborted(f"{name} was interrupted")

        cache = self._caches[name]
        if scene not in cache:
            cache[scene] = self._sensor(name).light(scene, checkpoint)
            if len(cache) > _CACHED_SCENES:
                cache.popitem(last=False)
        cache.move_to_end(scene)
        return cache[scene]

    @cached_property
    def _mems(self) -> Mems:
        return Mems(self._options.seed)

    def _sensor(self, name: str) -> Sensor:
        if name not in self._built:
            common = (self._mems, stream(self._options.seed, name), self._options.harsh)
            if name == "ifs":
                self._built[name] = Ifs(self._options.ifs_slices, *common)
            elif name == "ao_wfs":
                self._built[name] = ShackHartmann(*common)
            else:
                self._built[name] = PupilCamera(HOWFS if name == "howfs" else PUPIL_VIEWER, *common)
        return self._built[name]
