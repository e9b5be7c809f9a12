"""The one loop: measure, correct, and confirm on fresh frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpialignd.alignment.advice import explain
from gpialignd.alignment.calibration import measure_response, take_up_backlash
from gpialignd.alignment.catalogue import alignment_of
from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.evidence import FailedRun
from gpialignd.alignment.hold import Hold
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.probe import Doubt, Probe
from gpialignd.alignment.quantities import (
    Quantity,
    capped,
    is_within,
    quantities_of,
    values,
    weights,
)
from gpialignd.alignment.recipe import CLEAR_SIGMAS, COVERAGE_SIGMAS, Reading, Vector
from gpialignd.alignment.response import RESPONSE_ERROR, Response, stored_response
from gpialignd.alignment.results import AlignmentResult
from gpialignd.alignment.run_up import MOST_UNEVENNESS, RunUpErrors
from gpialignd.errors import Aborted, DeviceFault, GpialignError, NotFound, with_cause
from gpialignd.protocol.wire import utc_now
from gpialignd.records import Failure

_STUCK_BELOW = 0.25
"""A move that has less than this fraction of its expected effect did not happen."""
_WORTH_AVERAGING = 0.8
"""If more frames leave more than this fraction of sigma, fixed errors rule it."""
_CORRECTIONS_FOR_A_RUN_UP = 2
_SLIP_CODES = ("diverged", "hold_lost", "no_response", "stuck_axis")
"""After these, the readbacks can go back to where they were and the optic not."""


class Loop:
    """One sequence within one run. Each public method reports its outcome to the listener."""

    def __init__(self, context: Context, path: LightPath, name: str) -> None:
        self.name = name
        self._context = context
        self._settings = settings = context.bench.settings.sequences[name]
        self._quantities = quantities_of(context.bench.settings, name)
        self._corrected = [each for each in self._quantities if each.is_corrected]
        self._path = path
        self._probe = Probe(context, path, name, name)
        self._hold = (
            Hold(Probe(context, path, settings.hold, name), name) if settings.hold else None
        )
        self._corrector = Corrector(context, settings.corrector, name, runs_up=True)
        self._run_up_errors = RunUpErrors(self._corrector.run_ups)
        self._corrections = self._spare_corrections = 0
        self._averaging_helps = True
        self._initial: Reading | None = None
        self._found: Reading | None = None
        """The first reading of the alignment or check that is under way."""
        self._latest: Reading | None = None

    def calibrate(self) -> None:
        with self._corrector.returned_on_failure(), self._failure_remembered():
            self._measure_response(reuse=False)
            for probe in self._probes():  # An axis that slipped has not brought the image back.
                probe.measure("calibration")

    def measure_only(self) -> None:
        self._pause_if_asked()
        with self._reported(), self._failure_remembered():
            self._measure_well("measure only")

    def align(self) -> None:
        self._pause_if_asked()
        with self._reported(), self._corrector.returned_on_failure(), self._failure_remembered():
            reading = self._measure_well("initial")
            if reading.may_be_the_beam and not self._stored_response():
                self._measure_response(reuse=True)  # It fails unless the outline moves.
                reading = self._measure_well("before correcting")
            self._converge(reading)
            self._confirm("confirmation", "out_of_tolerance")
            self._corrector.stay()

    def check(self) -> None:
        """Fail if a later move has undone this alignment."""
        self._pause_if_asked()
        with self._reported(), self._failure_remembered():
            self._confirm("check", "undone")

    def _converge(self, reading: Reading) -> None:
        settings, hold = self._settings, self._hold
        response = None
        while True:
            if was_paused := self._pause_if_asked():
                reading = self._measure_well("after pause")
            is_off = any(each.residual(reading) > each.goal for each in self._corrected)
            is_off |= bool(hold and hold.needs_trimming)
            if (
                not is_off
                or self._corrections >= settings.max_corrections + self._spare_corrections
            ):
                break
            if response is None or was_paused:
                response = response or self._response()
                if hold:
                    hold.take_hold()
                if is_loose := self._corrector.has_unknown_backlash:
                    take_up_backlash(self._corrector, self._probes())
                    if hold:
                        hold.after_correction(was_large=True)
                if hold or is_loose or (self._corrector.has_moved and not was_paused):
                    # The reading is old.
                    reading = self._measure_well("before correcting")
                    continue
            reading = self._correct(response, reading)
        if hold:
            hold.check()

    def _correct(self, response: Response, before: Reading) -> Reading:
        """There is no pause in here: drift would be taken for the corrector's doing."""
        hold, change = self._hold, capped(-values(before), self._corrected)
        move = response.move_for(np.concatenate([change, -hold.slip]) if hold else change)
        move = self._run_up_errors.allowed_for(move)
        self._path.verify(self._context.abort)
        self._corrector.move_to(self._corrector.position() + move, "correction")
        self._corrections += 1
        if hold:
            hold.after_correction(
                was_large=any(it.size(change) > it.tolerance for it in self._corrected)
            )
        # This reading is no verdict, since the loop would stop on one that is small by luck.
        astray = MOST_UNEVENNESS * np.abs(response.per_axis) @ self._run_up_errors.run_ups_in(move)
        fault_of = partial(self._fault, before, change, astray)
        after = self._measure_well("after correction", is_verdict=False, doubt=fault_of)
        if fault := fault_of(after):
            raise fault
        seen = response.move_for((values(after) - values(before))[: change.size])
        if not self._probe.has_new_zero and self._run_up_errors.learn(move, seen):
            self._spare_corrections = _CORRECTIONS_FOR_A_RUN_UP
        return after

    def _fault(
        self, before: Reading, change: Vector, astray: Vector, after: Reading
    ) -> GpialignError | None:
        """What a correction's effect says is wrong. Its run-ups may leave it so far ``astray``."""
        if self._probe.has_new_zero:
            return None
        corrector, effect = self._corrector.name, values(after) - values(before)
        scale = weights(self._corrected)
        for each in self._corrected:
            # Backlash and finite steps blur the smallest moves, whatever the noise.
            sigma_before = max(each.sigma(before), self._probe.shake[each.part.start])
            blur = CLEAR_SIGMAS * np.hypot(sigma_before, each.sigma(after)) + each.goal
            # An error of the response lets a move for one quantity spill into the other.
            others = np.delete(change * scale, each.part) / scale[each.part.start]
            blur += RESPONSE_ERROR * np.linalg.norm(others) + each.size(astray)
            expected, seen = each.size(change), each.size(effect)
            if each.residual(after) > each.residual(before) + blur:
                return GpialignError(
                    f"moving {corrector} took {each.prefix}{self.name} "
                    f"from {each.residual(before):.3g} to {each.residual(after):.3g} {each.unit}: "
                    "its response has changed",
                    code="diverged",
                )
            if expected > 2 * blur and seen < _STUCK_BELOW * expected:
                return GpialignError(
                    f"{corrector} should have moved {each.prefix}the image by {expected:.3g} "
                    f"{each.unit} but moved it by {seen:.3g}: an axis is stuck or slipping",
                    code="stuck_axis",
                )
        return None

    def _confirm(self, purpose: str, code: str) -> None:
        self._probe.forget_dark()  # A spoiled dark would lead the loop and its check astray alike.
        reading = self._measure_well(purpose, doubt=lambda it: not is_within(it, self._quantities))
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
        self, purpose: str, is_verdict: bool = True, doubt: Doubt | None = None
    ) -> Reading:
        """Average more while noise is a real part of the offset."""
        probe = self._probe
        measure = partial(probe.measure, purpose, is_verdict=is_verdict, doubt=doubt)
        reading = measure()
        while (
            (self._averaging_helps or probe.is_shaking)
            and (noisy := self._too_noisy(reading))
            and probe.average_more()
        ):
            if probe.has_new_zero:
                probe.expect_a_jump()
            before, reading = reading, measure()
            self._averaging_helps = any(
                each.sigma(reading) < _WORTH_AVERAGING * each.sigma(before) for each in noisy
            )
        self._initial, self._found = self._initial or reading, self._found or reading
        self._latest = reading
        return reading

    def _too_noisy(self, reading: Reading) -> list[Quantity]:
        def wanted_sigma(each: Quantity) -> float:
            goal = each.goal if each.is_corrected else each.tolerance
            at_the_goal = min(goal, each.tolerance / COVERAGE_SIGMAS) / 2
            return max(at_the_goal, each.residual(reading) / (2 * CLEAR_SIGMAS))

        return [each for each in self._quantities if each.sigma(reading) > wanted_sigma(each)]

    def _pause_if_asked(self) -> bool:
        if was_paused := self._context.listener.checkpoint():
            self._probe.forget_dark()
            if self._hold:
                self._hold.let_go()
        return was_paused

    def _probes(self) -> list[Probe]:
        return [self._probe, self._hold.probe] if self._hold else [self._probe]

    def _response(self) -> Response:
        return self._stored_response() or self._measure_response(reuse=True)

    def _stored_response(self) -> Response | None:
        return stored_response(self._context.bench, self._context.mode, self.name)

    def _measure_response(self, reuse: bool) -> Response:
        probes = self._probes()
        return measure_response(self._context, self._corrector, probes, reuse, self._pause_if_asked)

    @contextmanager
    def _failure_remembered(self) -> Iterator[None]:
        """Before the corrector goes back, so that no kill can leave the old result standing."""
        bench = self._context.bench
        memory, alignment = bench.memory, alignment_of(bench.settings, self.name)
        try:
            yield
        except Aborted:
            raise
        except Exception as cause:
            error, latest = with_cause(cause), memory.latest(alignment)
            if error.code in _SLIP_CODES and not isinstance(error, DeviceFault):
                self._corrector.note_slip()
            if isinstance(error, NotFound) and latest.observation and not latest.failure:
                memory.note_knock(f"{alignment} could no longer be found")
            failure = FailedRun(run_id=self._context.run_id, time=utc_now(), error=explain(error))
            memory.set_latest(alignment, latest.changed(failure=failure))
            raise

    @contextmanager
    def _reported(self) -> Iterator[None]:
        listener, self._found = self._context.listener, None
        try:
            yield
        except Aborted as abort:
            # The corrector is back where the first reading was taken.
            result = self._result(self._found, state="aborted", error=Failure.of(abort))
            listener.alignment(result, None)
            raise
        except Exception as error:
            failure = Failure.of(with_cause(error))
            listener.alignment(self._result(None, state="failed", error=failure), None)
            raise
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
