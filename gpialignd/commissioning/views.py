"""The sensors in the set-ups that commissioning looks through."""

from typing import Any

from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import UNPOKED, BadFrames, Imager, Viewing
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.results import ExposeStep
from gpialignd.alignment.settings import AlignmentSettings, Setup
from gpialignd.commissioning.survey import Picture


class Viewpoint:
    """A sensor in one set-up, at an exposure that suits it."""

    def __init__(
        self, context: Context, path: LightPath, sensor: str, setup: Setup, typed_s: float | None
    ) -> None:
        self.sensor, self.setup, self._context = sensor, setup, context
        self.camera = context.bench.instrument.cameras[sensor].settings
        self.imager: Imager = BenchImager(
            context.session(), path, Viewing(sensor, setup, exposure_s=typed_s)
        )
        try:
            self.flat = self.imager.take([UNPOKED])
        except BadFrames as bad:
            if not (typed_s and bad.code == "saturated"):  # With the masks out, it may be too long.
                raise
            self.imager = BenchImager(context.session(), path, Viewing(sensor, setup))
            self.flat = self.imager.take([UNPOKED])

    def __str__(self) -> str:
        mode = self._context.bench.settings.modes[self._context.mode].setup
        places = [f"{name} {at}" for name, at in self.setup.items() if mode.get(name) != at]
        return f"{self.sensor} with {', '.join(places)}" if places else self.sensor

    def show(self, purpose: str, picture: Picture) -> str:
        """Archive a picture as a step of the run. A finding refers to it by its purpose."""
        overlays: dict[str, Any] = {"image": picture.overlay}
        step = ExposeStep(
            sensor=self.sensor,
            frames_averaged=1,
            purpose=purpose,
            overlays=overlays,
            setup=self.setup,
            exposure_s=self.imager.exposure_s(),
        )
        self._context.listener.step(step, Frames({"image": picture.image.astype("float32")}))
        return purpose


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
