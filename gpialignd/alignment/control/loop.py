"""The one loop: measure, correct, and confirm on fresh frames."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.approach import Approach
from gpialignd.alignment.control.calibration import (
    measure_hold_rows,
    measure_response,
    steps_along,
    take_up_backlash,
)
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.divergence import Correction
from gpialignd.alignment.control.hold import Hold
from gpialignd.alignment.control.observer import SLIP_CODES, failure_remembered
from gpialignd.alignment.control.probe import WORTH_AVERAGING, IsAmiss, Probe
from gpialignd.alignment.control.run_up import MOST_UNEVENNESS, RunUpErrors
from gpialignd.alignment.control.step_sizes import StepSizes
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Reading, Vector
from gpialignd.alignment.results import AlignmentResult
from gpialignd.alignment.validity.quantities import (
    Quantity,
    capped,
    is_within,
    quantities_of,
    tightest_tolerance,
    values,
)
from gpialignd.alignment.validity.response import (
    Response,
    directions_of,
    store_rows,
    stored_response,
)
from gpialignd.alignment.validity.seating import unsure_since_reseated
from gpialignd.alignment.validity.standing import other_masks
from gpialignd.errors import Aborted, GpialignError, with_cause
from gpialignd.records import Failure

_HARMLESS = 0.5
"""Of the tightest tolerance in its unit: so small a correction cannot undo another alignment."""
_CORRECTIONS_FOR_A_RUN_UP, _CORRECTIONS_FOR_STEPS = 2, 4
_TOO_SOON_CODES = ("not_found", "no_light", "saturated", "wrong_size")
"""These may be only because an earlier sequence has not been aligned yet."""


class Loop:
    """One sequence within one run. Its verdicts and failures are reported to the listener."""

    def __init__(
        self, context: Context, path: LightPath, name: str, later: Collection[str] | None = None
    ) -> None:
        """In ``all``, ``later`` has the sequences that are aligned after it."""
        self.name = name
        self.has_begun = False
        self._context = context
        self._settings = settings = context.bench.settings.sequences[name]
        self._quantities = quantities_of(context.bench.settings, name)
        self._corrected = [each for each in self._quantities if each.is_corrected]
        self._path = path
        self._is_alone = later is None
        self._probe = Probe(context, path, name, name)
        self._probes = [self._probe]
        self._hold: Hold | None = None
        if settings.hold:
            self._probes.append(Probe(context, path, settings.hold, name))
            if settings.hold not in (later or ()):  # Or its own alignment will show any slip.
                self._hold = Hold(self._probes[1], name)
        self._corrector = Corrector(context, settings.corrector, name, runs_up=True)
        self._run_up_errors = RunUpErrors(self._corrector.run_ups)
        self._step_sizes = StepSizes(self._corrector.counts_steps)
        self._corrections = 0
        self._spare_corrections = _CORRECTIONS_FOR_STEPS * int(self._corrector.counts_steps.any())
        self._averaging_helps = self._hold_may_wait = True
        self._pauses = context.shared.pauses
        self._unheld: Vector = np.zeros(self._corrected[-1].part.stop)
        self._start: Vector | None = None
        self._verdict_after: tuple[int, ...] | None = None
        """What had disturbed the bench by the last verdict."""
        self._initial: Reading | None = None
        self._found: Reading | None = None
        """The first reading of the alignment or check that is under way."""
        self._latest: Reading | None = None

    @property
    def masks(self) -> dict[str, str | None]:
        return self._probe.masks

    @property
    def is_in_view(self) -> bool:
        return self._probe.is_in_view

    @property
    def may_be_undone(self) -> bool:
        return self._verdict_after != self._disturbances()

    @property
    def is_surely_seated(self) -> bool:
        return self._why_unseated() is None

    @property
    def unsettled_hold_masks(self) -> dict[str, str | None] | None:
        """Those of its hold, if that has yet to be measured after its corrections."""
        self._let_go_if_paused()
        return self._hold.probe.masks if self._hold and self._hold.is_unsettled else None

    def calibrate(self) -> None:
        with self._corrector.returned_on_failure(), self._failure_remembered():
            self._measure_response(reuse=False)
            for probe in self._probes:  # An axis that slipped has not brought the image back.
                probe.measure("calibration")

    @contextmanager
    def brought_near(self) -> Iterator[None]:
        """For work that needs exact readings, and must leave the corrector as it found it."""
        start = self._corrector.place()
        with self._corrector.returned_on_failure():
            with self._failure_remembered():
                is_far = False
                if self._probe.recipe.acquire:
                    reading = self._probe.measure("calibration")
                    is_far = self._approach(reading, reading.residual > self._settings.tolerance)
            yield
            if is_far:
                self._corrector.move_to(start, "return")

    def measure_only(self) -> None:
        self._pause_if_asked()
        with self._reported(), self._failure_remembered():
            self._measure_well("measure only")

    def begin(self) -> None:
        """Correct it ahead of its turn, if it can be measured yet. The verdict comes later."""
        self._pause_if_asked()
        try:
            reading = self._measure_well("initial", is_verdict=False)
        except GpialignError as error:
            if error.code in _TOO_SOON_CODES:
                return
            with self._failure_reported(), self._failure_remembered():
                raise
        self.has_begun, self._spare_corrections = True, self._spare_corrections + 1
        self._start = self._corrector.place()
        with self._failure_reported(), self._failure_remembered():
            self._converge(reading)

    def returned_unless_finished(self) -> AbstractContextManager[None]:
        return self._corrector.returned_on_failure(when=lambda _: self._verdict_after is None)

    def take_hold_if_in_view(self) -> None:
        if self._hold and self._hold_waits() and self._hold.probe.is_in_view:
            self._let_go_if_paused()
            with (
                self._failure_reported(aborts=False),
                self._corrector.returned_on_failure(),
                self._failure_remembered(),
            ):
                if measure_hold_rows(self._context, self._corrector, self.name, self._hold.probe):
                    self._hold.take_hold()

    def align(self) -> None:
        self._pause_if_asked()
        if self._start is None:
            self._start = self._corrector.place()
        with self._reported(), self._corrector.returned_on_failure(), self._failure_remembered():
            reading = self._measure_well("check" if self.has_begun else "initial")
            if reading.may_be_the_beam and not self._stored_response():
                self._measure_response(reuse=True)  # It fails unless the outline moves.
                reading = self._measure_well("before correcting")
            self._converge(reading)
            # A reading that nothing was chosen by is as good as a confirmation.
            is_judged = self._latest is reading and is_within(reading, self._quantities)
            if self._is_alone or not is_judged:
                self._confirm("confirmation", "out_of_tolerance")
            self._corrector.stay()

    def settle_hold(self) -> None:
        """Measure what the corrections did to the hold, and trim that if need be."""
        hold, self._hold_may_wait = self._hold, False
        assert hold is not None

        def is_its_fault(cause: BaseException) -> bool:
            return isinstance(cause, GpialignError) and cause.code in SLIP_CODES

        with (
            self._failure_reported(aborts=False),
            self._corrector.returned_on_failure(self._start, is_its_fault),
            self._failure_remembered(),
        ):
            hold.settle()
        if hold.needs_trimming:
            self._spare_corrections += 1
            with self._corrector.returned_on_failure(self._start, is_its_fault):
                self.align()

    def check(self) -> None:
        """Fail if a later move has undone this alignment."""
        self._pause_if_asked()
        with self._reported(), self._failure_remembered():
            self._confirm("check", "undone")

    def check_seat(self) -> None:
        """Fail if its masks are back in the beam, and their wheels have since made it unsure."""
        seen = self._probe.observation
        if seen and not other_masks(seen.evidence, self._context.bench.now()):
            with self._failure_reported():
                if why := self._why_unseated():
                    raise GpialignError(f"{self.name} was aligned, but {why}", code="loose_wheel")

    def _why_unseated(self) -> str | None:
        bench, seen = self._context.bench, self._probe.observation
        return (
            unsure_since_reseated(seen, bench.seats(), bench.settings, self.name) if seen else None
        )

    def _disturbances(self) -> tuple[int, ...]:
        shared, knocks = self._context.shared, self._context.bench.memory.known.knocks.count
        own_moves = sum(axis.history.moves for axis in self._corrector.axes)
        return shared.large_moves, shared.pauses, knocks, own_moves

    def _converge(self, reading: Reading) -> None:
        settings, hold, first = self._settings, self._hold, reading
        if self._approach(reading, reading.is_rough):
            reading = self._measure_well("before correcting")
        while True:
            if self._pause_if_asked():
                reading = self._measure_well("after pause")
            # In all, what is as good as the last run left it is not chased for the sake of noise.
            sigmas = 1 if reading is first and not self._is_alone else 0
            is_off = any(
                each.residual(reading) > each.goal + sigmas * min(each.sigma(reading), each.goal)
                for each in self._corrected
            )
            is_off |= bool(hold and hold.needs_trimming)
            if (
                not is_off
                or self._corrections >= settings.max_corrections + self._spare_corrections
            ):
                break
            response, is_loose = self._response(), self._corrector.has_unknown_backlash
            change = capped(-values(reading), self._corrected)
            if hold and (is_loose or hold.needs_trimming or self._is_large(values(reading))):
                hold.take_hold()
            if is_loose:
                take_up_backlash(self._corrector, self._probes)
                if hold:
                    hold.after_correction(was_large=True)
            if self._probe.is_outdated:
                reading = self._measure_well("before correcting")
            else:
                reading = self._correct(response, reading, change)
        if hold:
            hold.check()

    def _approach(self, reading: Reading, is_wanted: bool) -> bool:
        """Whether it was made. A hold needs the whole response first, however rough."""
        if not is_wanted or self._settings.hold:
            return False
        directions, known = directions_of(self._context.bench, self.name), self._stored_response()
        approach = Approach(
            self._corrector,
            self._probe,
            self._corrected[0],
            directions,
            self._pause_if_asked,
        )
        self._context.shared.large_moves += 1
        try:
            approach.bring_near(reading, known.matrix if known else None)
        finally:
            self._corrections += approach.corrections
            self._spare_corrections += approach.corrections
        return True

    def _correct(self, response: Response, before: Reading, change: Vector) -> Reading:
        """There is no pause in here: drift would be taken for the corrector's doing."""
        hold, bench, corrector = self._hold, self._context.bench, self._corrector
        move = response.move_for(np.concatenate([change, -hold.slip]) if hold else change)
        move = self._step_sizes.allowed_for(self._run_up_errors.allowed_for(move))
        seats, reach = bench.seats(), np.abs(response.per_axis)
        self._path.verify(self._context.abort)
        corrector.move_to(corrector.position() + move, "correction")
        self._corrections, self._probes[-1].baseline = self._corrections + 1, None
        self._context.shared.large_moves += any(
            each.size(change) > _HARMLESS * tightest_tolerance(each.unit, bench.settings)
            for each in self._corrected
        )
        if hold:
            self._unheld = self._unheld + change  # Many small corrections make a large one.
            if was_large := self._is_large(self._unheld) and hold.is_held:
                self._unheld = np.zeros(change.size)
            hold.after_correction(was_large, self._hold_waits())
        # This reading is no verdict, since the loop would stop on one that is small by luck.
        astray = MOST_UNEVENNESS * reach @ self._run_up_errors.run_ups_in(move)
        made = Correction(corrector.name, self._probe, self._corrected, before, change, astray)
        after = self._measure_well("after correction", is_verdict=False, is_amiss=made.fault)
        if fault := made.fault(after):
            raise fault
        if not self._probe.has_new_zero:
            effect = (values(after) - values(before))[: change.size]
            if self._run_up_errors.learn(move, response.move_for(effect)):
                self._spare_corrections = max(self._spare_corrections, _CORRECTIONS_FOR_A_RUN_UP)
            if corrector.counts_steps.any():
                if not hold:  # Two readings cannot tell four axes apart.
                    effects = np.linalg.norm(reach, axis=0) * np.abs(move)
                    noise = CLEAR_SIGMAS * float(np.hypot(before.sigma, after.sigma))
                    self._step_sizes.learn(move, response.move_for(effect), effects, noise)
            elif seats == bench.seats() and not (astray.any() or self._probe.is_shaking):
                self._refine(response, move, effect)
        return after

    def _refine(self, response: Response, move: Vector, effect: Vector) -> None:
        steps = steps_along(response.directions, self._corrector)
        if (rows := response.refined(move, effect, steps)) is not None:
            store_rows(self._context.bench, self._context.mode, self.name, self.name, rows)

    def _is_large(self, change: Vector) -> bool:
        return any(each.size(change) > each.tolerance for each in self._corrected)

    def _hold_waits(self) -> bool:
        """In ``all``, a hold that needs other masks is measured when they come round."""
        is_elsewhere = self._hold is not None and self._hold.probe.masks != self.masks
        return is_elsewhere and self._hold_may_wait and not self._is_alone

    def _confirm(self, purpose: str, code: str) -> None:
        self._probe.forget_references()  # A spoiled one would mislead the loop and its check alike.
        reading = self._measure_well(
            purpose, is_amiss=lambda it: not is_within(it, self._quantities)
        )
        for each in self._quantities:
            if each.is_within(reading):
                continue
            residual, sigma = each.residual(reading), each.sigma(reading)
            verdict = (
                f"{each.prefix}{self.name} is at {residual:.3g} ± {sigma:.2g} {each.unit} "
                f"after {self._corrections} corrections, "
                f"which is not surely inside its tolerance of {each.tolerance:g}"
            )
            if self._probe.is_shaking and residual < each.tolerance + CLEAR_SIGMAS * sigma:
                raise self._probe.shaking_error(verdict)
            if COVERAGE_SIGMAS * sigma > max(residual, each.tolerance / 2):
                raise GpialignError(verdict, code="too_noisy")
            raise GpialignError(verdict, code=code if each.is_corrected else "rotation_out")

    def _measure_well(
        self, purpose: str, is_verdict: bool = True, is_amiss: IsAmiss | None = None
    ) -> Reading:
        """Average more while noise is a real part of the offset."""
        probe = self._probe
        measure = partial(probe.measure, purpose, is_verdict=is_verdict, is_amiss=is_amiss)
        reading = measure()
        while (
            (self._averaging_helps or probe.is_shaking)
            and not reading.is_rough
            and (noisy := self._too_noisy(reading))
            and probe.average_more()
        ):
            if probe.has_new_zero:
                probe.expect_a_jump()
            before, reading = reading, measure()
            self._averaging_helps = any(
                each.sigma(reading) < WORTH_AVERAGING * each.sigma(before) for each in noisy
            )
        self._initial, self._found = self._initial or reading, self._found or reading
        self._latest = reading
        return reading

    def _too_noisy(self, reading: Reading) -> list[Quantity]:
        def wanted_sigma(each: Quantity) -> float:
            goal = each.goal if each.is_corrected else each.tolerance
            at_the_goal = min(goal, each.tolerance / COVERAGE_SIGMAS) / 2
            return max(at_the_goal, each.residual(reading) / (2 * CLEAR_SIGMAS))

        def may_gain(each: Quantity) -> bool:
            may_fail = COVERAGE_SIGMAS * each.sigma(reading) > each.tolerance / 2
            return may_fail or self._probe.is_mostly_noise(reading, each)

        return [
            it for it in self._quantities if it.sigma(reading) > wanted_sigma(it) and may_gain(it)
        ]

    def _pause_if_asked(self) -> bool:
        self._context.shared.pauses += (was_paused := self._context.listener.checkpoint())
        self._let_go_if_paused()
        return was_paused

    def _let_go_if_paused(self) -> None:
        """Whichever sequence the run was in."""
        if self._hold and self._pauses != self._context.shared.pauses:
            self._hold.let_go()
        self._pauses = self._context.shared.pauses

    def _response(self) -> Response:
        return self._stored_response() or self._measure_response(reuse=True)

    def _stored_response(self) -> Response | None:
        return stored_response(self._context.bench, self._context.mode, self.name)

    def _measure_response(self, reuse: bool) -> Response:
        return measure_response(
            self._context, self._corrector, self._probes, reuse, self._pause_if_asked
        )

    def _failure_remembered(self) -> AbstractContextManager[None]:
        return failure_remembered(self._context, self._corrector, self.name)

    @contextmanager
    def _failure_reported(self, aborts: bool = True) -> Iterator[None]:
        listener = self._context.listener
        try:
            yield
        except Aborted as abort:
            if aborts:  # The corrector is back where the first reading was taken.
                found = self._found if self._verdict_after else self._initial
                listener.alignment(
                    self._result(found, state="aborted", error=Failure.of(abort)), None
                )
            raise
        except Exception as error:
            failure = Failure.of(with_cause(error))
            listener.alignment(self._result(None, state="failed", error=failure), None)
            raise

    @contextmanager
    def _reported(self) -> Iterator[None]:
        listener, self._found = self._context.listener, None
        with self._failure_reported():
            yield
        self._verdict_after = self._disturbances()
        seen = self._probe.observation
        assert seen is not None
        within = is_within(seen, self._quantities)
        weather = dict(seen.conditions)
        result = self._result(self._latest, state="succeeded", within_tolerance=within, **weather)
        listener.alignment(result, seen)

    def _result(self, reading: Reading | None, **outcome: Any) -> AlignmentResult:
        return AlignmentResult(
            name=self.name,
            mode=self._context.mode,
            unit=self._probe.recipe.unit,
            tolerance=self._settings.tolerance,
            rotation_tolerance_deg=self._settings.rotation_tolerance_deg,
            corrector=self._corrector.name,
            axes=self._corrector.readbacks(),
            corrections=self._corrections,
            initial=self._initial.residual if self._initial else None,
            **(reading.as_dict() if reading else {}),
            **outcome,
        )
