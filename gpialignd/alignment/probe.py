"""Making one measurement: take its frames, analyse them, and remember the reading."""

from dataclasses import replace

from gpialignd.alignment.analysis import analyse, layout_for, overlays
from gpialignd.alignment.catalogue import recipe_of
from gpialignd.alignment.context import Context
from gpialignd.alignment.evidence import Observation
from gpialignd.alignment.frame_size import check_frame_size
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.observing import observe
from gpialignd.alignment.recipe import Reading
from gpialignd.alignment.results import MeasureStep
from gpialignd.alignment.shots import Shots
from gpialignd.errors import GpialignError, NoPattern, NotFound
from gpialignd.records import Failure


class Probe:
    """Makes the measurement ``name`` as often as asked, for the run of ``sequence``."""

    def __init__(self, context: Context, path: LightPath, name: str, sequence: str) -> None:
        bench = context.bench
        self.name = name
        self.recipe = recipe_of(bench.settings, name)
        self.settings = bench.settings.measurement(name)
        self.observation: Observation | None = None
        """The last reading, with its evidence."""
        self._context = context
        self._path = path
        self._sequence = sequence
        mode = bench.settings.modes[context.mode]
        self._layout = layout_for(self.recipe, self.settings, bench.instrument.dm.settings, mode)
        self._shots = Shots(context, path, name, self._layout)
        self._previous: Reading | None = None

    def average_more(self) -> bool:
        """Use more frames from now on, unless already at the limit."""
        return self._shots.average_more()

    def forget_dark(self) -> None:
        self._shots.forget("dark")

    def measure(
        self, purpose: str, *, is_verdict: bool = False, is_observed: bool = True
    ) -> Reading:
        """A reading from fresh frames. Unless told not to, it is remembered, and may cast doubt."""
        context, weather = self._context, self._context.bench.weather
        weather.read(context.abort, measuring=True)
        reading = self._measure_until_found(purpose)
        if reading.needs_new_unmasked and self.settings.unmasked:
            self._shots.forget("unmasked")
            self._previous = None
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
        has_missed_pattern = False
        while True:
            try:
                return self._measure_once(purpose)
            except NoPattern:
                fallback = self.recipe.usable_fallback(self.settings)
                if (fallback and has_missed_pattern) or not self.average_more():
                    if fallback is None:
                        raise
                    self.recipe, self._previous = fallback, None
                has_missed_pattern = True
            except NotFound:
                if not self.average_more():
                    raise

    def _measure_once(self, purpose: str) -> Reading:
        listener = self._context.listener
        listener.progress(f"{self._sequence}: measuring {self.name} ({purpose})")
        frames = self._shots.take(self.recipe)
        step = MeasureStep(
            sequence=self._sequence,
            measurement=self.name,
            purpose=purpose,
            sensor=self.settings.sensor,
            frames_averaged=self._shots.count,
            unit=self.recipe.unit,
        )
        try:
            check_frame_size(self._context.bench, self.name)
            self._shots.check(frames)
            layout = replace(self._layout, previous=self._previous)
            self._previous = reading = analyse(self.name, self.recipe, frames, layout)
            self._check_rotation(reading)
        except GpialignError as error:
            listener.step(step.changed(error=Failure.of(error)), frames)
            raise
        listener.step(step.changed(**reading.as_dict(), overlays=overlays(reading)), frames)
        return reading

    def _check_rotation(self, reading: Reading) -> None:
        own = self._context.bench.settings.sequences[self._sequence]
        if self.settings is own and own.rotation_tolerance_deg and reading.rotation_deg is None:
            raise GpialignError(
                f"the rotation of {self.name} cannot be measured, "
                "so it cannot be held to rotation_tolerance_deg",
                code="no_rotation",
            )
