"""Where a drift model wants a corrector now, and whether it can be trusted to go there."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from gpialignd.alignment.drift.model import DriftModel
from gpialignd.alignment.recipes.base import Vector
from gpialignd.alignment.results import Conditions
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import BenchNow, Latest, Observation, SetPoint
from gpialignd.alignment.validity.quantities import capped, corrected, is_within
from gpialignd.alignment.validity.response import Response
from gpialignd.alignment.validity.standing import knocked_since, lost_meaning, other_masks
from gpialignd.errors import Refused

_DEADBAND_OF_TOLERANCE = 0.1
"""Smaller errors are not worth the wear."""


@dataclass(frozen=True)
class TrackingStep:
    target: Vector | None
    """None if the corrector is near enough."""
    keeps_up: bool
    """The step is not capped, and the model agrees with the last measurement."""


def wanted_position(model: DriftModel, anchor: SetPoint, now: Conditions) -> dict[str, float]:
    """The latest set point plus the modelled change since, so a new alignment is not undone."""
    if anchor.temperature_c is None or anchor.zenith_angle_deg is None:
        raise Refused(
            f"the latest set point of {anchor.sequence} has no temperature and zenith angle; "
            "align it again"
        )
    if now.temperature_c is None or now.zenith_angle_deg is None:
        raise Refused("the temperature or the zenith angle cannot be read")
    then = model.predict(anchor.temperature_c, anchor.zenith_angle_deg)
    predicted = model.predict(now.temperature_c, now.zenith_angle_deg)
    return {axis: anchor.axes[axis] + predicted[axis] - then[axis] for axis in anchor.axes}


def plan_step(
    sequence: str,
    model: DriftModel,
    anchor: SetPoint,
    withdrawn: Collection[str],
    *,
    latest: Latest,
    response: Response | None,
    now: BenchNow,
    believed: Conditions,
) -> TrackingStep:
    """Plan one capped step, along this sequence's own directions, or refuse with the reason.

    ``withdrawn`` names the runs that were rolled back, whose alignments are meant to be undone.
    """
    settings, seen = now.settings.sequences[sequence], latest.observation
    if latest.failure:
        raise Refused(f"the last run of {sequence} failed; align it again")
    if doubt := other_masks(anchor.evidence, now) or (seen and knocked_since(seen, now)):
        raise Refused(doubt.reason)
    if response is None:
        raise Refused(f"the response of {settings.corrector} is not known; calibrate {sequence}")
    wanted = wanted_position(model, anchor, now.conditions)
    if now.conditions != believed:
        raise Refused("a gauge has jumped, and is not believed yet")
    agrees, quantities = False, corrected(now.settings, sequence)
    if seen and (gap := _gap_to_the_model(seen, model, anchor, response, now)) is not None:
        agrees = all(it.size(gap) + it.residual(seen) <= it.tolerance for it in quantities)
        would_undo = is_within(seen, quantities) and any(
            it.size(gap) - it.residual(seen) > it.tolerance for it in quantities
        )
        if would_undo and seen.run_id not in withdrawn:
            raise Refused(
                f"{sequence} was found in tolerance far from its set point; align it again"
            )
    position = {name: now.axes[name].position or 0.0 for name in wanted}
    change = _change(response, position, wanted)
    if all(it.size(change) <= _DEADBAND_OF_TOLERANCE * it.tolerance for it in quantities):
        return TrackingStep(None, agrees)
    target = np.array(list(position.values())) + response.move_for(capped(change, quantities))
    return TrackingStep(target, agrees and all(it.size(change) <= it.max_step for it in quantities))


def _gap_to_the_model(
    seen: Observation, model: DriftModel, anchor: SetPoint, response: Response, now: BenchNow
) -> Vector | None:
    """How far tracking would have moved the image when it was last measured, if that is known."""
    if seen.mode != anchor.mode or lost_meaning(
        seen.evidence, Scope.EVERYTHING, seen.sequence, seen.mode, now
    ):
        return None
    try:
        wanted = wanted_position(model, anchor, seen.conditions)
    except Refused:
        return None
    return _change(response, seen.axes, wanted)


def _change(response: Response, start: Mapping[str, float], end: Mapping[str, float]) -> Vector:
    change: Vector = response.per_axis @ [end[axis] - start[axis] for axis in end]
    return change
