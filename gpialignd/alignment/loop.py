"""The one loop: measure, correct, and confirm on fresh frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpialignd.alignment.context import Context, Vector, read_environment
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.recipe import COVERAGE_SIGMAS, Reading
from gpialignd.alignment.response import Response, measure_response, stored_response
from gpialignd.errors import Aborted, GpialignError, with_cause

_CLEAR_SIGMAS = 5.0
"""A change this many sigma large is no accident."""
_STUCK_BELOW = 0.25
"""A move that has less than this fraction of its expected effect did not happen."""
_WORTH_AVERAGING = 0.8
"""If more frames leave more than this fraction of sigma, fixed errors rule it."""


class Loop:
    """One sequence within one run. Each public method reports its outcome to the witness."""

    def __init__(self, context: Context, path: LightPath, name: str) -> None:
        self.name = name
        self._context = context
        self._settings = settings = context.settings.sequences[name]
        self._path = path
        self._probe = Probe(context, path, name, name)
        self._hold = Probe(context, path, settings.hold, name) if settings.hold else None
        self._corrector = Corrector(context, settings.corrector, name)
        self._corrections = 0
        self._averaging_helps = True
        self._initial: Reading | None = None
        self._found: Reading | None = None
        """The first reading of the alignment or check that is under way."""
        self._latest: Reading | None = None

    def calibrate(self) -> None:
        with self._corrector.returned_on_failure():
            self._measure_response(reuse=False)

    def measure_only(self) -> None:
        with self._reported():
            self._measure_well("measure only")

    def align(self) -> None:
        with self._reported(), self._corrector.returned_on_failure():
            if self._measure_well("initial").residual > self._settings.goal:
                self._converge()
            self._confirm("confirmation", "out_of_tolerance")

    def check(self) -> None:
        """Fail if a later move has undone this alignment."""
        with self._reported():
            self._confirm("check", "undone")

    def _converge(self) -> None:
        settings, hold = self._settings, self._hold
        response = stored_response(self._context, self.name)
        if response is None:
            response = self._measure_response(reuse=True)
        held = hold.measure("hold") if hold else None
        slip, hold_limit = np.zeros(2 if hold else 0), hold.settings.tolerance if hold else 0.0
        # The first reading is old by now if anything came between.
        reading = self._measure_well("before correcting") if self._is_outdated() else self._latest
        assert reading is not None
        while self._corrections < settings.max_corrections and (
            reading.residual > settings.goal or np.linalg.norm(slip) > hold_limit / 2
        ):
            if self._context.witness.checkpoint():
                reading = self._measure_well("after pause")
                continue
            change = -np.array(reading.offset) * min(
                1.0, settings.max_step / max(reading.residual, settings.goal)
            )
            self._correct(response, np.concatenate([change, -slip]))
            if hold and held:
                # A trim too small to matter is not worth a change of set-up.
                large = np.linalg.norm(change) > settings.tolerance
                if large or np.linalg.norm(slip) > hold_limit / 2:
                    slip = np.subtract(hold.measure("hold").offset, held.offset)
                    self._check_slip(hold, slip, _CLEAR_SIGMAS * hold_limit)
                else:
                    slip = np.zeros(2)
            before, reading = reading, self._measure_well("after correction")
            self._check_effect(before, reading, change)
        if hold:
            self._check_slip(hold, slip, hold_limit)

    def _is_outdated(self) -> bool:
        return self._corrector.has_moved or self._hold is not None

    def _correct(self, response: Response, change: Vector) -> None:
        self._path.verify(self._context.abort)
        target = self._corrector.position() + response.move_for(change)
        self._corrector.move_to(target, "correction")
        self._corrections += 1

    def _check_effect(self, before: Reading, after: Reading, change: Vector) -> None:
        corrector, unit = self._corrector.name, self._probe.recipe.unit
        # Backlash and finite steps blur the smallest moves, whatever the noise.
        blur = _CLEAR_SIGMAS * np.hypot(before.sigma, after.sigma) + self._settings.goal
        expected = float(np.linalg.norm(change))
        seen = float(np.linalg.norm(np.subtract(after.offset, before.offset)))
        if after.residual > before.residual + blur:
            raise GpialignError(
                f"moving {corrector} took {self.name} from {before.residual:.3g} "
                f"to {after.residual:.3g} {unit}: its response has changed",
                code="diverged",
            )
        if expected > 2 * blur and seen < _STUCK_BELOW * expected:
            raise GpialignError(
                f"{corrector} should have moved the image by {expected:.3g} {unit} "
                f"but moved it by {seen:.3g}: an axis is stuck or slipping",
                code="stuck_axis",
            )

    def _check_slip(self, hold: Probe, slip: Vector, limit: float) -> None:
        if (size := np.linalg.norm(slip)) > limit:
            raise GpialignError(
                f"aligning {self.name} moved {hold.name} by {size:.3g} {hold.recipe.unit}, "
                "which it must leave alone",
                code="hold_lost",
            )

    def _confirm(self, purpose: str, code: str) -> None:
        """New frames: the reading that ended the corrections was picked for being small."""
        reading, tolerance = self._measure_well(purpose), self._settings.tolerance
        if not reading.is_within(tolerance):
            noisy = COVERAGE_SIGMAS * reading.sigma > max(reading.residual, tolerance / 2)
            raise GpialignError(
                f"{self.name} is at {reading.residual:.3g} ± {reading.sigma:.2g} "
                f"{self._probe.recipe.unit} after {self._corrections} corrections, "
                f"which is not surely inside its tolerance of {tolerance:g}",
                code="too_noisy" if noisy else code,
            )

    def _measure_well(self, purpose: str) -> Reading:
        """Average more while noise is a real part of the offset."""
        reading = self._probe.measure(purpose)
        while self._averaging_helps and self._is_too_noisy(reading) and self._probe.average_more():
            before, reading = reading, self._probe.measure(purpose)
            self._averaging_helps = reading.sigma < _WORTH_AVERAGING * before.sigma
        self._initial, self._found = self._initial or reading, self._found or reading
        self._latest = reading
        return reading

    def _is_too_noisy(self, reading: Reading) -> bool:
        settings = self._settings
        wanted = min(settings.goal, settings.tolerance / COVERAGE_SIGMAS) / 2
        return reading.sigma > max(wanted, reading.residual / (2 * _CLEAR_SIGMAS))

    def _measure_response(self, reuse: bool) -> Response:
        probes = [self._probe, self._hold] if self._hold else [self._probe]
        return measure_response(self._context, self._corrector, probes, reuse)

    @contextmanager
    def _reported(self) -> Iterator[None]:
        context, tolerance = self._context, self._settings.tolerance
        self._found = None
        outcome: dict[str, Any] = {"state": "failed", "within_tolerance": False}
        try:
            yield
            self._corrector.position()
            outcome |= read_environment(context.instrument, context.settings, context.abort)
            assert self._latest is not None
            within = self._latest.is_within(tolerance)
            outcome |= {"state": "succeeded", "within_tolerance": within, **self._latest.as_dict()}
        except BaseException as error:
            outcome["error"] = with_cause(error).as_dict()
            if isinstance(error, Aborted):
                outcome["state"] = "aborted"
                if self._found:  # The corrector is back where this was measured.
                    outcome |= self._found.as_dict()
            raise
        finally:
            context.witness.alignment(self._summary() | outcome)

    def _summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "mode": self._context.mode,
            "unit": self._probe.recipe.unit,
            "tolerance": self._settings.tolerance,
            "corrections": self._corrections,
            "initial": self._initial.residual if self._initial else None,
            "residual": None,
            "sigma": None,
            "corrector": self._corrector.name,
            "axes": self._corrector.readbacks(),
        }
