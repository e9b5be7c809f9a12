"""Measuring a run's archived frames again, with its own configuration and today's finders."""

import math
import threading
from typing import Any

from gpialignd.alignment.recipe import Layout
from gpialignd.alignment.recipes import RECIPES
from gpialignd.alignment.results import MeasureStep
from gpialignd.archive.archive import Archive
from gpialignd.config.schema import Config
from gpialignd.errors import GpialignError, Refused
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
            layout = Layout(config.alignment.measurement(step.measurement), config.dm, mode)
            steps.append(_replay_step(archive, run_id, step, layout))
    if all(each.replayed.get("error", {}).get("code") == "no_frames" for each in steps):
        raise GpialignError(f"run {run_id} has no frames to measure", code="no_frames")
    return {"run_id": run_id, "steps": steps}


def _replay_step(archive: Archive, run_id: str, step: MeasureStep, layout: Layout) -> ReplayedStep:
    difference = None
    try:
        reading = RECIPES[step.measurement].analyse(archive.frames.load(run_id, step.step), layout)
        replayed = reading.as_dict()
        difference = math.dist(step.offset, reading.offset) if step.offset else None
    except GpialignError as error:
        replayed = {"error": error.as_dict()}
    return ReplayedStep(
        **step.model_dump(include={"step", "measurement", "purpose", "unit"}),
        recorded=step.model_dump(include={"offset", "residual", "sigma", "error"}),
        replayed=replayed,
        difference=difference,
    )
