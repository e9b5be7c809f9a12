"""The header of an archived step: what was exposed, and how the bench stood."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gpialignd.alignment.results import Conditions, FrameStep, MeasureStep

FRAMES_VERSION = 1
Card = tuple[str, object, str]
"""A keyword, its value and a comment."""


@dataclass(frozen=True)
class Circumstances:
    mode: str = ""
    selectors: Mapping[str, str | None] = field(default_factory=dict)
    """For the lit frames. A dark, a flood or an unmasked frame has its own changes on top."""
    axes: Mapping[str, tuple[float | None, str]] = field(default_factory=dict)
    """Each one's position and unit."""
    conditions: Conditions = field(default_factory=Conditions)
    is_simulated: bool = False


def header_of(run_id: str, step: FrameStep, at: Circumstances) -> list[Card]:
    """Devices get numbered cards, as their names may be too long for a keyword."""
    flood_s = step.flood_exposure_s if isinstance(step, MeasureStep) else None
    cards: list[Card] = [
        ("ORIGIN", "gpialignd", ""),
        ("GPIAVERS", FRAMES_VERSION, "version of this file's layout"),
        ("RUNID", run_id, ""),
        ("STEP", step.step, ""),
        ("DATE", step.time.rstrip("Z"), ""),
        ("SENSOR", step.sensor, ""),
        ("NCOMBINE", step.frames_averaged, "exposures in each mean"),
        ("EXPTIME", step.exposure_s, "[s] of each exposure"),
        ("FLOODEXP", flood_s, "[s] of each exposure of the flood"),
        ("OBSMODE", at.mode, ""),
        ("TAMBIENT", at.conditions.temperature_c, "[degC]"),
        ("ZENITH", at.conditions.zenith_angle_deg, "[deg] zenith angle"),
        ("SIMULATE", at.is_simulated, "some of the bench is simulated"),
    ]
    for number, (name, position) in enumerate(at.selectors.items(), 1):
        cards += [(f"SEL{number}", name, ""), (f"SELAT{number}", position, "")]
    for number, (name, (place, unit)) in enumerate(at.axes.items(), 1):
        cards += [(f"AXIS{number}", name, ""), (f"AXAT{number}", place, "")]
        cards += [(f"AXUNI{number}", unit, "")]
    return [(key, _printable(value), note) for key, value, note in cards if value not in (None, "")]


def _printable(value: object) -> object:
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value
