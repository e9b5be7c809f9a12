"""Open-loop moves: to a stored set point, or along a drift model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpialignd.alignment.context import Context
from gpialignd.alignment.corrector import Corrector
from gpialignd.alignment.drift import DriftModel
from gpialignd.alignment.response import stored_response
from gpialignd.errors import Refused

_DEADBAND_OF_TOLERANCE = 0.1
"""Smaller errors are not worth the wear."""


def go_to_set_point(context: Context, point: Mapping[str, Any]) -> None:
    corrector = Corrector(context, point["corrector"], point["sequence"])
    with corrector.returned_on_failure():
        target = [point["axes"][axis] for axis in corrector.settings.axes]
        corrector.move_to(np.array(target), "set point")


def wanted_position(
    model: DriftModel, anchor: Mapping[str, Any], temperature_c: float, zenith_angle_deg: float
) -> dict[str, float]:
    """The latest set point plus the modelled change since, so a new alignment is not undone."""
    then = model.predict(anchor["temperature_c"], anchor["zenith_angle_deg"])
    now = model.predict(temperature_c, zenith_angle_deg)
    return {axis: anchor["axes"][axis] + now[axis] - then[axis] for axis in now}


def track_once(context: Context, sequence: str, wanted: Mapping[str, float]) -> None:
    """One capped step, along this sequence's own directions: its corrector may serve another."""
    settings = context.settings.sequences[sequence]
    corrector = Corrector(context, settings.corrector, sequence)
    response = stored_response(context, sequence)
    if response is None:
        raise Refused(f"the response of {settings.corrector} has not been measured")
    position = corrector.position()
    change = response.per_axis @ ([wanted[axis] for axis in corrector.settings.axes] - position)
    size = float(np.linalg.norm(change))
    if size > _DEADBAND_OF_TOLERANCE * settings.tolerance:
        move = response.move_for(change * min(1.0, settings.max_step / size))
        corrector.move_to(position + move, "tracking")
