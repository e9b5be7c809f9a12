"""Fitting the drift models to the set points that still hold, and finding the stored ones."""

from gpialignd.alignment.control.open_loop import check_encoders
from gpialignd.alignment.control.stored_responses import stored_response
from gpialignd.alignment.drift.model import DriftPoint, fit_drift
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of, sequences_of_all
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import SetPoint
from gpialignd.alignment.validity.quantities import corrected, weights
from gpialignd.alignment.validity.standing import lost_meaning
from gpialignd.archive.drift_fits import DriftFit
from gpialignd.errors import Refused
from gpialignd.protocol.wire import utc_now
from gpialignd.supervisor.context import DaemonContext

_MOST_POINTS = 1000
_MAX_ERROR_OF_TOLERANCE = 0.5
"""A model with a larger rms error would leave the tolerance too often to be trusted."""

Fits = tuple[list[DriftFit], dict[str, str]]
"""Those that there are, and by sequence why the others are not."""


def fit_mode(daemon: DaemonContext, mode: str, since: str) -> Fits:
    fits, refusals = [], {}
    for sequence in sequences_of_all(daemon.bench.settings):
        try:
            fits.append(_fit(daemon, mode, sequence, since))
        except Refused as refusal:
            refusals[sequence] = refusal
    if not fits:
        sequence, first = next(iter(refusals.items()))
        raise Refused(f"nothing can be fitted. For {sequence}: {first}", code=first.code)
    return fits, {sequence: str(refusal) for sequence, refusal in refusals.items()}


def store_fits(daemon: DaemonContext, fits: list[DriftFit]) -> None:
    for fit in fits:
        daemon.archive.drift_fits[f"{fit.mode}/{fit.sequence}"] = fit


def stored_fits(daemon: DaemonContext, mode: str) -> Fits:
    """Those whose evidence still holds, and why that of the others does not."""
    fits, stale, now = [], {}, daemon.bench.now()
    for sequence in sequences_of_all(daemon.bench.settings):
        if fit := daemon.archive.drift_fits.get(f"{mode}/{sequence}"):
            if doubt := lost_meaning(fit.evidence, Scope.EVERYTHING, sequence, mode, now):
                stale[sequence] = doubt.reason
            else:
                fits.append(fit)
    return fits, stale


def why_poor(fit: DriftFit, settings: AlignmentSettings) -> str | None:
    """Why tracking would not follow it."""
    error, own = fit.model.cross_validated_error, settings.sequences[fit.sequence]
    tolerance = own.tolerance
    if fit.rotation_tolerance_deg and own.rotation_tolerance_deg:
        # All of the error may be in the rotation, whose tolerance may be tighter by now.
        tightened = own.rotation_tolerance_deg / fit.rotation_tolerance_deg
        tolerance = min(tolerance, fit.tolerance * tightened)
    if error <= _MAX_ERROR_OF_TOLERANCE * tolerance:
        return None
    return (
        f"the model of {fit.sequence} errs by {error:.3g} {fit.unit}, "
        f"too much for a tolerance of {tolerance:g}"
    )


def poor_fits(fits: list[DriftFit], settings: AlignmentSettings) -> dict[str, str]:
    return {fit.sequence: why for fit in fits if (why := why_poor(fit, settings))}


def points_of_alignment(
    settings: AlignmentSettings, points: list[SetPoint], sequence: str
) -> list[SetPoint]:
    """Those of a corrector's set points that belong to this sequence's alignment."""
    aligns = alignment_of(settings, sequence)
    return [
        it for it in points if alignment_of(settings, it.sequence) == aligns and not it.withdrawn
    ]


def _fit(daemon: DaemonContext, mode: str, sequence: str, since: str) -> DriftFit:
    bench, now = daemon.bench, daemon.bench.now()
    settings = bench.settings.sequences[sequence]
    axes = bench.settings.correctors[settings.corrector].axes
    check_encoders(axes, now, sequence)
    stored = daemon.archive.set_points.all_of(mode, settings.corrector, _MOST_POINTS)
    points, doubts = [], []
    for point in points_of_alignment(bench.settings, stored, sequence):
        if point.time < since or None in (point.temperature_c, point.zenith_angle_deg):
            continue
        if doubt := lost_meaning(point.evidence, Scope.EVERYTHING, point.sequence, mode, now):
            doubts.append(doubt)
        else:
            points.append(DriftPoint.model_validate(point, from_attributes=True))
    if (response := stored_response(bench, mode, sequence)) is None:
        raise Refused("it has not been calibrated or run", code="too_few_points")
    quantities = corrected(bench.settings, sequence)
    try:
        model = fit_drift(points, axes, weights(quantities)[:, None] * response.per_axis)
    except Refused as refusal:
        lost = f". {len(doubts)} more no longer hold: {doubts[0].reason}" if doubts else ""
        raise Refused(f"{refusal}{lost}", code=refusal.code) from None
    changes = {axis: now.axes[axis].history.response_changes for axis in axes}
    return DriftFit(
        sequence=sequence,
        mode=mode,
        corrector=settings.corrector,
        unit=recipe_of(bench.settings, sequence).unit,
        tolerance=settings.tolerance,
        rotation_tolerance_deg=quantities[1].tolerance if quantities[1:] else None,
        fitted_at=utc_now(),
        model=model,
        evidence=bench.evidence(sequence).changed(response_changes=changes),
    )
