"""Taking a measurement's frames: set up, take darks, expose, poke, expose, unpoke."""

import json
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.darks import stray_light
from gpialignd.alignment.acquisition.exposure import (
    Exposure,
    Meter,
    RememberedExposure,
    find_exposure,
    naming_the_limit,
)
from gpialignd.alignment.acquisition.exposure_checks import (
    changed_size,
    check_light,
    check_saturation,
)
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.pokes import pokes_um
from gpialignd.alignment.acquisition.sharing import UnmaskedFrames
from gpialignd.alignment.acquisition.star_view import Exposer, StarView
from gpialignd.alignment.acquisition.watched_camera import WatchedCamera
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.recipes.base import Frames, Layout, Recipe, Shot, middle
from gpialignd.alignment.settings import AlignmentSettings, Setup
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.errors import GpialignError

_GROWTH = 4
"""Four times the frames halve the noise."""
_UNMASKED: tuple[Shot, ...] = ("unmasked", "unmasked_pushed", "unmasked_pulled")


class Shots:
    """Takes sets of frames for one probe, and keeps those that the sets share."""

    def __init__(
        self, context: Context, path: LightPath, name: str, sequence: str, layout: Layout
    ) -> None:
        bench = context.bench
        self.count = layout.settings.frames
        """How many exposures each shot averages."""
        self._context = context
        self._sequence = sequence
        self._title = f"{sequence}: finding the exposure of {name}"
        self._layout = layout
        self._settings = settings = layout.settings
        self._camera = bench.instrument.cameras[settings.sensor]
        self._design = bench.designs.get(name)
        self._watched = WatchedCamera(context, path, settings.sensor)
        self._changes = {
            "dark": bench.settings.dark,
            "flood": settings.flood,
            **dict.fromkeys(_UNMASKED, settings.unmasked),
        }
        self._dark: Frame | None = None
        self._found: dict[Shot, Exposure] = {}
        """By the view that it was found on."""
        self._stray_light: float | None = None
        self._unmasked: UnmaskedFrames | None = None
        self._unmasked_key: Hashable = None
        self._last_flood: Frame | None = None
        self.shares_floods = True
        self._chances = np.random.default_rng(0)

    @cached_property
    def star_view(self) -> StarView:
        return self.view_with({})

    def view_with(self, changes: Setup) -> StarView:
        bench, dark = self._context.bench, changes | self._changes["dark"]
        exposer = Exposer(
            lit=lambda *how: middle(self._expose(changes, *how).data),
            dark=lambda *how: middle(self._expose(dark, *how).data),
            moves=lambda: (bench.moves(), self._context.shared.pauses),
            progress=lambda message: self._context.listener.progress(
                f"{self._sequence}: {message}"
            ),
        )
        return StarView(exposer, self._camera, bench.instrument.dm, self._settings)

    def average_more(self) -> bool:
        """Use more frames from now on, unless already at the limit."""
        if self.count >= self._settings.max_frames:
            return False
        self.count = self._more_frames()
        self.forget("dark")
        return True

    @property
    def setup(self) -> Setup:
        return self._layout.mode.setup | self._settings.setup

    def forget(self, shot: Literal["dark", "flood", "unmasked"]) -> None:
        shared = self._context.shared
        if shot == "dark":
            self._dark = None
            self.star_view.forget_dark()
        elif shot == "flood":
            shared.floods.clear()
        else:
            shared.unmasked = {
                k: it for k, it in shared.unmasked.items() if it is not self._unmasked
            }
            self._unmasked = None

    @property
    def lacks_unmasked(self) -> bool:
        return bool(self._settings.unmasked) and self._unmasked is None

    @property
    def can_borrow_unmasked(self) -> bool:
        return self._unmasked_key in self._context.shared.unmasked

    @property
    def beam_shift(self) -> float:
        """Since the unmasked frames, as any measurement that shares them last saw it."""
        return self._unmasked.beam_shift if self._unmasked else 0.0

    def note_beam_shift(self, shift: float) -> None:
        if self._unmasked:
            self._unmasked.beam_shift = shift

    def exposures_s(self, recipe: Recipe) -> tuple[float | None, float | None]:
        """Those of the last set: its own, and its flood's."""
        if recipe.acquire:
            return self.star_view.seconds, None
        found = {view: each.seconds for view, each in self._found.items()}
        own_s = found.pop(self._view_for(_lit_shot(recipe), recipe), self._settings.exposure_s)
        return own_s, found.get("flood")

    def take(self, recipe: Recipe, is_first: bool) -> Frames:
        """One set. Only before the first of a measurement may the exposure or the dark change."""
        if recipe.acquire:
            return Frames(recipe.acquire(self.star_view, self._layout, self.count, self._chances))
        has_dark, lit = self._dark is not None, _lit_shot(recipe)
        shots = self._take_all(recipe)
        # An unmasked frame must keep matching the rest, and is too dear to take again.
        found = self._found.get(lit) if is_first else None
        if found and not self._bears_out(lit, shots[lit]):
            self.forget("dark")
            has_dark, shots = False, self._take_all(recipe)
        if "dark" in shots and not has_dark and recipe.sensor_kind == "camera":
            self._stray_light = stray_light(*(middle(shots[it].data) for it in ("dark", lit)))
            if self._stray_light:
                self.forget("dark")
                shots = self._take_all(recipe)
                self._stray_light = stray_light(*(middle(shots[it].data) for it in ("dark", lit)))
        return self._as_frames(shots, recipe)

    def check(self, frames: Frames) -> None:
        name, camera = self._camera.name, self._camera.settings
        for shot, image in frames.lit().items():
            views: tuple[Shot, ...] = ("flood",) if shot == "flood" else ("unmasked", "unpoked")
            found = next((self._found[view] for view in views if view in self._found), None)
            with naming_the_limit(camera, found.seconds) if found else nullcontext():
                check_light(name, image)
                check_saturation(name, frames[shot], camera.saturation)
        if self._stray_light:
            raise GpialignError(
                f"two darks of {name} in a row hold light that the lit frames do not bear out, "
                f"up to {self._stray_light:.1%} of the beam's",
                code="light_in_dark",
            )

    def _take_all(self, recipe: Recipe) -> dict[Shot, Frame]:
        """The unmasked frame comes first, since a wheel seats differently each time it moves."""
        pokes = pokes_um(recipe, self._layout, self._context.bench.instrument.dm.flat_um)
        shots = dict(self._unmasked_frames(recipe, pokes).frames) if self._settings.unmasked else {}
        for shot in dict.fromkeys((*recipe.shots, *pokes)):
            if shot == "dark":
                shots[shot] = self._dark = self._dark or self._take(shot, recipe)
            elif shot == "flood":
                shots[shot] = self._flood(recipe)
            elif shot not in shots:
                shots[shot] = self._take(shot, recipe, pokes.get(shot))
        if len({frame.data.shape for frame in shots.values()}) > 1:
            raise changed_size(self._camera.name)
        return shots

    def _as_frames(self, shots: dict[Shot, Frame], recipe: Recipe) -> Frames:
        images: dict[str, NDArray[Any]] = {shot: frame.data for shot, frame in shots.items()}
        if recipe.sensor_kind == "wfs":
            images = {"intensity": images[_lit_shot(recipe)][0]} | {
                shot: maps[0 if shot == "unmasked" else 1] for shot, maps in images.items()
            }
        if "flood" in images and images["flood"].ndim == 3:
            images["flood"] = _mean_of_finite(images["flood"])  # The hole is alike in every slice.
        if self._design:
            images["design"] = self._design.image
        return Frames(images, shots[_lit_shot(recipe)].wavelengths_um)

    def _unmasked_frames(self, recipe: Recipe, pokes: dict[Shot, Surface]) -> UnmaskedFrames:
        if self._unmasked is None:
            # With the mask out, every poke shows.
            poked = dict(
                zip(_UNMASKED[1:], (pokes.get("pushed"), pokes.get("pulled")), strict=True)
            )
            wanted = {shot: poke for shot, poke in poked.items() if poke is not None}
            patterns = tuple(poke.tobytes() for poke in wanted.values())
            shared = self._context.shared.unmasked
            if self._key("unmasked", patterns) not in shared:
                frames: dict[Shot, Frame] = {"unmasked": self._take_well("unmasked", recipe)}
                frames |= {shot: self._take(shot, recipe, poke) for shot, poke in wanted.items()}
                shared[self._key("unmasked", patterns)] = UnmaskedFrames(frames)
            self._unmasked_key = self._key("unmasked", patterns)
            self._unmasked = shared[self._unmasked_key]
        return self._unmasked

    def _flood(self, recipe: Recipe) -> Frame:
        """One serves until something moves that could move the mask's image."""
        bench, shared = self._context.bench, self._context.shared
        state = bench.moves(but_for=_steering_axes(bench.settings)), shared.pauses
        frame = shared.floods.get(self._key("flood", state))
        is_a_repeat = frame is self._last_flood and _lit_shot(recipe) == "flood"
        if frame is None or is_a_repeat or not self.shares_floods:
            frame = self._take_well("flood", recipe)
            state = bench.moves(but_for=_steering_axes(bench.settings)), shared.pauses
            shared.floods = {self._key("flood", state): frame}
        self._last_flood = frame
        return frame

    def _key(self, view: Shot, *more: Hashable) -> Hashable:
        return (
            self._name_of(view),
            self._settings.exposure_s or self._exposure(view),
            self.count,
            *more,
        )

    def _name_of(self, view: Shot) -> str:
        setup = self.setup | self._changes.get(view, {})
        return json.dumps([self._camera.name, setup], sort_keys=True)

    def _take_well(self, view: Shot, recipe: Recipe) -> Frame:
        """Again, if an earlier run's exposure does not suit it."""
        frame, found = self._take(view, recipe), self._found.get(view)
        if found and found.is_recalled and not self._bears_out(view, frame):
            return self._take(view, recipe)
        return frame

    def _take(self, shot: Shot, recipe: Recipe, poke_um: Surface | None = None) -> Frame:
        exposure_s = self._settings.exposure_s or self._exposure(self._view_for(shot, recipe))
        count = self._more_frames() if shot in _UNMASKED else self.count
        return self._expose(self._changes.get(shot, {}), exposure_s, count, poke_um)

    def _view_for(self, shot: Shot, recipe: Recipe) -> Shot:
        """The brightest view that shares this shot's exposure."""
        if "flood" in (shot, _lit_shot(recipe)):
            return "flood"
        return "unmasked" if self._settings.unmasked else "unpoked"

    def _exposure(self, view: Shot) -> float:
        if view not in self._found:
            name = self._name_of(view)
            shortest_s, longest_s = self._camera.settings.exposure_range_s
            last = self._context.bench.memory.known.exposures.get(name)
            recalled = last.recalled() if last and shortest_s <= last.seconds <= longest_s else None
            self._found[view] = (
                self._context.shared.exposures.get(name) or recalled or self._search(view)
            )
        return self._found[view].seconds

    def _bears_out(self, view: Shot, frame: Frame) -> bool:
        """If the frame shows that its exposure no longer suits, another is found."""
        found = self._found[view]
        suits = found.suits(self._camera.intensity(frame.data))
        self._found[view] = replace(found, is_recalled=False) if suits else self._search(view)
        self._context.shared.exposures[self._name_of(view)] = self._found[view]
        return suits

    def _search(self, view: Shot) -> Exposure:
        changes, camera = self._changes.get(view, {}), self._camera
        name, memory = self._name_of(view), self._context.bench.memory

        def expose(seconds: float, more: Setup | None = None) -> NDArray[Any]:
            self._context.listener.progress(f"{self._title} ({seconds:.3g} s)")
            return camera.intensity(self._expose(changes | (more or {}), seconds, 1).data)

        dark = expose(camera.settings.exposure_range_s[0], self._changes["dark"])
        found = find_exposure(camera.name, camera.settings, Meter(dark), expose)
        self._context.shared.exposures[name] = found
        memory.update(exposures=memory.known.exposures | {name: RememberedExposure.of(found)})
        return found

    def _expose(
        self, changes: Setup, exposure_s: float, count: int, poke_um: Surface | None = None
    ) -> Frame:
        return self._watched.expose(self.setup | changes, exposure_s, count, poke_um)

    def _more_frames(self) -> int:
        return min(self.count * _GROWTH, self._settings.max_frames)


def mean_of_sets(sets: Sequence[Frames]) -> Frames:
    """In single precision, as the archive holds it, so that a replay gives the same reading."""
    images = {}
    for shot, first in sets[0].images.items():
        others = [each[shot] for each in sets[1:]]
        if any(other.shape != first.shape for other in others):
            raise changed_size()
        if all(other is first for other in others):
            images[shot] = first
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                images[shot] = (sum(others, first.astype(np.float64)) / len(sets)).astype(
                    np.float32
                )
    return Frames(images, sets[0].wavelengths_um)


def _steering_axes(settings: AlignmentSettings) -> set[str]:
    """Those of a pair of mirrors that steers the star. Such a pair cannot carry the mask."""
    return {
        axis
        for each in settings.sequences.values()
        if each.flood and (each.hold or each.directions)
        for axis in settings.correctors[each.corrector].axes
    }


def _lit_shot(recipe: Recipe) -> Shot:
    """The one that best shows the recipe's ordinary light."""
    shots: tuple[Shot, ...] = ("unpoked", "pushed", "flood")
    return next(shot for shot in shots if shot in recipe.shots)


def _mean_of_finite(cube: NDArray[Any]) -> NDArray[Any]:
    finite = np.isfinite(cube)
    with np.errstate(invalid="ignore"):
        mean: NDArray[Any] = np.where(finite, cube, 0).sum(axis=0) / finite.sum(axis=0)
    return mean.astype(np.float32)
