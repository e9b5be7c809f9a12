"""A bench's sensors, each built when first used, with a small cache of noiseless images."""

import threading
import time
from collections import Counter, OrderedDict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpialign_hardware.sim.chance import stream
from gpialign_hardware.sim.description import Build, Description
from gpialign_hardware.sim.optics.arrays import Real
from gpialign_hardware.sim.optics.mems import Mems
from gpialign_hardware.sim.scene import Scene
from gpialign_hardware.sim.sensors.sensor import Sensor
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import Aborted, BadInput

_LONGEST_EXPOSURE_S = 3600
_CACHED_SCENES = 3
_MOMENTS, _MOST_LOD = 64, 18


class Exposure(NamedTuple):
    """A frame that has been taken, but not yet computed."""

    sensor: str
    scene: Scene
    exposure_s: float
    started_s: float


class Sensors:
    def __init__(self, description: Description, build: Build, noise_epoch: int) -> None:
        """A new ``noise_epoch`` keeps a restarted bench from repeating its noise."""
        self._description, self._build = description, build
        self._specs = specs = description.parts.sensors
        self._locks = {name: threading.Lock() for name in specs}
        self._noise = {name: stream(build.seed, f"{name} {noise_epoch}") for name in specs}
        self._built: dict[str, Sensor[Any]] = {}
        self._caches = {name: OrderedDict[Scene, Real]() for name in specs}

    def begin(self, sensor: str, scene: Scene, exposure_s: float | None) -> Exposure:
        self._check_exists(sensor)
        if exposure_s is None:
            exposure_s = self._specs[sensor].exposure_s
        if not 0 <= exposure_s <= _LONGEST_EXPOSURE_S:
            raise BadInput(f"{sensor} exposes for 0 to {_LONGEST_EXPOSURE_S} s, not {exposure_s}")
        return Exposure(sensor, scene, float(exposure_s), time.monotonic())

    def read(self, exposure: Exposure, interrupted: threading.Event | None = None) -> Frame:
        name, scene = exposure.sensor, exposure.scene
        with self._locks[name]:
            sensor = self._sensor(name)
            scene = sensor.shaken(scene, self._noise[name])
            light = self._light(name, scene, interrupted) if name in scene.lit else None
            dose = exposure.exposure_s / self._specs[name].exposure_s
            data = sensor.read_out(light, dose, self._noise[name])
        return Frame(data, exposure.started_s, sensor.wavelengths_um(scene))

    def landmarks(self, name: str, scene: Scene) -> dict[str, Any]:
        self._check_exists(name)
        with self._locks[name]:
            return self._sensor(name).landmarks(scene)

    def contrast(self, name: str, scene: Scene) -> dict[int, float]:
        """The mean in each ring of one λ/D about the star, over a long exposure."""
        self._check_exists(name)
        with self._locks[name]:
            sensor, rng = self._sensor(name), stream(0, "contrast")
            moments = Counter(sensor.shaken(scene, rng) for _ in range(_MOMENTS))
            images, scales = zip(*map(sensor.star_image, moments), strict=True)
            x, y = sensor.landmarks(scene)["star"]
        image = np.average(images, axis=0, weights=list(moments.values()))
        rows, columns = np.indices(image.shape)
        rings = np.rint(np.hypot(columns - x, rows - y) / scales[0])
        return {lod: float(image[rings == lod].mean()) for lod in range(1, _MOST_LOD + 1)}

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
    def mems(self) -> Mems:
        return Mems(self._build.seed, self._description.parts.dm, self._build.flaws)

    def _sensor(self, name: str) -> Sensor[Any]:
        if name not in self._built:
            rng = stream(self._build.seed, name)
            self._built[name] = self._description.sensor_types[name](self._build, self.mems, rng)
        return self._built[name]

    def _check_exists(self, name: str) -> None:
        if name not in self._specs:
            raise BadInput(f"this bench has no sensor '{name}'; it has {', '.join(self._specs)}")
