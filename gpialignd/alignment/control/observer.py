"""Turning a reading or a failure into evidence, and noticing when it contradicts the last."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Imager
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.advice import explain
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import SLIP, Corrector
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.frame_size import check_frame_size
from gpialignd.alignment.control.measurer import Measurer, Subject
from gpialignd.alignment.control.scatter import Scatter
from gpialignd.alignment.control.stored_responses import directions_of, stored_rows
from gpialignd.alignment.recipes.analysis import layout_for
from gpialignd.alignment.recipes.base import Reading, Recipe
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of
from gpialignd.alignment.recipes.shots import viewing_for
from gpialignd.alignment.results import MeasureStep
from gpialignd.alignment.settings import AlignmentSettings, Setup
from gpialignd.alignment.validity.evidence import FailedRun, Latest, Observation
from gpialignd.alignment.validity.knocks import Jump, unexplained_jump
from gpialignd.alignment.validity.quantities import measured_quantities, quantities_of
from gpialignd.alignment.validity.response import Response
from gpialignd.alignment.validity.standing import knocked_since
from gpialignd.errors import Aborted, DeviceFault, NotFound, with_cause
from gpialignd.protocol.clock import Moment
from gpialignd.protocol.wire import utc_now

SLIP_CODES = ("diverged", "hold_lost", "no_response", "stuck_axis")
"""After these, the readbacks can go back to where they were and the optic not."""


class Observer:
    """The witness of one measurement in one run. Only a sequence's readings become evidence."""

    def __init__(self, context: Context, path: LightPath, name: str) -> None:
        self.name = name
        self.observation: Observation | None = None
        """The last reading that was observed, with its evidence."""
        self._context, self._bench, self._path = context, context.bench, path
        self._is_evidence = name in context.bench.settings.sequences
        self._alignment = alignment_of(context.bench.settings, name)
        self._as_observation = partial(_observation, context, path, name)
        self._last: Estimate | None = None

    def measurer(self, sequence: str) -> Measurer:
        """Return a measurer that reports to this observer, for the run of ``sequence``."""
        context, bench, name = self._context, self._bench, self.name
        recipe, own = recipe_of(bench.settings, name), bench.settings.measurement(name)
        layout = layout_for(
            recipe, own, bench.instrument.dm.settings, bench.settings.modes[context.mode]
        )

        def imager_for(in_use: Recipe) -> Imager:
            viewing = viewing_for(in_use, layout, bench.designs.get(name))
            return BenchImager(context.session(sequence), self._path, viewing, own.frames)

        quantities = measured_quantities(bench.settings, sequence, name)
        scatter = context.scatters.setdefault(name, Scatter())
        return Measurer(
            Subject(name, sequence, recipe, layout, quantities), imager_for, self, scatter
        )

    def begin(self) -> None:
        self._bench.weather.read(self._context.abort, measuring=True)

    def check_frames(self) -> None:
        check_frame_size(self._bench, self.name)

    def is_surprised(self, estimate: Estimate) -> bool:
        if not self._is_evidence:
            return False
        seen, last = (
            self._as_observation(estimate),
            self._bench.memory.latest(self._alignment).observation,
        )
        stands = last is not None and not knocked_since(last, self._bench.now())
        contradicts = stands and _contradicts(seen, last, self._bench.settings)
        return contradicts or self._jump(seen, estimate) is not None

    def report(self, step: MeasureStep, frames: Frames) -> None:
        self._context.listener.step(step, frames)

    def end(self, estimate: Estimate, is_observed: bool, is_verdict: bool) -> None:
        try:
            self._bench.weather.read(self._context.abort, measuring=True)
        finally:  # What has been seen counts, even if the run is aborted now.
            if is_observed and self._is_evidence:
                self._observe(estimate, is_verdict)
        self._context.abort.check()

    def cut_short(self, estimate: Estimate) -> None:
        if self.is_surprised(estimate):  # A false "aligned" is the worse mistake.
            self._observe(estimate, is_verdict=False)

    def _observe(self, estimate: Estimate, is_verdict: bool) -> None:
        """Make a verdict the alignment's latest result. Any other reading can only cast doubt."""
        bench, alignment = self._bench, self._alignment
        latest, seen = bench.memory.latest(alignment), self._as_observation(estimate)
        before, jump = self._before(seen), self._jump(seen, estimate)
        self._context.vouched_for.discard(alignment)
        if before and jump:
            # A slip would look just the same as a knock.
            if seen.moves != before.moves and not jump.may_be_uneven_steps:
                for axis in seen.axes:
                    bench.instrument.axes[axis].note_mishap(SLIP)
            what, unit = f"{jump.quantity.prefix}{alignment}", jump.quantity.unit
            bench.memory.note_knock(f"{what} has jumped by {jump.size:.2g} {unit}, unexplained")
            seen = self._as_observation(estimate)
        key = _comparable(seen, bench.settings)
        bench.memory.update(last_readings=bench.memory.known.last_readings | {key: seen})
        if is_verdict:
            bench.memory.set_latest(alignment, Latest(observation=seen))
        elif _contradicts(seen, latest.observation, bench.settings):
            bench.memory.set_latest(alignment, latest.changed(observation=seen))
        self.observation, self._last = seen, estimate

    def _before(self, seen: Observation) -> Observation | None:
        memory, settings = self._bench.memory, self._bench.settings
        key, latest = _comparable(seen, settings), memory.latest(self._alignment).observation
        is_alike = latest and _comparable(latest, settings) == key
        return memory.known.last_readings.get(key) or (latest if is_alike else None)

    def _jump(self, seen: Observation, estimate: Estimate) -> Jump | None:
        """Return what nothing explains, if the two readings are exact and have the same zero."""
        last, before = self._last, self._before(seen)
        if (
            before is None
            or estimate.zero != (last.zero if last else 0)
            or (last and last.is_rough)
        ):
            return None
        bench, was_vouched_for = self._bench, self._alignment in self._context.vouched_for
        response = _own_response(bench, seen)
        return unexplained_jump(
            before, seen, response, bench.now(), was_vouched_for, estimate.shake
        )


@contextmanager
def failure_remembered(context: Context, corrector: Corrector, sequence: str) -> Iterator[None]:
    """Note a failure before the corrector goes back, so that no kill lets the old result stand."""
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
    """Return a key for the readings to compare with. A wavefront sensor sees no mode's masks."""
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
        loose=tuple(axis.name for axis in axes if axis.history.is_loose),
        seats=bench.seats(),
        evidence=bench.evidence(sequence).changed(
            mishaps={axis.name: axis.history.mishaps for axis in axes},
            masks=_masks(bench.settings, sequence, context.mode, path),
            viewers=_viewers(bench.settings, sequence, context.mode, path),
        ),
    )


def _masks(
    settings: AlignmentSettings, sequence: str, mode: str, path: LightPath
) -> dict[str, str | None]:
    """Return the mode's masks, and any other selector that is no light, as it was measured."""
    lights = {*settings.lights(), *settings.park}
    measured = path.found | settings.sequences[sequence].setup
    masks = {name: position for name, position in measured.items() if name not in lights}
    return masks | settings.modes[mode].setup


def _viewers(settings: AlignmentSettings, sequence: str, mode: str, path: LightPath) -> Setup:
    """Return where the run found each selector that it moves only to see, such as a pupil lens.

    Unless ``unmasked`` says which selector holds the sequence's mask, any of them may.
    """
    own, recipe = settings.sequences[sequence], recipe_of(settings, sequence)
    if (recipe.has_mask or recipe.traits.scales_with_band) and not own.unmasked:
        return {}
    masks = settings.modes[mode].setup | own.unmasked
    found = {name: path.found.get(name) for name in own.setup if name not in masks}
    return {name: at for name, at in found.items() if at and at != own.setup[name]}


def _own_response(bench: Bench, seen: Observation) -> Response | None:
    rows = stored_rows(bench, seen.mode, seen.sequence, seen.sequence)
    return None if rows is None else Response(rows, directions_of(bench, seen.sequence), len(rows))
