"""The one loop: measure, move, and confirm on fresh frames."""

import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np

from gpialignd.alignment.acquisition.imager import View
from gpialignd.alignment.acquisition.light_path import LightPath, Masks
from gpialignd.alignment.control.calibration import Calibration
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.controller import Controller, Move, is_near
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.hold import Hold
from gpialignd.alignment.control.measurer import IsAmiss, Measurer
from gpialignd.alignment.control.observer import SLIP_CODES, Observer, failure_remembered
from gpialignd.alignment.control.pauses import Pauses
from gpialignd.alignment.control.verdict import Verdict, check_within
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Vector
from gpialignd.alignment.validity.quantities import (
    Quantity,
    corrected,
    is_within,
    row_count,
    tightest_tolerance,
    values,
)
from gpialignd.errors import GpialignError

_HARMLESS = 0.5
"""Policy: a correction under this share of the tightest tolerance undoes no other alignment."""
_TOO_SOON_CODES = ("not_found", "no_light", "saturated", "wrong_size")
"""These may be only because an earlier sequence has not been aligned yet."""


class Loop:
    """One sequence within one run. It joins a measurer, a controller and a corrector."""

    def __init__(
        self, context: Context, path: LightPath, name: str, later: Collection[str] | None = None
    ) -> None:
        """In ``all``, ``later`` has the sequences that are aligned after it."""
        settings = context.bench.settings.sequences[name]
        self.name, self.has_begun = name, False
        self._context, self._path, self._is_alone = context, path, later is None
        observer = Observer(context, path, name)
        self._measurer = observer.measurer(name)
        self._measurers = [self._measurer]
        self._hold: Hold | None = None
        if settings.hold:
            self._measurers.append(Observer(context, path, settings.hold).measurer(name))
            if settings.hold not in (later or ()):  # Or its own alignment will show any slip.
                self._hold = Hold(self._measurers[1], name)
        self._corrector = corrector = Corrector(context, settings.corrector, name, runs_up=True)
        self._controller = Controller(
            name,
            corrector.name,
            self._measurer.quantities,
            corrector.model,
            settings.max_corrections,
        )
        self._pauses = Pauses(context, self._hold)
        self._calibration = Calibration(
            context, corrector, self._measurers, self._hold, self._pauses
        )
        self.verdict = Verdict(context, observer, corrector, self._controller)
        self._hold_may_wait = True
        self._unheld: Vector = np.zeros(row_count(self._measurer.quantities))
        self._start: Vector | None = None

    def align(self) -> None:
        """Bring it inside its tolerance, or fail and put the corrector back."""
        self._pauses.pause_if_asked()
        self._start = self._corrector.place() if self._start is None else self._start
        with (
            self.verdict.given(),
            self._corrector.returned_on_failure(),
            self._failure_remembered(),
        ):
            first = self._measure("check" if self.has_begun else "initial")
            if first.may_be_the_beam and not self._calibration.stored():
                self._calibration.measure(reuse=True)  # It fails unless the outline moves.
                first = self._measure("before correcting")
            last = self._converge(first)
            # A reading that nothing was chosen by is as good as a confirmation.
            if (
                self._is_alone
                or last is not first
                or not is_within(last, self._measurer.quantities)
            ):
                self._confirm("confirmation", "out_of_tolerance")
        self._corrector.stay()  # Only now that its set point is stored, in case of a kill.

    def _converge(self, first: Estimate, only_until_near: bool = False) -> Estimate:
        """Correct until the controller has no more to gain, and return the last estimate."""
        estimate = first
        while True:
            if self._pauses.pause_if_asked():
                estimate = self._measure("after pause")
            if not self._wants_move(estimate, estimate is first, only_until_near):
                break
            self._get_ready(estimate)
            if self._measurer.is_outdated(estimate):
                estimate = self._measure("before correcting")
            else:
                estimate = self._correct(estimate)
        if self._hold:
            self._hold.check()
        return estimate

    def _correct(self, before: Estimate) -> Estimate:
        """Make one move and measure its effect, with no pause: drift would pass for that."""
        controller, corrector, seats = (
            self._controller,
            self._corrector,
            self._context.bench.seats(),
        )
        move = controller.next_move(before, self._hold.slip if self._hold else None)
        self._path.verify(self._context.abort)
        corrector.move_to(corrector.position() + move.axes, "correction")
        self._after_moving(move)
        # This reading is no verdict, since the loop would stop on one that is small by luck.
        after = self._measure("after correction", False, partial(controller.fault, move))
        is_worth_storing = controller.learn(move, after) and corrector.is_exact(move.axes)
        if is_worth_storing and controller.plant and seats == self._context.bench.seats():
            self._calibration.store_refined(controller.plant.response)
        return after

    def _confirm(self, purpose: str, code: str) -> None:
        """Measure afresh, and fail with ``code`` unless it is surely inside its tolerance."""
        measurer = self._measurer
        measurer.imager.forget(View.DARK, View.FLOOD)  # A spoiled one would mislead this check too.
        estimate = self._measure(
            purpose, is_amiss=lambda it: not is_within(it, measurer.quantities)
        )
        check_within(estimate, measurer, self._controller.corrections, code)

    def measure_only(self) -> None:
        """Report how it stands, and move no axis."""
        self._pauses.pause_if_asked()
        with self.verdict.given(), self._failure_remembered():
            self._measure("measure only")

    def calibrate(self) -> None:
        """Measure its response anew, and leave the corrector where it is."""
        with self._corrector.returned_on_failure(), self._failure_remembered():
            self._calibration.measure(reuse=False)
            for measurer in self._measurers:  # An axis that slipped has not brought the image back.
                measurer.measure("calibration")

    @contextmanager
    def brought_near(self) -> Iterator[None]:
        """Come in to where readings are exact for this block, and then go back."""
        start = self._corrector.place()
        with self._corrector.returned_on_failure():
            if math.isfinite(self._measurer.recipe.exact_within):
                with self._failure_remembered():
                    self._converge(self._measurer.measure("calibration"), only_until_near=True)
            has_come_in = self._corrector.has_moved
            yield
            if has_come_in:
                self._corrector.move_to(start, "return")

    # What follows lets the plan of ``all`` do a sequence's work in pieces.

    @property
    def masks(self) -> Masks:
        """Where the wheels and folds must be for it to be measured."""
        return self._masks_of(self._measurer)

    @property
    def is_in_view(self) -> bool:
        """Whether it can be measured with no wheel or fold moved."""
        return self._is_in_view(self._measurer)

    @property
    def unsettled_hold_masks(self) -> Masks | None:
        """The masks needed to measure the hold again, or None if it is up to date."""
        self._pauses.let_go_if_paused()
        hold = self._hold
        return self._masks_of(hold.measurer) if hold and hold.is_unsettled else None

    def begin(self) -> None:
        """Correct it ahead of its turn, if it can be measured yet. The verdict comes later."""
        self._pauses.pause_if_asked()
        try:
            estimate = self._measure("initial", is_verdict=False)
        except GpialignError as error:
            if error.code in _TOO_SOON_CODES:
                return
            with self.verdict.failure_reported(), self._failure_remembered():
                raise
        self.has_begun, self._start = True, self._corrector.place()
        self._controller.allow_another()
        with self.verdict.failure_reported(), self._failure_remembered():
            self._converge(estimate)

    def returned_unless_finished(self) -> AbstractContextManager[None]:
        """Put the corrector back if the block fails before this sequence has its verdict."""
        return self._corrector.returned_on_failure(when=lambda _: not self.verdict.is_given)

    def take_hold_if_in_view(self) -> None:
        """Take the hold's reference now, if that saves coming back to its masks."""
        if self._hold and self._hold_waits() and self._is_in_view(self._hold.measurer):
            self._pauses.let_go_if_paused()
            with (
                self.verdict.failure_reported(aborts=False),
                self._corrector.returned_on_failure(),
                self._failure_remembered(),
            ):
                if self._calibration.measure_hold_rows():
                    self._hold.take_hold()

    def settle_hold(self) -> None:
        """Measure what the corrections did to the hold, and trim that if need be."""
        hold, self._hold_may_wait = self._hold, False
        assert hold is not None

        def is_its_fault(cause: BaseException) -> bool:
            return isinstance(cause, GpialignError) and cause.code in SLIP_CODES

        with (
            self.verdict.failure_reported(aborts=False),
            self._corrector.returned_on_failure(self._start, is_its_fault),
            self._failure_remembered(),
        ):
            hold.settle()
        if hold.needs_trimming:
            self._controller.allow_another()
            with self._corrector.returned_on_failure(self._start, is_its_fault):
                self.align()

    def check(self) -> None:
        """Fail if a later move has undone this alignment."""
        self._pauses.pause_if_asked()
        with self.verdict.given(), self._failure_remembered():
            self._confirm("check", "undone")

    def _measure(
        self, purpose: str, is_verdict: bool = True, is_amiss: IsAmiss | None = None
    ) -> Estimate:
        estimate = self._measurer.measure(
            purpose, _wanted_sigma, is_verdict=is_verdict, is_amiss=is_amiss
        )
        self.verdict.note(estimate)
        return estimate

    def _wants_move(self, estimate: Estimate, is_first: bool, only_until_near: bool) -> bool:
        if only_until_near and self._is_near(estimate):
            return False
        # In all, what is as good as the last run left it is not chased for the sake of noise.
        is_off = self._controller.is_off(estimate, is_first and not self._is_alone)
        is_off |= only_until_near or bool(self._hold and self._hold.needs_trimming)
        return is_off and (estimate.is_rough or self._controller.has_corrections_left)

    def _is_near(self, estimate: Estimate) -> bool:
        return is_near(estimate, self._measurer.recipe.exact_within)

    def _get_ready(self, estimate: Estimate) -> None:
        """See to what a move needs: a response, the hold's reference, and axes with no slack."""
        controller, calibration, hold = self._controller, self._calibration, self._hold
        plant, is_near = controller.plant, self._is_near(estimate)
        if plant is None or (plant.is_rough and is_near):
            known = calibration.stored()
            if known is None:
                known = (
                    calibration.measure(reuse=True)
                    if is_near
                    else calibration.measure_roughly(estimate)
                )
            controller.use(known.response, known.steps, is_rough=known.is_rough)
        is_loose = self._corrector.has_unknown_backlash
        if hold and (is_loose or hold.needs_trimming or self._is_large(values(estimate))):
            hold.take_hold()
        if is_loose:
            calibration.take_up_backlash()
            if hold:
                hold.after_correction(was_large=True)

    def _after_moving(self, move: Move) -> None:
        """Note what a move may have disturbed: other alignments, and the hold."""
        settings = self._context.bench.settings
        self._context.disturbances.large_moves += any(
            each.size(move.change) > _HARMLESS * tightest_tolerance(each.unit, settings)
            for each in corrected(settings, self.name)
        )
        if hold := self._hold:
            self._unheld = self._unheld + move.change  # Many small corrections make a large one.
            if was_large := self._is_large(self._unheld) and hold.is_held:
                self._unheld = np.zeros(move.change.size)
            hold.after_correction(was_large, self._hold_waits())

    def _is_large(self, change: Vector) -> bool:
        quantities = self._measurer.quantities
        return any(each.size(change) > each.tolerance for each in quantities if each.is_corrected)

    def _hold_waits(self) -> bool:
        """Whether the hold needs other masks, and ``all`` will measure it when they come round."""
        is_elsewhere = self._hold is not None and self._masks_of(self._hold.measurer) != self.masks
        return is_elsewhere and self._hold_may_wait and not self._is_alone

    def _masks_of(self, measurer: Measurer) -> Masks:
        return self._path.masks_of(measurer.imager.viewing.setup)

    def _is_in_view(self, measurer: Measurer) -> bool:
        lacks_unmasked = measurer.imager.viewing.unmasked and not measurer.imager.unmasked
        return self._masks_of(measurer) == self._path.masks_now() and not lacks_unmasked

    def _failure_remembered(self) -> AbstractContextManager[None]:
        return failure_remembered(self._context, self._corrector, self.name)


def _wanted_sigma(estimate: Estimate, quantity: Quantity) -> float:
    """Return a sigma that is no real part of the offset, nor of the goal once it is there."""
    goal = quantity.goal if quantity.is_corrected else quantity.tolerance
    at_the_goal = min(goal, quantity.tolerance / COVERAGE_SIGMAS) / 2
    return max(at_the_goal, quantity.residual(estimate) / (2 * CLEAR_SIGMAS))
