"""Making one measurement: take sets of frames, analyse them, and let their scatter set sigma."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.shots import Shots, mean_of_sets
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.frame_size import check_frame_size
from gpialignd.alignment.control.observer import Observer
from gpialignd.alignment.control.scatter import Scatter, sets_before_a_jump
from gpialignd.alignment.recipes.analysis import analyse, layout_for, overlays
from gpialignd.alignment.recipes.base import Frames, Reading, Recipe, Vector
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.results import MeasureStep
from gpialignd.alignment.validity.evidence import Observation
from gpialignd.alignment.validity.quantities import Quantity, is_within, quantities_of, sigmas
from gpialignd.errors import Aborted, DeviceFault, GpialignError, NoPattern, NotFound
from gpialignd.records import Failure

SURE_SETS = 4
"""Nothing is blamed on a mechanism or a knock with fewer."""
WORTH_AVERAGING = 0.8
"""If more frames leave more than this fraction of sigma, fixed errors rule it."""
_MOST_SETS = 8
_DIFFERENCES_TO_PASS = 2
_DIFFERENCES_TO_PASS_SHAKEN = 5
_MOST_OVER_SCATTER, _LEAST_RANDOM_OF_TOLERANCE = 4.0, 0.4
"""The scatter of a few repeats may be small by chance, so it is believed only so far."""
_NOISE_OF_SIGMA = 0.35
_SHAKING_OF_TOLERANCE = 0.05
"""Less than this harms nothing."""

_NOTICED_SHIFT, _SPOILT_OF_TOLERANCE = 0.05, 1 / 6

IsAmiss = Callable[[Reading], object]


class Probe:
    """Makes the measurement ``name`` as often as asked, for the run of ``sequence``."""

    def __init__(self, context: Context, path: LightPath, name: str, sequence: str) -> None:
        bench = context.bench
        self.name = name
        self.recipe = recipe_of(bench.settings, name)
        self.settings = bench.settings.measurement(name)
        self.observation: Observation | None = None
        """The last reading, with its evidence."""
        self.baseline: Reading | None = None
        """Where a calibration began, if its corrector is surely back there."""
        self.has_new_zero = False
        """The last reading cannot be compared with the one before it."""
        self._context = context
        self._sequence = sequence
        mode = bench.settings.modes[context.mode]
        self._layout = layout_for(self.recipe, self.settings, bench.instrument.dm.settings, mode)
        self._shots = Shots(context, path, name, sequence, self._layout)
        self._observer = Observer(context, path, name) if name in bench.settings.sequences else None
        self._quantities = quantities_of(bench.settings, name) if name == sequence else []
        turn = self._quantities[1].tolerance if self._quantities[1:] else np.inf
        self._tolerances = np.array([self.settings.tolerance, turn])
        self._previous: Reading | None = None
        self._unconfirmed: Reading | None = None
        """The last set's reading, while a measurement is under way."""
        self._scatter = Scatter()
        self._least_sets, self._usual_sigma = 1, 0.0
        self.renews_unmasked = True
        """Readings that are only compared with each other are better off with one zero."""
        self._has_read = self._expects_a_jump = False
        self._path, self._pauses = path, context.shared.pauses
        self._read_after = bench.moves()

    @property
    def masks(self) -> dict[str, str | None]:
        return self._path.masks_of(self._shots.setup)

    @property
    def is_in_view(self) -> bool:
        """Whether it can be measured with no wheel or fold moved."""
        lacks_unmasked = self._shots.lacks_unmasked and not self.recipe.acquire
        return self.masks == self._path.masks_now() and not lacks_unmasked

    @property
    def is_outdated(self) -> bool:
        """Whether a wheel or an axis has moved since the last reading."""
        return self._read_after != self._context.bench.moves()

    def is_mostly_noise(self, reading: Reading, quantity: Quantity) -> bool:
        """If repeats agree far better than their sigma, more frames would not lower it."""
        seen = self._for_each_value(self._scatter.seen(self._shots.count))[quantity.part.start]
        return bool(seen > _NOISE_OF_SIGMA * quantity.sigma(reading))

    @property
    def shake(self) -> Vector:
        """How far each of one set's values may scatter beyond its own sigma."""
        return self._for_each_value(self._scatter.sigma(self._shots.count))

    @property
    def is_shaking(self) -> bool:
        shaking = self._scatter.shaking(self._shots.count)
        return bool((shaking > _SHAKING_OF_TOLERANCE * self._tolerances).any())

    def random_sigmas(self, reading: Reading) -> Vector:
        """A reading's, less any large error that repeats have shown to be fixed."""
        least = _LEAST_RANDOM_OF_TOLERANCE * np.nan_to_num(self._tolerances, posinf=0)
        most = _MOST_OVER_SCATTER * self._scatter.seen(self._shots.count)
        return np.minimum(sigmas(reading), self._for_each_value(np.maximum(most, least)))

    def shaking_error(self, consequence: str) -> GpialignError:
        offset, rotation = self._scatter.shaking(self._shots.count)
        sizes = {self.recipe.unit: offset, "deg": rotation}
        amount = " and ".join(f"{size:.2g} {unit}" for unit, size in sizes.items() if size)
        return GpialignError(
            f"the image on {self.settings.sensor} shakes by {amount} rms between readings, "
            f"so {consequence}",
            code="shaking",
        )

    def average_more(self) -> bool:
        """Use more frames from now on, or against shaking more sets, unless at the limits."""
        if self._shots.average_more():
            return True
        if not self.is_shaking or self._least_sets == _MOST_SETS:
            return False
        self._least_sets = SURE_SETS if self._least_sets < SURE_SETS else _MOST_SETS
        return True

    def forget_references(self) -> None:
        """The dark and the flood, on which every reading since they were taken has rested."""
        self._shots.forget("dark")
        if "flood" in self.recipe.shots:
            self._shots.forget("flood")

    def expect_a_jump(self) -> None:
        """The daemon has itself moved the image by an unknown amount, which is no knock."""
        self._expects_a_jump = True

    def start_afresh(self) -> None:
        """Readings from far out say nothing of the scatter near by, nor of a knock."""
        self._context.shared.scatters.pop(self.name, None)
        self._scatter, self._expects_a_jump = Scatter(), True

    def measure(
        self,
        purpose: str,
        *,
        is_verdict: bool = False,
        is_observed: bool = True,
        sets: int = 1,
        is_amiss: IsAmiss | None = None,
    ) -> Reading:
        """A reading from fresh frames. Unless told not to, it is remembered, and may cast doubt.

        It has at least so many ``sets``, and enough to be sure if ``is_amiss`` says so.
        """
        context, weather = self._context, self._context.bench.weather
        observer = self._observer if is_observed else None
        self.has_new_zero, self._expects_a_jump = self._expects_a_jump, False

        def sets_needed(reading: Reading, taken: int) -> int:
            if (is_amiss and is_amiss(reading)) or (
                observer and observer.is_surprised(reading, self.shake, self.has_new_zero)
            ):
                return max(sets, SURE_SETS)
            if is_verdict and is_within(reading, self._quantities):
                wanted = _DIFFERENCES_TO_PASS_SHAKEN if self.is_shaking else _DIFFERENCES_TO_PASS
                return max(sets, 2, taken + wanted - self._scatter.differences(self._shots.count))
            return sets

        weather.read(context.abort, measuring=True)
        self._unconfirmed = None
        self._scatter = context.shared.scatters.get(self.name, self._scatter)
        if self._pauses != context.shared.pauses:
            self._pauses = context.shared.pauses
            self._shots.forget("dark")
        most_shift = self._previous.most_beam_shift if self._previous else np.inf
        if self.renews_unmasked and self._shots.beam_shift > most_shift:
            self._renew_unmasked()
        try:
            reading = self._measure_until_found(purpose, sets_needed)
        except (Aborted, DeviceFault):
            # There will be no repeats to clear it, and a false "aligned" is the worse mistake.
            seen = self._unconfirmed
            if seen and observer and observer.is_surprised(seen, self.shake, self.has_new_zero):
                observer.observe(seen, self.shake, self.has_new_zero, is_verdict=False)
            raise
        self._read_after = context.bench.moves()
        self._has_read, self._expects_a_jump = True, self.has_new_zero and not is_observed
        try:
            weather.read(context.abort, measuring=True)
        finally:  # What has been seen counts, even if the run is aborted now.
            if observer:
                self.observation = observer.observe(
                    reading, self.shake, self.has_new_zero, is_verdict=is_verdict
                )
        context.shared.scatters[self.name] = self._scatter
        context.abort.check()
        return reading

    def _measure_until_found(
        self, purpose: str, sets_needed: Callable[[Reading, int], int]
    ) -> Reading:
        """What noise hides gets another look, with more frames while there are more to be had."""
        may_renew = bool(self.settings.unmasked) and (self.renews_unmasked or not self._has_read)
        misses, frames_before = 0, self._shots.count
        while True:
            fallback = self.recipe.usable_fallback(self.settings)
            try:
                if reading := self._measure_once(purpose, sets_needed, may_renew):
                    return reading
                if fallback and self._previous and self._previous.wants_fallback:
                    self._fall_back(fallback, frames_before)
                    continue
                self._renew_unmasked()
                may_renew = self._shots.can_borrow_unmasked  # Another's may be outdated too.
            except NotFound as error:
                misses += 1
                if isinstance(error, NoPattern) and fallback and misses > 1:
                    self._fall_back(fallback, frames_before)
                    misses = 0
                elif not self._shots.average_more() and misses > 1:
                    raise

    def _fall_back(self, fallback: Recipe, frames: int) -> None:
        self.recipe, self._scatter, self._shots.count = fallback, Scatter(), frames
        if "pushed" in fallback.shots:  # It holds the old pattern.
            self._shots.forget("unmasked")
        self._note_new_zero()

    def _is_spoilt(self, reading: Reading) -> bool:
        """Fine structure stops dividing out long before the beam has moved far."""
        most_sigma = max(2 * self._usual_sigma, _SPOILT_OF_TOLERANCE * self.settings.tolerance)
        has_moved = reading.beam_shift > _NOTICED_SHIFT and not self.is_shaking
        return has_moved and reading.sigma > most_sigma

    def _renew_unmasked(self) -> None:
        self._shots.forget("unmasked")
        self._note_new_zero()

    def _note_new_zero(self) -> None:
        """A wheel that has moved, or another method, gives the offset a zero of its own."""
        self._previous = None
        self.has_new_zero |= self._has_read

    def _measure_once(
        self, purpose: str, sets_needed: Callable[[Reading, int], int], may_renew: bool
    ) -> Reading | None:
        """One step, however many sets it takes. None if it needs other frames first."""
        count, earlier = self._shots.count, self._scatter
        # A hold is only compared with itself, and any surprise in that is repeated.
        is_known = earlier.differences(count) or purpose == "hold"
        needed = max(self._least_sets, 1 if is_known else 2)
        shake, tolerances = self.shake, self._for_each_value(self._tolerances)
        sets: list[Frames] = []
        readings: list[Reading] = []
        has_jumped = False
        while True:
            self._context.listener.progress(f"{self._sequence}: measuring {self.name} ({purpose})")
            self._shots.shares_floods = not self.is_shaking
            sets.append(frames := self._shots.take(self.recipe, is_first=not sets))
            readings.append(reading := self._analyse(purpose, frames, 1))
            self._unconfirmed = earlier.added_to(reading, count, 1)
            wants_fallback = reading.wants_fallback and self.recipe.usable_fallback(self.settings)
            if wants_fallback or (may_renew and reading.needs_new_unmasked):
                self._scatter = earlier
                return None
            # A bench that jumps again and again is shaking after all.
            outdated = 0 if has_jumped else sets_before_a_jump(readings, shake, tolerances)
            if outdated is None:
                continue
            has_jumped |= outdated > 0
            del sets[:outdated], readings[:outdated]
            self._scatter, taken = earlier.including(readings, count), len(sets)
            needed = max(needed, sets_needed(self._scatter.added_to(reading, count, 1), taken))
            if taken < needed:
                continue
            if taken > 1:
                reading = self._analyse(purpose, frames := mean_of_sets(sets), taken)
            if may_renew and (reading.needs_new_unmasked or self._is_spoilt(reading)):
                return None
            if reading.beam_shift < _NOTICED_SHIFT:
                self._usual_sigma = reading.sigma
            reading = self._scatter.added_to(reading, count, taken)
            if taken >= (needed := sets_needed(reading, taken)):
                step = self._step(purpose, taken).changed(**reading.as_dict())
                self._context.listener.step(step.changed(overlays=overlays(reading)), frames)
                return reading

    def _analyse(self, purpose: str, frames: Frames, sets: int) -> Reading:
        try:
            if sets == 1:
                check_frame_size(self._context.bench, self.name)
                if not self.recipe.acquire:
                    self._shots.check(frames)
            layout = replace(self._layout, previous=self._previous)
            self._previous = reading = analyse(self.name, self.recipe, frames, layout)
            self._shots.note_beam_shift(reading.beam_shift)
            if len(self._quantities) > 1 and reading.rotation_deg is None:
                raise GpialignError(
                    f"the rotation of {self.name} cannot be measured, "
                    "so it cannot be held to rotation_tolerance_deg",
                    code="no_rotation",
                )
        except GpialignError as error:
            step = self._step(purpose, sets).changed(error=Failure.of(error))
            self._context.listener.step(step, frames)
            raise
        return reading

    def _for_each_value(self, offset_and_rotation: Vector) -> Vector:
        return np.repeat(offset_and_rotation, [self.recipe.dimensions, 1])

    def _step(self, purpose: str, sets: int) -> MeasureStep:
        exposure_s, flood_exposure_s = self._shots.exposures_s(self.recipe)
        return MeasureStep(
            sequence=self._sequence,
            measurement=self.name,
            purpose=purpose,
            sensor=self.settings.sensor,
            frames_averaged=sets * self._shots.count,
            sets=sets,
            exposure_s=exposure_s,
            flood_exposure_s=flood_exposure_s,
            unit=self.recipe.unit,
        )
