"""Turning a reading into evidence, and noticing when it contradicts the one before."""

from gpialignd.alignment.bench import Bench
from gpialignd.alignment.catalogue import alignment_of, recipe_of
from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import SLIP
from gpialignd.alignment.evidence import Latest, Observation
from gpialignd.alignment.knocks import unexplained_jump
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.quantities import quantities_of
from gpialignd.alignment.recipe import Reading
from gpialignd.alignment.response import Response, directions_of, stored_rows
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.protocol.clock import Moment


def observe(
    context: Context, path: LightPath, sequence: str, reading: Reading, *, is_verdict: bool
) -> Observation:
    """A verdict becomes the alignment's latest result. Any other reading can only cast doubt."""
    bench, alignment = context.bench, alignment_of(context.bench.settings, sequence)
    latest = bench.memory.latest(alignment)
    seen = _observation(context, path, sequence, reading)
    key = _comparable(seen, bench.settings)
    before = bench.memory.known.last_readings.get(key)
    if (
        before is None
        and latest.observation
        and _comparable(latest.observation, bench.settings) == key
    ):
        before = latest.observation
    was_vouched_for = alignment in context.vouched_for
    context.vouched_for.discard(alignment)
    response = _own_response(bench, seen)
    if before and (jump := unexplained_jump(before, seen, response, bench.now(), was_vouched_for)):
        if seen.moves != before.moves:  # A slip would look just the same as a knock.
            for axis in seen.axes:
                bench.instrument.axes[axis].note_mishap(SLIP)
        what, unit = f"{jump.quantity.prefix}{alignment}", jump.quantity.unit
        bench.memory.note_knock(f"{what} has jumped by {jump.size:.2g} {unit}, unexplained")
        seen = _observation(context, path, sequence, reading)
    bench.memory.update(last_readings=bench.memory.known.last_readings | {key: seen})
    if is_verdict:
        bench.memory.set_latest(alignment, Latest(observation=seen))
    elif _contradicts(seen, latest.observation, bench.settings):
        bench.memory.set_latest(alignment, latest.changed(observation=seen))
    return seen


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
        evidence=bench.evidence(sequence).changed(
            mishaps={axis.name: axis.history.mishaps for axis in axes},
            masks=_masks(bench.settings, sequence, context.mode, path),
        ),
    )


def _masks(
    settings: AlignmentSettings, sequence: str, mode: str, path: LightPath
) -> dict[str, str | None]:
    """The mode's masks; and any other selector that is no light, as it was measured."""
    floods = (
        each.flood for each in (*settings.sequences.values(), *settings.measurements.values())
    )
    lights = {*settings.dark, *settings.park}.union(*floods)
    measured = path.found | settings.sequences[sequence].setup
    masks = {name: position for name, position in measured.items() if name not in lights}
    return masks | settings.modes[mode].setup


def _own_response(bench: Bench, seen: Observation) -> Response | None:
    rows = stored_rows(bench, seen.mode, seen.sequence, seen.sequence)
    return None if rows is None else Response(rows, directions_of(bench, seen.sequence), len(rows))
