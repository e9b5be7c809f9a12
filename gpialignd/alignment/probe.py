"""Taking one measurement: set up, take darks, expose, poke, expose, unpoke, analyse."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment import patterns
from gpialignd.alignment.context import Context
from gpialignd.alignment.evidence import Observation
from gpialignd.alignment.exposure_checks import check_light, check_saturation
from gpialignd.alignment.frame_size import check_frame_size
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.observing import observe
from gpialignd.alignment.recipe import Frames, Layout, Reading, Shot
from gpialignd.alignment.recipes import RECIPES
from gpialignd.alignment.results import MeasureStep
from gpialignd.devices.interfaces import Frame
from gpialignd.errors import DeviceFault, GpialignError, NotFound
from gpialignd.records import Failure

_GROWTH = 4
"""Four times the frames halve the noise."""


class Probe:
    """Makes the measurement ``name`` as often as asked, for the run of ``sequence``."""

    def __init__(self, context: Context, path: LightPath, name: str, sequence: str) -> None:
        bench = context.bench
        self.name = name
        self.recipe = RECIPES[name]
        self.settings = bench.settings.measurement(name)
        self.observation: Observation | None = None
        """The last reading, with its evidence."""
        self._context = context
        self._path = path
        self._sequence = sequence
        self._camera = bench.instrument.cameras[self.settings.sensor]
        self._jumps = {axis: axis.history.jumps for axis in bench.instrument.axes.values()}
        mode = bench.settings.modes[context.mode]
        self._layout = Layout(self.settings, bench.instrument.dm.settings, mode)
        self._setup = mode.setup | self.settings.setup
        self._shots = self.recipe.shots
        if self.recipe.pattern and self.recipe.sensor_kind == "camera":
            self._shots += tuple(patterns.further_shots(self._layout.dm))
        self._count = self.settings.frames
        self._dark: Frame | None = None

    def average_more(self) -> bool:
        """Use more frames from now on, unless already at the limit."""
        if self._count >= self.settings.max_frames:
            return False
        self._count, self._dark = min(self._count * _GROWTH, self.settings.max_frames), None
        return True

    def forget_dark(self) -> None:
        self._dark = None

    def measure(
        self, purpose: str, *, is_verdict: bool = False, is_observed: bool = True
    ) -> Reading:
        """A reading from fresh frames. Unless told not to, it is remembered, and may cast doubt."""
        context, weather = self._context, self._context.bench.weather
        weather.read(context.abort, measuring=True)
        reading = self._measure_until_found(purpose)
        try:
            weather.read(context.abort, measuring=True)
        finally:  # What has been seen counts, even if the run is aborted now.
            if is_observed and self.name in context.bench.settings.sequences:
                self.observation = observe(
                    context, self._path, self.name, reading, is_verdict=is_verdict
                )
        context.abort.check()
        return reading

    def _measure_until_found(self, purpose: str) -> Reading:
        """What noise hides gets another look with more frames."""
        while True:
            try:
                return self._measure_once(purpose)
            except NotFound:
                if not self.average_more():
                    raise

    def _measure_once(self, purpose: str) -> Reading:
        listener = self._context.listener
        listener.progress(f"{self._sequence}: measuring {self.name} ({purpose})")
        frames = self._take_frames()
        step = MeasureStep(
            sequence=self._sequence,
            measurement=self.name,
            purpose=purpose,
            sensor=self.settings.sensor,
            frames_averaged=self._count,
            unit=self.recipe.unit,
        )
        try:
            check_frame_size(self._context.bench, self.name)
            self._check_light(frames)
            reading = self.recipe.analyse(frames, self._layout)
            if not np.isfinite([*reading.offset, reading.sigma]).all():
                raise NotFound(f"the measurement of {self.name} is not finite")
        except GpialignError as error:
            listener.step(step.changed(error=Failure.of(error)), frames)
            raise
        overlays = {view: fit.overlay() for view, fit in reading.fits.items()}
        listener.step(step.changed(**reading.as_dict(), overlays=overlays), frames)
        return reading

    def _take_frames(self) -> Frames:
        shots = {shot: self._take(shot) for shot in self._shots}
        if len({frame.data.shape for frame in shots.values()}) > 1:
            raise DeviceFault(f"{self._camera.name} changed its frame size during the run")
        images: dict[str, NDArray[Any]] = {shot: frame.data for shot, frame in shots.items()}
        if self.recipe.sensor_kind == "wfs":
            images = {"intensity": images["unpoked"][0]} | {
                shot: maps[1] for shot, maps in images.items()
            }
        if "flood" in images and images["flood"].ndim == 3:
            images["flood"] = _mean_of_finite(images["flood"])  # The hole is alike in every slice.
        return Frames(images, shots[self.recipe.shots[-1]].wavelengths_um)

    def _take(self, shot: Shot) -> Frame:
        context = self._context
        if shot == "dark" and self._dark is not None:
            return self._dark
        changes = {"dark": context.bench.settings.dark, "flood": self.settings.flood}.get(shot, {})
        self._check_nothing_has_moved()
        self._path.set_up(self._path.as_found(self._setup | changes), context.abort)
        if shot.startswith("poked"):
            assert self.recipe.pattern is not None and self.settings.poke_um is not None
            poke_um = self.settings.poke_um * self.recipe.pattern(self._layout)
            if shot != "poked":
                poke_um = patterns.one_actuator_along(poke_um, self._layout.dm, shot)
            with context.bench.instrument.dm.poking(poke_um, context.abort):
                frame = self._expose()
        else:
            frame = self._expose()
        self._check_nothing_has_moved()
        if shot == "dark":
            self._dark = frame
        return frame

    def _expose(self) -> Frame:
        return self._camera.average(self.settings.exposure_s, self._count, self._context.abort)

    def _check_nothing_has_moved(self) -> None:
        self._path.verify(self._context.abort)
        self._context.bench.instrument.read_axes(self._context.abort)
        for axis, jumps in self._jumps.items():
            axis.check_no_jump_since(jumps)

    def _check_light(self, frames: Frames) -> None:
        for view, image in frames.views().items():
            if view != "poked":
                check_light(self._camera.name, image)
                check_saturation(self._camera.name, frames[view], self._camera.settings.saturation)


def _mean_of_finite(cube: NDArray[Any]) -> NDArray[Any]:
    finite = np.isfinite(cube)
    with np.errstate(invalid="ignore"):
        mean: NDArray[Any] = np.where(finite, cube, 0).sum(axis=0) / finite.sum(axis=0)
    return mean.astype(np.float32)
