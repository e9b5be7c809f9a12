"""Turning a reading or a failure into evidence, and noticing when it contradicts the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import SLIP, Corrector
from gpialignd.alignment.recipes.base import Reading, Vector
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.evidence import FailedRun, Latest, Observation
from gpialignd.alignment.validity.knocks import Jump, unexplained_jump
from gpialignd.alignment.validity.quantities import quantities_of
from gpialignd.alignment.validity.response import Response, directions_of, stored_rows
from gpialignd.alignment.validity.standing import knocked_since
from gpialignd.errors import Aborted, DeviceFault, NotFound, with_cause
from gpialignd.protocol.clock import Moment
from gpialignd.protocol.wire import utc_now

SLIP_CODES = ("diverged", "hold_lost", "no_response", "stuck_axis")
"""After these, the readbacks can go back to where they were and the optic not."""


class Observer:
    """For one sequence in one run.

    ``shake`` is how far repeats have shown each value to scatter. ``has_new_zero`` says that the
    daemon has itself made a reading incomparable with the one before.
    """

    def __init__(self, context: Context, path: LightPath, sequence: str) -> None:
        self._context = context
        self._bench = context.bench
        self._alignment = alignment_of(context.bench.settings, sequence)
        self._as_observation = partial(_observation, context, path, sequence)

    def is_surprised(self, reading: Reading, shake: Vector, has_new_zero: bool) -> bool:
        """Whether observing this would note a knock, or take back a result that still stands."""
        seen, latest = self._as_observation(reading), self._bench.memory.latest(self._alignment)
        last = latest.observation
        if (
            last
            and not knocked_since(last, self._bench.now())
            and _contradicts(seen, last, self._bench.settings)
        ):
            return True
        return not has_new_zero and self._jump(seen, shake) is not None

    def observe(
        self, reading: Reading, shake: Vector, has_new_zero: bool, *, is_verdict: bool
    ) -> Observation:
        """A verdict becomes the alignment's latest result. Any other can only cast doubt."""
        bench, alignment = self._bench, self._alignment
        latest, seen = bench.memory.latest(alignment), self._as_observation(reading)
        before, jump = self._before(seen), None if has_new_zero else self._jump(seen, shake)
        self._context.vouched_for.discard(alignment)
        if before and jump:
            if seen.moves != before.moves:  # A slip would look just the same as a knock.
                for axis in seen.axes:
                    bench.instrument.axes[axis].note_mishap(SLIP)
            what, unit = f"{jump.quantity.prefix}{alignment}", jump.quantity.unit
            bench.memory.note_knock(f"{what} has jumped by {jump.size:.2g} {unit}, unexplained")
            seen = self._as_observation(reading)
        key = _comparable(seen, bench.settings)
        bench.memory.update(last_readings=bench.memory.known.last_readings | {key: seen})
        if is_verdict:
            bench.memory.set_latest(alignment, Latest(observation=seen))
        elif _contradicts(seen, latest.observation, bench.settings):
            bench.memory.set_latest(alignment, latest.changed(observation=seen))
        return seen

    def _before(self, seen: Observation) -> Observation | None:
        memory, settings = self._bench.memory, self._bench.settings
        key, latest = _comparable(seen, settings), memory.latest(self._alignment).observation
        is_alike = latest and _comparable(latest, settings) == key
        return memory.known.last_readings.get(key) or (latest if is_alike else None)

    def _jump(self, seen: Observation, shake: Vector) -> Jump | None:
        if (before := self._before(seen)) is None:
            return None
        bench, was_vouched_for = self._bench, self._alignment in self._context.vouched_for
        response = _own_response(bench, seen)
        return unexplained_jump(before, seen, response, bench.now(), was_vouched_for, shake)


@contextmanager
def failure_remembered(context: Context, corrector: Corrector, sequence: str) -> Iterator[None]:
    """Before the corrector goes back, so that no kill can leave the old result standing."""
    memory, alignment = context.bench.memory, alignment_of(context.bench.settings, sequence)
    try:
        yield
    except Aborted:
        raise
    except Exception as cause:
        error, latest = with_cause(cause), memory.latest(alignment)
        if error.code in SLIP_CODES and not isinstance(error, DeviceFault):
            corrector.note_slip()
        if isinstance(error, NotFound) and latest.observation and not latest.failure:
            memory.note_knock(f"{alignment} could no longer be found")
        failure = FailedRun(run_id=context.run_id, time=utc_now(), error=explain(error))
        memory.set_latest(alignment, latest.changed(failure=failure))
        raise


def _comparable(seen: Observation, settings: AlignmentSettings) -> str:
    """Each mode's masks sit a little differently, but a wavefront sensor sees none of them."""
    alignment, is_known = alignment_of(settings, seen.sequence), seen.sequence in settings.sequences
    is_wfs = is_known and recipe_of(settings, seen.sequence).sensor_kind == "wfs"
    return alignment if is_wfs else f"{alignment}/{seen.mode}"


def _contradicts(
    seen: Observation, latest: Observation | None, settings: AlignmentSettings
) -> bool:
    """Whether it is out of tolerance, and the last result was not."""
    return (
        latest is not None
        and latest.mode == seen.mode
        and any(
            each.residual(seen) > each.tolerance >= each.residual(latest)
            for each in quantities_of(settings, seen.sequence)
        )
    )


def _observation(context: Context, path: LightPath, sequence: str, reading: Reading) -> Observation:
    bench = context.bench
    corrector = bench.settings.correctors[bench.settings.sequences[sequence].corrector]
    axes = [bench.instrument.axes[name] for name in corrector.axes]
    return Observation(
        run_id=context.run_id,
        sequence=sequence,
        mode=context.mode,
        offset=reading.offset,
        sigma=reading.sigma,
        rotation_deg=reading.rotation_deg,
        rotation_sigma_deg=reading.rotation_sigma_deg,
        axes={axis.name: axis.position for axis in axes if axis.position is not None},
        conditions=bench.weather.believed,
        time=Moment.now(),
        knocks=bench.memory.known.knocks.count,
        moves=sum(axis.history.moves for axis in axes),
        seats=bench.seats(),
        evidence=bench.evidence(sequence).changed(
            mishaps={axis.name: axis.history.mishaps for axis in axes},
            masks=_masks(bench.settings, sequence, context.mode, path),
        ),
    )


def _masks(
    settings: AlignmentSettings, sequence: str, mode: str, path: LightPath
) -> dict[str, str | None]:
    """The mode's masks; and any other selector that is no light, as it was measured."""
    lights = {*settings.lights(), *settings.park}
    measured = path.found | settings.sequences[sequence].setup
    masks = {name: position for name, position in measured.items() if name not in lights}
    return masks | settings.modes[mode].setup


def _own_response(bench: Bench, seen: Observation) -> Response | None:
    rows = stored_rows(bench, seen.mode, seen.sequence, seen.sequence)
    return None if rows is None else Response(rows, directions_of(bench, seen.sequence), len(rows))
