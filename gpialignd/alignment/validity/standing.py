"""The one rule for whether a stored number still holds. Every function here is pure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from gpialignd.alignment.recipes.catalogue import alignment_of, shown_sequences
from gpialignd.alignment.results import Conditions
from gpialignd.alignment.settings import AlignmentSettings, EnvironmentSettings
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import BenchNow, Evidence, Latest, Observation
from gpialignd.alignment.validity.quantities import Quantity, quantities_of
from gpialignd.alignment.validity.seating import reseating, unsure_since_reseated

GAUGES = {"temperature_c": ("temperature", " °C"), "zenith_angle_deg": ("zenith angle", "°")}


@dataclass(frozen=True)
class Doubt:
    reason: str
    is_mishap: bool = False
    """Something went wrong on the bench, so health warns of it."""
    tracking_covers_it: bool = False
    """It is just what good tracking would lead to."""


@dataclass(frozen=True)
class Standing:
    state: Literal["unknown", "failed", "misaligned", "stale", "aligned"]
    why: str | None = None
    warns: bool = False
    tracked: bool = False
    """It was in tolerance, and since then only the weather and tracking have changed anything."""


def standing(latest: Latest, now: BenchNow, is_followed: bool = False) -> Standing:
    """Return an alignment's state and the reason. ``is_followed`` says that tracking keeps up."""
    if failure := latest.failure:
        return Standing("failed", f"{failure.error.message}. {failure.error.advice}", warns=True)
    if (seen := latest.observation) is None:
        return Standing("unknown", "never measured")
    if doubt := lost_meaning(seen.evidence, Scope.EVERYTHING, seen.sequence, seen.mode, now):
        return Standing("stale", doubt.reason, doubt.is_mishap)
    shown = shown_sequences(now.settings)[alignment_of(now.settings, seen.sequence)]
    quantities = quantities_of(now.settings, shown)
    if now.settings.sequences[shown].rotation_tolerance_deg and seen.rotation_deg is None:
        return Standing("stale", "its rotation has not been measured")
    outside = [each for each in quantities if not each.is_within(seen)]
    if outside and not any(_changes_of_the_bench(seen, now)):
        what = f"{outside[0].prefix}{shown} is " if outside[0].prefix else ""
        return Standing("misaligned", f"{what}not surely inside the tolerance", warns=True)
    if not (first := _gravest(doubts := _doubts(seen, shown, now))):
        return Standing("aligned", tracked=is_followed)
    if is_followed and not outside and all(doubt.tracking_covers_it for doubt in doubts):
        return Standing("stale", "following the drift model since it was measured", tracked=True)
    return Standing("stale", first.reason, first.is_mishap)


def doubt_as_measured(seen: Observation, now: BenchNow) -> Doubt | None:
    """Return why a run must not end by vouching for this reading, if there is a reason.

    It is the status's own rule, but for what a run cannot help. The bench may have been put back in
    another mode, and a gauge that cannot be read says nothing against a reading just made.
    """
    settings = now.settings.model_copy(update={"environment": EnvironmentSettings()})
    if other_masks(seen.evidence, now):  # Their seats will count when they return.
        now = replace(now, selectors=seen.evidence.masks, seats=seen.seats)
    now = replace(now, settings=settings, mode=seen.mode, time=seen.time)
    doubt = lost_meaning(seen.evidence, Scope.EVERYTHING, seen.sequence, seen.mode, now)
    return doubt or _gravest(_doubts(seen, seen.sequence, now))


def lost_meaning(
    evidence: Evidence, scope: Scope, sequence: str, mode: str, now: BenchNow, measurement: str = ""
) -> Doubt | None:
    """Return why a stored number no longer means what it did. Nothing may be moved by it then."""
    if sequence not in now.settings.sequences or mode not in now.settings.modes:
        return Doubt(f"the configuration no longer has {sequence} in mode {mode}")
    then = evidence.configuration
    if key := now.configurations.changed_key(then, scope, sequence, mode, measurement):
        return Doubt(f"the configuration has changed since ({key})")
    if evidence.design != now.designs.get(measurement or sequence):
        return Doubt(f"the design of {measurement or sequence} has changed since")
    for axis, mishaps in evidence.mishaps.items():
        if (history := now.axes[axis].history).mishaps != mishaps:
            what = history.last_mishap or "has a history that is no longer known"
            return Doubt(f"{axis} {what}", is_mishap=True)
    for axis, changes in evidence.response_changes.items():
        if now.axes[axis].history.response_changes != changes:
            return Doubt(f"{axis} no longer moves the image as it did", is_mishap=True)
    for sensor, size in evidence.frame_sizes.items():
        if (size_now := now.frame_sizes[sensor]) not in (None, size):
            sizes = " to ".join("x".join(map(str, each or ())) for each in (size, size_now))
            return Doubt(f"the frames of {sensor} have changed from {sizes}", is_mishap=True)
    return None


def other_masks(evidence: Evidence, now: BenchNow) -> Doubt | None:
    """Return why a number does not apply to what is in the beam now."""
    for selector, measured in evidence.masks.items():
        if (position := now.selectors.get(selector)) is None:
            return Doubt(f"{selector} is between positions")
        if position not in (measured, evidence.viewers.get(selector)):
            return Doubt(f"{selector} was measured at {measured}, and is now at {position}")
    return None


def knocked_since(seen: Observation, now: BenchNow) -> Doubt | None:
    """Return the last knock, if there has been one since this reading."""
    if seen.knocks != now.knocks.count:
        return Doubt(f"{now.knocks.last}; measure it again", is_mishap=True)
    return None


def weather_change(then: Conditions, now: Conditions, settings: AlignmentSettings) -> list[float]:
    """Return each gauge's change, in units of the change that is taken to cost one tolerance."""
    return [
        abs(new - old) / getattr(settings.stale_after, quantity)
        if (old := getattr(then, quantity)) is not None
        and (new := getattr(now, quantity)) is not None
        else 0.0
        for quantity in GAUGES
    ]


def _doubts(seen: Observation, judged_as: str, now: BenchNow) -> list[Doubt]:
    unsure = unsure_since_reseated(seen, now.seats, now.settings, judged_as)
    drift = _unseen_drift(seen, quantities_of(now.settings, judged_as), now)
    return [*_changes_of_the_bench(seen, now), *([Doubt(unsure)] if unsure else []), *drift]


def _gravest(doubts: list[Doubt]) -> Doubt | None:
    return min(doubts, key=lambda it: (not it.is_mishap, it.tracking_covers_it), default=None)


def _changes_of_the_bench(seen: Observation, now: BenchNow) -> Iterator[Doubt]:
    if doubt := knocked_since(seen, now):
        yield doubt
    corrector = now.settings.sequences[seen.sequence].corrector
    moves = sum(now.axes[name].history.moves for name in seen.axes)
    if moves != seen.moves and (name := now.without_encoder(seen.axes)):
        yield Doubt(f"{corrector} has moved since, and {name} has no encoder to say where to")
    for name, position in seen.axes.items():
        axis = now.axes[name]
        if not axis.history.rests_at(position, axis.position, axis.slack):
            yield Doubt(f"{corrector} has moved since", tracking_covers_it=True)
        elif moves != seen.moves and (name in seen.loose or axis.history.is_loose):
            why = (
                f"{corrector} has moved and come back, but the backlash of {name} was not taken up"
            )
            yield Doubt(why, tracking_covers_it=True)
    if seen.mode != now.mode:
        yield Doubt(f"measured in mode {seen.mode}")
    if doubt := other_masks(seen.evidence, now):
        yield doubt


def _unseen_drift(seen: Observation, quantities: list[Quantity], now: BenchNow) -> Iterator[Doubt]:
    settings = now.settings
    if not now.is_watched:
        yield Doubt("nothing is watched during a fault")
    for quantity, gauge in settings.environment:
        values = (getattr(each, quantity) for each in (seen.conditions, now.conditions))
        if gauge is not None and None in values:
            yield Doubt(f"the change of {GAUGES[quantity][0]} since is not known")
    # A result that was barely inside its tolerance has little room to drift.
    reseated = reseating(seen, now.seats, settings)
    room = 1 - max(
        (each.residual(seen) + reseated.sigma(each)) / each.tolerance for each in quantities
    )
    changes = weather_change(seen.conditions, now.conditions, settings)
    if math.hypot(*changes) > max(room, 0):
        quantity = list(GAUGES)[changes.index(max(changes))]
        (name, unit), then = GAUGES[quantity], getattr(seen.conditions, quantity)
        yield Doubt(f"measured at a {name} of {then:.1f}{unit}", tracking_covers_it=True)
    if (age_s := now.time.age_s(seen.time)) is None:
        yield Doubt("it is dated in the future, so the clock has been stepped since")
    elif age_s > 3600 * settings.stale_after.hours:
        yield Doubt(f"measured more than {settings.stale_after.hours:g} h ago")
