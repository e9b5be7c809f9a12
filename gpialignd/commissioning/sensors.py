"""A measurement's own settings: its exposure, its poke, and the DM's place on its sensor."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpialignd.alignment.recipes.analysis import layout_for
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.recipes.shots import pokes_um
from gpialignd.alignment.recipes.typed_sizes import MOST_SIZE_ERROR
from gpialignd.alignment.validity.findings import Finding, Key
from gpialignd.commissioning.rounding import significant, to_sigma
from gpialignd.commissioning.survey import Picture
from gpialignd.commissioning.surveys import Surveyed
from gpialignd.commissioning.views import Viewpoint
from gpialignd.config.schema import Config
from gpialignd.devices.mirror import check_poke
from gpialignd.errors import Refused
from gpialignd.vision.dm_map import Lattice

_EXPOSURE_SPREAD = 0.25
"""The search stops this near to its aim."""
_NOMINAL_SCALE, _NOMINAL_DEG = 0.01, 1.0
"""A sensor so near to one subaperture for each actuator, in line with them, was built to be so."""


def key_of(config: Config, measurement: str, *names: str) -> Key:
    section = "sequences" if measurement in config.alignment.sequences else "measurements"
    return ("alignment", section, measurement, *names)


def size_range(size: float) -> tuple[float, float]:
    return size * (1 - MOST_SIZE_ERROR), size * (1 + MOST_SIZE_ERROR)


def exposure(config: Config, measurement: str, view: Viewpoint) -> Finding:
    (image,), exposure_s = view.flat.lit().values(), view.imager.exposure_s() or 0.0
    return Finding(
        key=key_of(config, measurement, "exposure_s"),
        value=min(significant(exposure_s), view.camera.max_exposure_s),
        sigma=significant(_EXPOSURE_SPREAD * exposure_s),
        unit="s",
        note=f"It suits {view}. Each run adapts its exposure to the light, unless one is typed.",
        picture=view.show(f"light for {measurement}", Picture(image, [])),
    )


def sizes(config: Config, measurement: str, seen: Surveyed) -> Iterator[Finding]:
    """``config`` has the pupil's diameter."""
    survey, recipe = seen.survey, recipe_of(config.alignment, measurement)
    diameter, is_wfs = config.dm.diameter, recipe.sensor_kind == "wfs"
    (scale, scale_sigma), (turn_deg, turn_sigma_deg) = survey.px_per_actuator, survey.rotation_deg
    pupil_px, sigma_px = scale * diameter, scale_sigma * diameter
    skew_deg = math.remainder(turn_deg, 90)
    is_nominal = is_wfs and abs(scale - 1) < _NOMINAL_SCALE and abs(skew_deg) < _NOMINAL_DEG
    is_coarse = Lattice(config.dm.shape, (0, 0), diameter, pupil_px=pupil_px).poke_width > 1
    typed_px = config.alignment.measurement(measurement).pupil_diameter_px
    if is_coarse or typed_px or "pupil_diameter_px" in recipe.needs:
        yield Finding(
            key=key_of(config, measurement, "pupil_diameter_px"),
            value=diameter if is_nominal else to_sigma(pupil_px, sigma_px),
            sigma=significant(math.hypot(sigma_px, (pupil_px - diameter) * is_nominal)),
            unit="px",
            note=f"An actuator spans {scale:.4g} px of {seen.view.sensor}.",
            agrees=size_range(pupil_px),
            picture=seen.pattern_picture,
        )
    if is_wfs:
        rows, columns = survey.pattern.image.shape
        geometry: dict[str, Any] = {
            "center": [(columns - 1) / 2, (rows - 1) / 2],
            "rotation_deg": round(turn_deg - skew_deg * is_nominal, 2) + 0.0,
            "mirrored": bool(survey.mirrored),
        }
        yield Finding(
            key=key_of(config, measurement, "wfs"),
            value=geometry,
            sigma=significant(math.hypot(turn_sigma_deg, skew_deg * is_nominal)),
            unit="deg",
            note=f"The DM is turned by {turn_deg:.2f}°. The centre is the middle of the maps: "
            "type wfs if the DM belongs elsewhere on them.",
            picture=seen.pattern_picture,
        )


def poke(config: Config, measurement: str, seen: Surveyed, mode: str) -> Finding:
    """``config`` has all else that the recipe's patterns need."""
    poke_um = significant(seen.survey.poke_um)
    while not _fits(config, measurement, seen, mode, poke_um):
        poke_um = significant(0.8 * poke_um)
    signal_to_noise = seen.survey.poke_signal_to_noise
    return Finding(
        key=key_of(config, measurement, "poke_um"),
        value=poke_um,
        sigma=significant(seen.survey.poke_um / signal_to_noise),
        unit="um",
        note=f"Pokes show on {seen.view.sensor} at {signal_to_noise:.0f} times the noise.",
        picture=seen.pattern_picture,
    )


def _fits(config: Config, measurement: str, seen: Surveyed, mode: str, poke_um: float) -> bool:
    """The survey's patterns were not the recipe's, which may come nearer to a limit."""
    recipe, flat_um = recipe_of(config.alignment, measurement), seen.view.imager.flat_um
    settings = config.alignment.measurement(measurement).model_copy(update={"poke_um": poke_um})
    layout = layout_for(recipe, settings, config.dm, config.alignment.modes[mode])
    try:
        for pattern_um in pokes_um(recipe, layout, flat_um).values():
            check_poke(np.asarray(pattern_um), flat_um, config.dm)
    except Refused as refusal:
        if refusal.code != "limit" or poke_um < seen.survey.poke_um / 10:
            raise
        return False
    return True
