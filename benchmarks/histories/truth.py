"""The stand-in optics: all that is true of the bench at one moment, and the offsets that follow.

An offset is a complex number, x + iy, in its alignment's unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from benchmarks.histories.configuration import AXES, CORRECTOR_OF, CORRECTORS, Edits

BACKLASH = 0.01

_RESPONSE: dict[str, dict[str, complex]] = {
    "apodizer": {"stage_x": 2 - 0.4j, "stage_y": 0.4 + 2j},
    "ao-wfs": {"m1_tip": 1.5, "m1_tilt": 1.5j, "m2_tip": 0.8, "m2_tilt": 0.8j},
    "star": {"m1_tip": 0.8, "m1_tilt": 0.8j, "m2_tip": -1.5, "m2_tilt": -1.5j},
}
_AT_ZERO = {"apodizer": -2.2 + 1.1j, "ao-wfs": -2.1 + 1.0j, "star": 0.9 - 1.9j}
_OF_MASK: dict[str, dict[str | None, complex]] = {
    "apodizer": {"APOD_K": 0.9 + 0.3j, "APOD_SPARE": -0.4 + 0.8j},
    "ao-wfs": {},
    "star": {"FPM_K": -0.7j, "FPM_SPARE": 0.8},
}
_OF_MOVED_PUPIL = {"apodizer": 0.6 + 0.6j, "ao-wfs": 0.6 + 0.6j, "star": 0j}
_OF_KNOCK = {"apodizer": 0.7 - 0.6j, "ao-wfs": -0.5 + 0.8j, "star": 0.9 + 0.2j}
_OF_WEATHER = {"temperature_c": 0.07 + 0.04j, "zenith_angle_deg": -0.004 + 0.008j}


def _for_each_axis(value: Any) -> Any:
    return field(default_factory=lambda: dict.fromkeys(AXES, value))


@dataclass(frozen=True)
class Truth:
    """It is replaced and never changed, so that a record can keep the truth of its own moment."""

    edits: Edits = field(default_factory=Edits)
    counts: Mapping[str, float] = _for_each_axis(0.0)
    """What each motor's controller reports, in the bench's unit."""
    zeros: Mapping[str, float] = _for_each_axis(0.0)
    """Where each count's zero now lies, after restarts that showed in the readback."""
    slips: Mapping[str, float] = _for_each_axis(0.0)
    """How far each optic has parted from its count with no sign in the readback."""
    play: Mapping[str, float] = _for_each_axis(0.0)
    jumps: Mapping[str, int] = _for_each_axis(0)
    """How often the daemon has read a count that it had not commanded."""
    selectors: Mapping[str, str | None] = field(
        default_factory=lambda: {**Edits().masks("H"), "shutter": "open", "source": "telescope"}
    )
    weather: Mapping[str, float] = field(
        default_factory=lambda: {"temperature_c": 3.0, "zenith_angle_deg": 30.0}
    )
    weather_read: Mapping[str, float] = field(default_factory=dict, compare=False)
    """The last true reading that the daemon took of each gauge."""
    knocks: int = 0
    dm_flat: bool = True
    windows_changed: bool = False

    def with_entry(self, name: str, key: str, value: object) -> Self:
        changes: dict[str, Any] = {name: {**getattr(self, name), key: value}}
        return replace(self, **changes)

    def with_motor_at(self, axis: str, count: float) -> Self:
        """An upward move takes up the backlash, and a downward one lets it out."""
        play = min(max(self.play[axis] - (count - self.counts[axis]), 0.0), BACKLASH)
        return self.with_entry("counts", axis, count).with_entry("play", axis, play)

    def with_masks_of(self, mode: str) -> Self:
        return replace(self, selectors={**self.selectors, **self.edits.masks(mode)})

    @property
    def is_lit(self) -> bool:
        return self.selectors["shutter"] == "open" and self.selectors["source"] not in ("off", None)

    def place(self, part: str) -> float | str | None:
        """Where a mechanism is, in terms that outlast a lost zero and an edit."""
        return self.counts[part] + self.zeros[part] if part in AXES else self.selectors[part]

    def readback(self, axis: str) -> float:
        """What the daemon would read from a configured axis."""
        return self.counts[self.edits.part(axis)] * self.edits.scale(axis)

    def offset(self, alignment: str) -> complex:
        moved = sum(
            gain * (self.counts[axis] + self.zeros[axis] + self.play[axis])
            for axis, gain in _RESPONSE[alignment].items()
        )
        masks = sum(_OF_MASK[alignment].get(position, 0) for position in self.selectors.values())
        pupil = _OF_MOVED_PUPIL[alignment] * self.edits.pupil_moved
        mishaps = self.slipped(alignment) + self.knocked(alignment)
        return _AT_ZERO[alignment] + moved + masks + pupil + self.drift() + mishaps

    def drift(self) -> complex:
        return sum(gain * self.weather[gauge] for gauge, gain in _OF_WEATHER.items())

    def slipped(self, alignment: str) -> complex:
        return sum(gain * self.slips[axis] for axis, gain in _RESPONSE[alignment].items())

    def knocked(self, alignment: str) -> complex:
        return self.knocks * _OF_KNOCK[alignment]

    def has_jumped_since(self, then: "Truth", alignment: str) -> bool:
        axes = CORRECTORS[CORRECTOR_OF[alignment]]
        return any(self.jumps[axis] > then.jumps[axis] for axis in axes)
