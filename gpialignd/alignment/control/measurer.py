"""The measurer: it repeats, averages and falls back until its estimate is good enough."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames, mean_of_sets
from gpialignd.alignment.acquisition.imager import BadFrames, Imager, View
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.scatter import Repeats, Scatter
from gpialignd.alignment.control.unmasked_age import UnmaskedAge
from gpialignd.alignment.recipes.analysis import analyse, overlays, refusing_odd_frames
from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS, Layout, Reading, Recipe, Vector
from gpialignd.alignment.recipes.shots import MORE_FRAMES, acquisition
from gpialignd.alignment.results import MeasureStep
from gpialignd.alignment.validity.quantities import Quantity, is_within
from gpialignd.errors import Aborted, DeviceFault, GpialignError, NoPattern, NotFound
from gpialignd.records import Failure

MIN_SETS_TO_REPORT_FAULT = 4
"""Policy: nothing is blamed on a mechanism or a knock with fewer."""
_MOST_SETS = 8
_DIFFERENCES_TO_PASS, _DIFFERENCES_TO_PASS_SHAKEN = 2, 5
"""Policy: the repeats that a verdict of "aligned" must rest on."""
_WORTH_AVERAGING = 0.8
"""Policy: if four times the frames leave more than this share of sigma, fixed errors rule it."""
_NOISE_OF_SIGMA = 0.35
"""Policy: if repeats scatter by less than this share of sigma, more frames would not lower it."""
_SHAKING_OF_TOLERANCE = 0.05
"""Policy: less than this harms nothing."""

IsAmiss = Callable[[Estimate], object]
WantedSigma = Callable[[Estimate, Quantity], float]


class Witness(Protocol):
    """Hears of every reading, and keeps the daemon's knowledge of the bench up to date."""

    def begin(self) -> None:
        """A measurement is about to take its first frame."""

    def check_frames(self) -> None:
        """Raise if the set just taken cannot mean what the configuration says."""

    def is_surprised(self, estimate: Estimate) -> bool:
        """Whether this would count as a knock, or take back a result that still stands."""

    def report(self, step: MeasureStep, frames: Frames) -> None: ...

    def end(self, estimate: Estimate, is_observed: bool, is_verdict: bool) -> None:
        """The measurement is over. One that is observed is remembered, and may cast doubt."""

    def cut_short(self, estimate: Estimate) -> None:
        """An abort or a fault has left this estimate of one set without its repeats."""


@dataclass(frozen=True)
class Subject:
    """What is measured, and for which sequence's run."""

    name: str
    sequence: str
    recipe: Recipe
    layout: Layout
    quantities: list[Quantity]


@dataclass(frozen=True)
class _Demand:
    purpose: str
    is_verdict: bool
    is_observed: bool
    sets: int
    is_amiss: IsAmiss | None


class _NeedsOtherFrames(Exception):
    """A reading has asked for its fallback, or for new unmasked frames."""

    def __init__(self, fallback: Recipe | None = None) -> None:
        self.fallback = fallback


class Measurer:
    """Makes one measurement as often as asked, within one run."""

    def __init__(
        self,
        subject: Subject,
        imager_for: Callable[[Recipe], Imager],
        witness: Witness,
        scatter: Scatter | None = None,
    ) -> None:
        """``scatter`` is shared with any other measurer of the same thing in this run."""
        self.name, self.quantities = subject.name, subject.quantities
        self.imager = imager = imager_for(subject.recipe)
        self.recipe = subject.recipe
        """The one in use, which may be a fallback."""
        self.renews_unmasked = True
        """Readings that are only compared with each other are better off with one zero."""
        self._subject, self._imager_for, self._witness = subject, imager_for, witness
        self._take_set = acquisition(subject.recipe, imager, subject.layout)
        self._unmasked_age = UnmaskedAge(imager, self.quantities[0].tolerance)
        self._scatter = scatter or Scatter()
        self._previous: Reading | None = None
        self._last: Estimate | None = None
        self._zero, self._least_sets, self._averaging_helps = 0, 1, True

    def measure(
        self,
        purpose: str,
        wanted: WantedSigma | None = None,
        *,
        is_verdict: bool = False,
        is_observed: bool = True,
        sets: int = 1,
        is_amiss: IsAmiss | None = None,
    ) -> Estimate:
        """Return an estimate from fresh frames, averaged until its sigma is as ``wanted``.

        It has at least so many ``sets``, and enough to be sure if ``is_amiss`` says so.
        """
        demand = _Demand(purpose, is_verdict, is_observed, sets, is_amiss)
        estimate = self._measure_once(demand)
        while (
            wanted and (noisy := self._too_noisy(estimate, wanted)) and self._average_more(estimate)
        ):
            before, estimate = estimate, self._measure_once(demand)
            self._averaging_helps = any(
                each.sigma(estimate) < _WORTH_AVERAGING * each.sigma(before) for each in noisy
            )
        return estimate

    @property
    def has_measured(self) -> bool:
        return self._last is not None

    def is_outdated(self, estimate: Estimate) -> bool:
        """Whether a wheel or an axis has moved since, or the run has paused."""
        return estimate.state != self.imager.state

    def lose_zero(self) -> None:
        """Note that the daemon has itself shifted the reading by an unknown amount."""
        self._zero += 1

    def shaking_error(self, estimate: Estimate, consequence: str) -> GpialignError:
        """Return the error that blames the shaking, and so no mechanism."""
        sizes = {self.recipe.unit: estimate.shaking[0], "deg": estimate.shaking[-1]}
        amount = " and ".join(f"{size:.2g} {unit}" for unit, size in sizes.items() if size)
        return GpialignError(
            f"the image on {self.imager.viewing.sensor} shakes by {amount} rms between readings, "
            f"so {consequence}",
            code="shaking",
        )

    def _too_noisy(self, estimate: Estimate, wanted: WantedSigma) -> list[Quantity]:
        """Return the quantities that averaging should improve. This is the one rule for that."""

        def may_gain(each: Quantity) -> bool:
            sigma, wanted_sigma = each.sigma(estimate), wanted(estimate, each)
            # More frames remove only what scatters, and on a slow camera they cost minutes.
            is_noisy = estimate.scatter[each.part.start] > max(
                wanted_sigma, _NOISE_OF_SIGMA * sigma
            )
            may_fail = COVERAGE_SIGMAS * sigma > each.tolerance / 2
            return sigma > wanted_sigma and bool(is_noisy or may_fail)

        if estimate.is_rough or not (self._averaging_helps or estimate.is_shaking):
            return []
        return [each for each in self.quantities if may_gain(each)]

    def _average_more(self, estimate: Estimate | None = None) -> bool:
        """Use more frames from now on, or against shaking more sets, unless at the limits."""
        most = self._subject.layout.settings.max_frames
        if self.imager.count < most:
            self.imager.count = min(MORE_FRAMES * self.imager.count, most)
        elif estimate and estimate.is_shaking and self._least_sets < _MOST_SETS:
            self._least_sets = max(2 * self._least_sets, MIN_SETS_TO_REPORT_FAULT)
        else:
            return False
        return True

    def _measure_once(self, demand: _Demand) -> Estimate:
        self._witness.begin()
        if self.renews_unmasked and self._unmasked_age.is_known_to_be_old:
            self._renew_unmasked()
        self._last = estimate = self._until_found(demand)
        self._witness.end(estimate, demand.is_observed, demand.is_verdict)
        return estimate

    def _until_found(self, demand: _Demand) -> Estimate:
        """Give what noise hides another look, with more frames or else with the fallback."""
        may_renew = self.imager.viewing.unmasked and (self.renews_unmasked or not self._last)
        renewals = 1 if may_renew else 0
        misses, first_count = 0, self.imager.count
        while True:
            try:
                return self._repeat(demand, may_renew=renewals > 0)
            except _NeedsOtherFrames as need:
                if need.fallback:
                    self._fall_back(need.fallback, first_count)
                else:
                    self._renew_unmasked()
                    renewals -= not self.imager.can_borrow_unmasked  # Those may be old too.
            except NotFound as error:
                misses += 1
                if isinstance(error, NoPattern) and misses > 1 and (fallback := self._fallback):
                    self._fall_back(fallback, first_count)
                    misses = 0
                elif not self._average_more() and misses > 1:
                    raise

    def _repeat(self, demand: _Demand, may_renew: bool) -> Estimate:
        """Take sets until there are enough, and return the estimate of their mean."""
        count, subject = self.imager.count, self._subject
        needed = self._least_sets
        repeats = Repeats(self._scatter, count, subject.recipe.dimensions, self._tolerances)
        try:
            while True:
                frames, reading = self._take_and_analyse(demand, repeats)
                if reading.wants_fallback and self._fallback:
                    raise _NeedsOtherFrames(self._fallback)
                if may_renew and reading.needs_new_unmasked:
                    raise _NeedsOtherFrames
                if self._last and self._last.is_rough and not reading.is_rough:
                    self._scatter.clear()  # That from far out says nothing of the scatter near by.
                if not repeats.add(frames, reading):
                    continue
                one = self._estimate(reading, repeats.scatter, 1)
                needed = max(needed, self._sets_needed(demand, one, repeats))
                if repeats.count < needed:
                    continue
                if repeats.count > 1:
                    with refusing_odd_frames(self.name):
                        frames = mean_of_sets(repeats.sets)
                    reading = self._analyse(demand, frames, repeats.count)
                is_spoilt = self._unmasked_age.has_spoilt(reading, one.is_shaking)
                if may_renew and (reading.needs_new_unmasked or is_spoilt):
                    raise _NeedsOtherFrames
                estimate = self._estimate(reading, repeats.scatter, repeats.count)
                if repeats.count >= (needed := self._sets_needed(demand, estimate, repeats)):
                    self._scatter.repeats = repeats.scatter.repeats
                    self._report(demand, frames, repeats.count, estimate)
                    return estimate
        except (Aborted, DeviceFault):
            if demand.is_observed and repeats.readings:
                self._witness.cut_short(self._estimate(repeats.readings[-1], self._scatter, 1))
            raise

    def _sets_needed(self, demand: _Demand, estimate: Estimate, repeats: Repeats) -> int:
        is_surprising = demand.is_observed and self._witness.is_surprised(estimate)
        if is_surprising or (demand.is_amiss and demand.is_amiss(estimate)):
            return max(demand.sets, MIN_SETS_TO_REPORT_FAULT)
        if demand.is_verdict and is_within(estimate, self.quantities):
            wanted = _DIFFERENCES_TO_PASS_SHAKEN if estimate.is_shaking else _DIFFERENCES_TO_PASS
            lacking = wanted - repeats.scatter.differences(self.imager.count)
            return max(demand.sets, 2, repeats.count + lacking)
        # A hold is only compared with itself, and any surprise in that is repeated.
        is_known = self._scatter.differences(self.imager.count) or demand.purpose == "hold"
        return max(demand.sets, 1 if is_known else 2)

    def _take_and_analyse(self, demand: _Demand, repeats: Repeats) -> tuple[Frames, Reading]:
        self.imager.progress(f"measuring {self.name} ({demand.purpose})")
        if self._shaking(repeats.scatter).any():  # One flood would hide half of the shaking.
            self.imager.forget(View.FLOOD)
        try:
            with refusing_odd_frames(self.name):
                frames = self._take_set()
        except BadFrames as bad:
            self._report(demand, bad.frames, 1, bad)
            raise
        return frames, self._analyse(demand, frames, 1)

    def _analyse(self, demand: _Demand, frames: Frames, sets: int) -> Reading:
        try:
            self._witness.check_frames()
            layout = replace(self._subject.layout, previous=self._previous)
            self._previous = reading = analyse(self.name, self.recipe, frames, layout)
            if len(self.quantities) > 1 and reading.rotation_deg is None:
                raise GpialignError(
                    f"the rotation of {self.name} cannot be measured, "
                    "so it cannot be held to rotation_tolerance_deg",
                    code="no_rotation",
                )
        except GpialignError as error:
            self._report(demand, frames, sets, error)
            raise
        self._unmasked_age.note(reading)
        return reading

    @property
    def _fallback(self) -> Recipe | None:
        return self.recipe.usable_fallback(self._subject.layout.settings)

    def _fall_back(self, fallback: Recipe, count: int) -> None:
        if fallback.traits.light is not self.recipe.traits.light:
            self.imager = self._imager_for(fallback)
            self._unmasked_age = UnmaskedAge(self.imager, self.quantities[0].tolerance)
        self.recipe, self.imager.count = fallback, count
        self._take_set = acquisition(fallback, self.imager, self._subject.layout)
        self._scatter.clear()
        if "pushed" in fallback.shots:  # They hold the old pattern.
            self.imager.forget(View.UNMASKED)
        self._start_anew()

    def _renew_unmasked(self) -> None:
        self.imager.forget(View.UNMASKED)
        self._start_anew()

    def _start_anew(self) -> None:
        """A wheel that has moved, or another method, gives the offset a zero of its own."""
        self._previous = None
        if self._last:
            self.lose_zero()

    @property
    def _tolerances(self) -> Vector:
        """Those of the offset and the rotation."""
        return np.array([*(each.tolerance for each in self.quantities), np.inf][:2])

    def _shaking(self, scatter: Scatter) -> Vector:
        shaking = scatter.shaking(self.imager.count)
        return np.where(shaking > _SHAKING_OF_TOLERANCE * self._tolerances, shaking, 0.0)

    def _estimate(self, reading: Reading, scatter: Scatter, sets: int) -> Estimate:
        count, lengths = self.imager.count, [self.recipe.dimensions, 1]
        widened = scatter.added_to(reading, count, sets)
        return Estimate(
            **{each.name: getattr(widened, each.name) for each in fields(Reading)},
            zero=self._zero,
            state=self.imager.state,
            sets=sets,
            scatter=np.repeat(scatter.seen(count), lengths),
            shake=np.repeat(scatter.sigma(count), lengths),
            shaking=np.repeat(self._shaking(scatter), lengths),
        )

    def _report(
        self, demand: _Demand, frames: Frames, sets: int, outcome: Estimate | GpialignError
    ) -> None:
        imager, has_flood = self.imager, "flood" in self.recipe.shots
        is_all_flood = has_flood and not {"unpoked", "pushed"} & {*self.recipe.shots}
        has_own_flood = has_flood and not (is_all_flood or imager.viewing.exposure_s)
        step = MeasureStep(
            sequence=self._subject.sequence,
            measurement=self.name,
            purpose=demand.purpose,
            sensor=imager.viewing.sensor,
            frames_averaged=sets * imager.count,
            sets=sets,
            exposure_s=imager.exposure_s(View.FLOOD if is_all_flood else View.LIT),
            flood_exposure_s=imager.exposure_s(View.FLOOD) if has_own_flood else None,
            unit=self.recipe.unit,
        )
        if isinstance(outcome, Estimate):
            step = step.changed(**outcome.as_dict(), overlays=overlays(outcome))
        else:
            step = step.changed(error=Failure.of(outcome))
        self._witness.report(step, frames)
