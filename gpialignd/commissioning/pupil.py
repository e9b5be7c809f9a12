"""Where the pupil lies on the DM, and which of its actuators fail, from all the surveys."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.commissioning.rounding import significant, to_sigma
from gpialignd.commissioning.survey import Actuator, Beam, Defect
from gpialignd.commissioning.surveys import Surveyed
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError

_CLEAR_SIGMAS = 4.0
_HARMLESS = 0.001
_STEERED = 0.003
"""These two are in diameters. A calibration step is meant to move a mask by 0.01."""
_TYPED_DIAMETERS = (0.8, 1.03)
"""Over the beam's, which may overfill the pupil."""


class Edge(NamedTuple):
    seen: Surveyed
    beam: Beam


def fixed_edges(surveys: Sequence[Surveyed]) -> list[Edge]:
    """The widest first, since any aperture that cuts the beam is narrower than it."""
    edges = [Edge(it, it.survey.beam) for it in surveys if isinstance(it.survey.beam, Beam)]
    return sorted(
        (it for it in edges if not it.seen.is_steered), key=lambda it: -it.beam.diameter.value
    )


def find_steered_edges(context: Context, surveys: Sequence[Surveyed]) -> None:
    """Step every corrector. An edge that moves on the DM is a mask's, or a steered beam's."""
    if not (edges := fixed_edges(surveys)):
        return
    settings = context.bench.settings
    sequences = {each.corrector: name for name, each in settings.sequences.items()}
    with ExitStack() as stack:
        starts = {}
        for name, sequence in sequences.items():
            if settings.correctors[name].calibration_step is not None:
                corrector = Corrector(context, name, sequence, runs_up=True)
                stack.enter_context(corrector.returned_on_failure())
                starts[corrector] = start = corrector.place()
                # Two axes at most: the mirrors of a pair could undo each other.
                step = (
                    np.where(start > [np.mean(it.limits) for it in corrector.axes], -1, 1)
                    * corrector.steps
                )
                corrector.move_to(start + step * (np.arange(step.size) < 2), "commissioning")
        for seen, before in edges:
            context.listener.progress(f"seeing whether the edge on {seen.view.sensor} has moved")
            after = seen.beam_again()
            seen.is_steered = isinstance(after, str) or (
                math.dist(after.center, before.center) > _STEERED * before.diameter.value
            )
        for corrector, start in starts.items():
            corrector.move_to(start, "end of commissioning")


def center(
    name: str,
    dm: MirrorSettings,
    surveys: Sequence[Surveyed],
    chosen: Sequence[Surveyed],
    is_final: bool,
) -> Finding:
    """``dm`` is as typed. ``chosen`` are the beams that a sequence steers to the pupil's centre."""
    key = ("devices", name, "pupil_center")
    edges = fixed_edges(surveys)
    if not edges:
        return _unseen(key, dm.pupil_center, _why_no_edge(surveys, chosen))
    best = min(edges, key=lambda it: it.beam.center_sigma) if is_final else edges[0]
    beam, diameter = best.beam, best.beam.diameter.value
    for other in edges if is_final else ():
        apart = math.dist(other.beam.center, beam.center)
        sigma = math.hypot(other.beam.center_sigma, beam.center_sigma)
        if apart > _CLEAR_SIGMAS * sigma + _HARMLESS * diameter:
            why = f"{best.seen.view} and {other.seen.view} have it {apart:.2g} actuators apart"
            return _unseen(key, dm.pupil_center, why)
    leeway = _CLEAR_SIGMAS * beam.center_sigma + _HARMLESS * diameter
    note = f"It is the middle of the beam on {best.seen.view}, which no corrector moves."
    if chosen:
        leeway += (
            max(
                diameter
                - (dm.pupil_diameter_actuators or _pupil_edge(surveys, chosen).beam.diameter.value),
                0,
            )
            / 2
        )
        note += " A sequence steers the telescope's beam to it, so a point near it would serve too."
    return Finding(
        key=key,
        value=[to_sigma(each, beam.center_sigma) for each in beam.center],
        sigma=significant(beam.center_sigma),
        unit="actuators",
        note=note,
        agrees=(0, leeway),
        picture=f"beam on {best.seen.view}",
    )


def center_sigma(found: Finding) -> Finding:
    key = (*found.key[:-1], "pupil_center_sigma")
    note = "This error of the centre counts in every mask's alignment."
    # Its own uncertainty is that of any sigma from a few dozen readings.
    sigma = significant((found.sigma or 0) / 5, 1)
    return found.changed(key=key, value=found.sigma, sigma=sigma, note=note, agrees=None)


def diameter(
    name: str, dm: MirrorSettings, surveys: Sequence[Surveyed], chosen: Sequence[Surveyed]
) -> Finding:
    key = ("devices", name, "pupil_diameter_actuators")
    try:
        seen, beam = _pupil_edge(surveys, chosen)
    except IndexError:
        return _unseen(key, dm.pupil_diameter_actuators, _why_no_edge(surveys, ()))
    value, sigma = beam.diameter
    return Finding(
        key=key,
        value=to_sigma(value, sigma),
        sigma=significant(sigma),
        unit="actuators",
        note=f"It is the width of the beam on {seen.view}; on a slanted DM, the long way.",
        agrees=(_TYPED_DIAMETERS[0] * value, _TYPED_DIAMETERS[1] * value),
        picture=f"beam on {seen.view}",
    )


def bad_actuators(name: str, dm: MirrorSettings, surveys: Sequence[Surveyed]) -> Finding:
    """Each actuator is judged by the view that measured gains best, of those that could see it."""
    gains, defects = np.full(dm.shape, np.nan), dict[Actuator, Defect]()
    ranked = sorted(
        (it for it in surveys if np.isfinite(it.survey.gains).any()),
        key=lambda it: it.survey.gain_sigma,
    )
    key = ("devices", name, "bad_actuators")
    if not ranked:
        return Finding(key=key, value=None, note="No sensor shows single actuators.")
    for survey in (each.survey for each in ranked):
        defects |= {at: kind for at, kind in survey.defects.items() if np.isnan(gains[at[::-1]])}
        gains = np.where(np.isnan(gains), survey.gains, gains)
    tried = [(x, y) for y, x in np.argwhere(np.isfinite(gains)).tolist()]
    series: dict[str, list[tuple[float, float]]] = {}
    for at in sorted(tried, key=lambda it: it in defects):
        series.setdefault(defects.get(at, "responds"), []).append(at)
    return Finding(
        key=key,
        value=[list(each) for each in sorted({*defects, *dm.bad_actuators})],
        sigma=significant(ranked[0].survey.gain_sigma),
        unit="of the usual gain",
        note=f"Of {np.isfinite(gains).sum()} actuators tried in the light, "
        f"{'; '.join(_listed(defects)) or 'all respond'}.",
        chart=Chart(x_label="x (actuators)", y_label="y", series=series, is_joined=False),
    )


def _listed(defects: dict[Actuator, Defect]) -> Iterator[str]:
    for kind in sorted(set(defects.values())):
        places = [f"[{x}, {y}]" for (x, y), its in sorted(defects.items()) if its == kind]
        yield f"{' '.join(places)} {'is' if len(places) == 1 else 'are'} {kind}"


def _pupil_edge(surveys: Sequence[Surveyed], chosen: Sequence[Surveyed]) -> Edge:
    """The telescope's if there is one, since an internal source may overfill the pupil."""
    edges = [Edge(it, it.survey.beam) for it in chosen if isinstance(it.survey.beam, Beam)]
    return (edges or fixed_edges(surveys))[0]


def _why_no_edge(surveys: Sequence[Surveyed], chosen: Sequence[Surveyed]) -> str:
    def why(seen: Surveyed) -> str:
        if any(seen is each for each in chosen):
            return "the beam is steered, so its place is a choice"
        if isinstance(seen.survey.beam, str):
            return seen.survey.beam.rstrip(".")
        return "the edge moves with a corrector, so it is a mask's (is unmasked given?)"

    return "; ".join(f"on {seen.view}, {why(seen)}" for seen in surveys)


def _unseen(key: tuple[str, ...], typed: object, why: str) -> Finding:
    if typed is None:
        raise GpialignError(f"{'.'.join(key)} cannot be seen: {why}", code="cannot_see")
    return Finding(key=key, value=None, note=f"The typed value cannot be checked: {why}.")
