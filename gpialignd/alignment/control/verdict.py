"""How one sequence of a run came out, as it is told to the listener."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.controller import Controller
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.measurer import Measurer
from gpialignd.alignment.control.observer import Observer
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of, shown_sequences
from gpialignd.alignment.results import AlignmentResult
from gpialignd.alignment.validity.quantities import is_within, quantities_of
from gpialignd.alignment.validity.seating import unsure_since_reseated
from gpialignd.alignment.validity.standing import Doubt, doubt_as_measured
from gpialignd.errors import Aborted, GpialignError, with_cause
from gpialignd.records import Failure

_MOST_OF_SIGMA = 0.5**0.5
"""Statistics: a part this large outweighs all the others, which add in quadrature."""


def check_within(estimate: Estimate, measurer: Measurer, corrections: int, code: str) -> None:
    """Raise unless every quantity is surely inside its tolerance, and say what is to blame."""
    for each in (it for it in measurer.quantities if not it.is_within(estimate)):
        residual, sigma = each.residual(estimate), each.sigma(estimate)
        verdict = (
            f"{each.prefix}{measurer.name} is at {residual:.3g} ± {sigma:.2g} {each.unit} "
            f"after {corrections} corrections, "
            f"which is not surely inside its tolerance of {each.tolerance:g}"
        )
        if estimate.is_shaking and residual < each.tolerance + CLEAR_SIGMAS * sigma:
            raise measurer.shaking_error(estimate, verdict)
        if COVERAGE_SIGMAS * sigma > max(residual, each.tolerance / 2):
            if each is measurer.quantities[0] and estimate.fixed_sigma > _MOST_OF_SIGMA * sigma:
                raise GpialignError(
                    f"{verdict}. Most of that sigma is from an aberration", code="aberrated"
                )
            raise GpialignError(verdict, code="too_noisy")
        raise GpialignError(verdict, code=code if each.is_corrected else "rotation_out")


class Verdict:
    """Reports a sequence's result, and knows whether anything since has put that in doubt."""

    def __init__(
        self, context: Context, observer: Observer, corrector: Corrector, controller: Controller
    ) -> None:
        self.name = observer.name
        self._context, self._observer = context, observer
        self._corrector, self._controller = corrector, controller
        self._initial: Estimate | None = None
        self._found: Estimate | None = None
        """The first estimate of the alignment or check that is under way."""
        self._latest: Estimate | None = None
        self._given_after: Hashable = None

    @property
    def is_given(self) -> bool:
        return self._given_after is not None

    @property
    def may_be_undone(self) -> bool:
        """Whether the bench has been disturbed since, or the status would not show it aligned."""
        return self._given_after != self._disturbances() or self.doubt() is not None

    @property
    def is_surely_seated(self) -> bool:
        """Whether no loose wheel has turned since."""
        bench, seen = self._context.bench, self._observer.observation
        return not (seen and unsure_since_reseated(seen, bench.seats(), bench.settings, self.name))

    def doubt(self) -> Doubt | None:
        """Return why the status would no longer vouch for the last reading, if it would not."""
        bench, seen = self._context.bench, self._observer.observation
        return doubt_as_measured(seen, bench.now()) if seen else None

    def note(self, estimate: Estimate) -> None:
        """Take note of an estimate that a result may quote."""
        self._initial, self._found = self._initial or estimate, self._found or estimate
        self._latest = estimate

    def check_still_stands(self) -> None:
        """Fail, as the run ends, if the status would not show this result as aligned."""
        with self.failure_reported():
            if shown := self._stricter_row():
                message = (
                    f"{self.name} is in its own tolerance, but its row goes by that of {shown}"
                )
                raise GpialignError(message, code="out_of_tolerance")
            if doubt := self.doubt():
                code = "undone" if self.is_surely_seated or doubt.is_mishap else "loose_wheel"
                raise GpialignError(f"{self.name} was aligned, but {doubt.reason}", code=code)

    @contextmanager
    def given(self) -> Iterator[None]:
        """Report the work in this block: its last estimate if it ends well, or else its failure."""
        self._found = None
        with self.failure_reported():
            yield
        self._given_after = self._disturbances()
        self.report()

    def report(self) -> None:
        """Tell the listener of the last estimate, and whether that shows it to be in tolerance."""
        seen = self._observer.observation
        assert seen is not None
        quantities = quantities_of(self._context.bench.settings, self.name)
        is_good = is_within(seen, quantities) and self.doubt() is None
        outcome = {"state": "succeeded", "within_tolerance": is_good, **dict(seen.conditions)}
        self._context.listener.alignment(self._result(self._latest, **outcome), seen)

    @contextmanager
    def failure_reported(self, aborts: bool = True) -> Iterator[None]:
        """Report whatever this block raises as the sequence's result."""
        listener = self._context.listener
        try:
            yield
        except Aborted as abort:
            if aborts:  # The corrector is back where the first reading was taken.
                found = self._found if self.is_given else self._initial
                listener.alignment(
                    self._result(found, state="aborted", error=Failure.of(abort)), None
                )
            raise
        except Exception as error:
            failure = Failure.of(with_cause(error))
            listener.alignment(self._result(None, state="failed", error=failure), None)
            raise

    def _stricter_row(self) -> str | None:
        """Return the sequence by which the status judges this reading, if it fails by that."""
        settings, seen = self._context.bench.settings, self._observer.observation
        shown = shown_sequences(settings)[alignment_of(settings, self.name)]
        return shown if seen and not quantities_of(settings, shown)[0].is_within(seen) else None

    def _disturbances(self) -> Hashable:
        context = self._context
        own_moves = sum(axis.history.moves for axis in self._corrector.axes)
        return context.disturbances.large_moves, context.shared.pauses, own_moves

    def _result(self, estimate: Estimate | None, **outcome: Any) -> AlignmentResult:
        settings = self._context.bench.settings
        own = settings.sequences[self.name]
        return AlignmentResult(
            name=self.name,
            mode=self._context.mode,
            unit=recipe_of(settings, self.name).unit,
            tolerance=own.tolerance,
            rotation_tolerance_deg=own.rotation_tolerance_deg,
            corrector=self._corrector.name,
            axes=self._corrector.readbacks(),
            corrections=self._controller.corrections,
            initial=self._initial.residual if self._initial else None,
            **(estimate.as_dict() if estimate else {}),
            **outcome,
        )
