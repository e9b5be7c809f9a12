"""Measuring a run's archived frames again, with its own configuration and today's finders."""

import math
import threading
from typing import Any

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.analysis import analyse, layout_for
from gpialignd.alignment.recipes.base import Reading
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.results import ROTATION_KEYS, MeasureStep
from gpialignd.alignment.settings import ModeSettings
from gpialignd.archive.archive import Archive
from gpialignd.config.schema import Config
from gpialignd.errors import BadInput, GpialignError, NoPattern, Refused
from gpialignd.records import Record


class ReplayedStep(Record):
    step: int
    measurement: str
    purpose: str
    unit: str
    recorded: dict[str, Any]
    replayed: dict[str, Any]
    difference: float | None


def replay(archive: Archive, run_id: str, closing: threading.Event) -> dict[str, Any]:
    config = Config.model_validate(archive.configuration_of(run_id))
    mode = config.alignment.modes[archive.runs.get(run_id).mode]
    steps = []
    for step in archive.runs.steps(run_id):
        if closing.is_set():
            raise Refused("the daemon is stopping")
        if isinstance(step, MeasureStep):
            steps.append(_replay_step(archive, run_id, step, config, mode))
    if all(each.replayed.get("error", {}).get("code") == "no_frames" for each in steps):
        raise GpialignError(f"run {run_id} has no frames to measure", code="no_frames")
    return {"run_id": run_id, "steps": steps}


def _replay_step(
    archive: Archive, run_id: str, step: MeasureStep, config: Config, mode: ModeSettings
) -> ReplayedStep:
    difference = None
    try:
        reading = _measure(step.measurement, archive.frames.load(run_id, step.step), config, mode)
        replayed = reading.as_dict()
        is_comparable = len(step.offset or ()) == len(reading.offset)
        difference = math.dist(step.offset or (), reading.offset) if is_comparable else None
    except GpialignError as error:
        replayed = {"error": error.as_dict()}
    return ReplayedStep(
        **step.model_dump(include={"step", "measurement", "purpose", "unit"}),
        recorded=step.model_dump(include={"offset", "residual", "sigma", "error", *ROTATION_KEYS}),
        replayed=replayed,
        difference=difference,
    )


def _measure(name: str, frames: Frames, config: Config, mode: ModeSettings) -> Reading:
    """By the recipe, or else by the fallback whose shots and pattern these are."""
    recipe = recipe_of(config.alignment, name)
    layout = layout_for(recipe, config.alignment.measurement(name), config.dm, mode)
    while True:
        missing = [shot for shot in recipe.shots if shot not in frames.images]
        try:
            if not missing:
                return analyse(name, recipe, frames, layout)
        except NoPattern:
            if not (recipe.fallback and recipe.fallback.shots == recipe.shots):
                raise
        if recipe.fallback is None:
            raise BadInput(f"the recipe of {name} needs a {missing[0]} frame, which was not taken")
        recipe = recipe.fallback
