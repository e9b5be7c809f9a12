"""The sensors in the set-ups that commissioning looks through."""

from contextlib import suppress
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from gpialignd.alignment.acquisition.exposure import Meter, find_exposure
from gpialignd.alignment.acquisition.exposure_checks import changed_size, check_saturation
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.pokes import within_room
from gpialignd.alignment.acquisition.watched_camera import WatchedCamera
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.recipes.base import Frames
from gpialignd.alignment.results import ExposeStep
from gpialignd.alignment.settings import AlignmentSettings, Setup
from gpialignd.commissioning.survey import Picture
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.errors import GpialignError

_DARK_FRAMES = 16


class SensorView:
    """Every frame passes the guards of any run, and is void if somebody else moves anything."""

    def __init__(
        self, context: Context, path: LightPath, sensor: str, setup: Setup, typed_s: float | None
    ) -> None:
        instrument = context.bench.instrument
        self.sensor, self.setup = sensor, setup
        self.dm, self.flat_um = instrument.dm.settings, instrument.dm.flat_um
        self.camera = instrument.cameras[sensor]
        self.progress = context.listener.progress
        self._context, self._watched = context, WatchedCamera(context, path, sensor)
        self._typed_s = typed_s
        self._shape: tuple[int, ...] | None = None

    def __str__(self) -> str:
        mode = self._context.bench.settings.modes[self._context.mode].setup
        places = [f"{name} {at}" for name, at in self.setup.items() if mode.get(name) != at]
        return f"{self.sensor} with {', '.join(places)}" if places else self.sensor

    @cached_property
    def exposure_s(self) -> float:
        def intensity(seconds: float, changes: Setup | None = None) -> NDArray[Any]:
            self.progress(f"finding the exposure of {self.sensor} ({seconds:.3g} s)")
            return self.camera.intensity(self._take(seconds, 1, changes or {}, None).data)

        settings = self.camera.settings
        if self._typed_s:  # With the masks out, it may be too long.
            frame = intensity(self._typed_s)
            with suppress(GpialignError):
                check_saturation(self.sensor, frame, settings.saturation)
                return self._typed_s
        dark = intensity(settings.exposure_range_s[0], self._context.bench.settings.dark)
        return find_exposure(self.sensor, settings, Meter(dark), intensity).seconds

    def dark(self) -> NDArray[Any]:
        return self._take(
            self.exposure_s, _DARK_FRAMES, self._context.bench.settings.dark, None
        ).data

    def expose(self, poke_um: Surface | None, frames: int) -> NDArray[Any]:
        return self.frame(poke_um, frames).data

    def frame(self, poke_um: Surface | None, frames: int) -> Frame:
        now = self._context.bench.instrument.dm.settings
        if poke_um is not None and now.bad_actuators != self.dm.bad_actuators:
            poke_um = within_room(poke_um, self.flat_um, now)  # Spare those found since.
        return self._take(self.exposure_s, frames, {}, poke_um)

    def show(self, purpose: str, picture: Picture) -> str:
        """Archive a picture as a step of the run. A finding refers to it by its purpose."""
        overlays: dict[str, Any] = {"image": picture.overlay}
        step = ExposeStep(
            sensor=self.sensor,
            frames_averaged=1,
            purpose=purpose,
            overlays=overlays,
            setup=self.setup,
            exposure_s=self.exposure_s,
        )
        self._context.listener.step(step, Frames({"image": picture.image.astype("float32")}))
        return purpose

    def _take(self, seconds: float, frames: int, changes: Setup, poke_um: Surface | None) -> Frame:
        frame = self._watched.expose(self.setup | changes, seconds, frames, poke_um)
        if self._shape not in (None, frame.data.shape):
            raise changed_size(self.sensor)
        self._shape = frame.data.shape
        return frame


def open_setup(settings: AlignmentSettings, mode: str, measurement: str) -> Setup:
    """With as few masks in the beam as the file's own set-ups allow."""
    own, masks = settings.measurement(measurement), settings.modes[mode].setup
    if own.unmasked:
        return masks | own.setup | own.unmasked
    # Whatever takes one mask out to see another is also a way to take that mask out.
    taken_out = {
        selector: position
        for other in settings.every_measurement().values()
        if other.sensor == own.sensor
        for selector, position in other.setup.items()
        if masks.get(selector, position) != position
    }
    return masks | own.setup | taken_out


def other_lights(settings: AlignmentSettings, mode: str, measurement: str) -> list[Setup]:
    """Its set-up with each other source that the file aligns by, such as an internal one."""
    own, masks = settings.measurement(measurement).setup, settings.modes[mode].setup
    setups = [
        masks
        | {name: at if name in masks else other.setup.get(name, at) for name, at in own.items()}
        for other in settings.sequences.values()
    ]
    return [setup for setup in setups if setup != masks | own]
