"""Running a recipe's analysis, and believing only a reading that makes sense."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import structlog
from pydantic import ValidationError

from gpialignd.alignment.acquisition.frame_checks import why_dimmer_when_poked
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe, RecipeFailed
from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError, NotFound

_Kinds = tuple[type[Exception], ...]
_NUMERICAL = (ArithmeticError, LookupError, ValueError)

log = structlog.get_logger()


def layout_for(
    recipe: Recipe, settings: MeasurementSettings, dm: MirrorSettings, mode: ModeSettings
) -> Layout:
    """Return what an analysis may know, with the measurement's options checked."""
    try:
        return Layout(settings, dm, mode, options=recipe.options.model_validate(settings.options))
    except ValidationError as invalid:  # An archived run's, after the recipe has changed.
        raise RecipeFailed(f"the recipe no longer takes these options: {invalid}") from None


@contextmanager
def refusing_odd_frames(what: str, kinds: type[Exception] | _Kinds = _NUMERICAL) -> Iterator[None]:
    """Turn an error that odd frames can cause into a refusal, so that it latches no fault."""
    try:
        yield
    except GpialignError:
        raise
    except kinds as error:
        log.error("frames could not be analysed", what=what, exc_info=True)
        raise RecipeFailed(
            f"the frames of {what} could not be analysed: {type(error).__name__}: {error}"
        ) from error


def analyse(name: str, recipe: Recipe, frames: Frames, layout: Layout) -> Reading:
    """Return the reading of the measurement ``name``, or refuse with a cause."""
    try:
        with refusing_odd_frames(name, Exception):
            given = recipe.analyse(frames, layout)
    except (NotFound, RecipeFailed) as error:
        if why := why_dimmer_when_poked(layout.settings.sensor, frames):
            raise (type(error) if isinstance(error, NotFound) else NotFound)(why) from error
        raise
    try:
        reading = _plain(given, recipe)
    except Exception as error:
        raise RecipeFailed(f"the recipe of {name} gave no usable reading: {error}") from error
    numbers = (*reading.offset, reading.sigma, reading.rotation_deg, reading.rotation_sigma_deg)
    if not all(math.isfinite(each) for each in numbers if each is not None):
        raise NotFound(f"the measurement of {name} is not finite")
    if recipe.has_mask and recipe.traits.is_in_percent and (sigma := layout.dm.pupil_center_sigma):
        return replace(reading, sigma=math.hypot(reading.sigma, 100 * sigma / layout.dm.diameter))
    return reading


def overlays(reading: Reading) -> dict[str, list[Any]]:
    """Return the shapes to draw on each view."""
    return {view: fit.overlay() for view, fit in reading.fits.items()}


def _plain(reading: object, recipe: Recipe) -> Reading:
    """Return the same in Python's own floats, which can be stored and sent."""
    if not isinstance(reading, Reading):
        raise TypeError(f"it returned {type(reading).__name__}, not a Reading")
    if len(reading.offset) != recipe.dimensions:
        raise ValueError(f"its offset has {len(reading.offset)} numbers, not {recipe.dimensions}")
    rotation, rotation_sigma = reading.rotation_deg, reading.rotation_sigma_deg
    if (rotation is None) != (rotation_sigma is None):
        raise ValueError("rotation_deg and rotation_sigma_deg go together")
    if reading.sigma < 0 or (rotation_sigma or 0) < 0:
        raise ValueError("a sigma is negative")
    json.dumps(overlays(reading), default=float)
    return replace(
        reading,
        offset=tuple(map(float, reading.offset)),
        sigma=float(reading.sigma),
        rotation_deg=None if rotation is None else float(rotation),
        rotation_sigma_deg=None if rotation_sigma is None else float(rotation_sigma),
        details={str(key): float(value) for key, value in reading.details.items()},
    )
