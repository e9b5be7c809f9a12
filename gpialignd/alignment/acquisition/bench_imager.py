"""The imager of a bench that the daemon owns: it sets the light up, pokes the DM and exposes."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.auto_exposure import AutoExposure, BeamExposure, StarExposure
from gpialignd.alignment.acquisition.darks import stray_light
from gpialignd.alignment.acquisition.exposer import Exposer
from gpialignd.alignment.acquisition.exposure import naming_the_limit
from gpialignd.alignment.acquisition.frames import Frames, Shot, middle
from gpialignd.alignment.acquisition.imager import (
    DARK,
    BadFrames,
    FrameSpec,
    Light,
    UnmaskedFrames,
    View,
    Viewing,
)
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.session import Session
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError

_STAR_TRIES = 3


class BenchImager:
    """Takes each set by the same steps: expose it well, vet its dark, and check its light."""

    def __init__(self, session: Session, path: LightPath, viewing: Viewing, count: int = 1) -> None:
        self.viewing, self.count = viewing, count
        self.unmasked: UnmaskedFrames | None = None
        self._session, self._shared = session, session.shared
        self._exposer = exposer = Exposer(session, path, viewing)
        self._camera, self._dm = exposer.camera, session.bench.instrument.dm
        policy = StarExposure if viewing.light is Light.STAR else BeamExposure
        self._exposure: AutoExposure = policy(session, exposer, viewing.exposure_s)
        self._dark: tuple[Hashable, Frame] | None = None
        self._vetted_dark: Frame | None = None
        self._reference: Frame | None = None
        """The last lit frame that a dark can be held against."""
        self._flood: Frame | None = None
        self._unmasked_key: Hashable = None

    @property
    def dm(self) -> MirrorSettings:
        return self._dm.settings

    @property
    def flat_um(self) -> Surface:
        return self._dm.flat_um

    @property
    def state(self) -> Hashable:
        return self._session.bench.moves(), self._shared.pauses

    @property
    def can_borrow_unmasked(self) -> bool:
        return self._unmasked_key in self._shared.unmasked

    def take(
        self, specs: Sequence[FrameSpec], count: int | None = None, stretch: float = 1
    ) -> Frames:
        specs = [replace(it, count=it.count or count or self.count) for it in specs]
        taken = self._well_exposed(specs, stretch)
        if self._stray_light(taken):
            self.forget(View.DARK)
            taken = self._well_exposed(specs, stretch)
        frames = self._as_frames(taken)
        try:
            self._exposure.check(frames, [it.name for it in specs if it.view is View.LIT])
            self._check_dark(taken)
        except GpialignError as error:
            shown = {it: frames[it] for it in frames.images if it in (*get_args(Shot), "intensity")}
            raise BadFrames(error, Frames(shown, frames.wavelengths_um)) from error
        return frames

    def exposure_s(self, view: View = View.LIT) -> float | None:
        found = self._exposure.found.get(self._metered_on(view))
        return found.seconds if found else self.viewing.exposure_s

    def forget(self, *views: View) -> None:
        if View.LIT in views:
            self._exposure.forget()
        if View.DARK in views:
            self._dark = None
        if View.FLOOD in views and self.viewing.flood:
            self._shared.floods.clear()
        if View.UNMASKED in views:
            shared = self._shared.unmasked.items()
            self._shared.unmasked = {key: it for key, it in shared if it is not self.unmasked}
            self.unmasked = None

    def progress(self, message: str) -> None:
        self._session.progress(message)

    def _well_exposed(self, specs: Sequence[FrameSpec], stretch: float) -> dict[str, Frame]:
        """Take the set, and start it again whenever a frame does not bear its exposure out."""
        searched: set[View] = set()
        for _ in range(_STAR_TRIES):
            with suppress(_Unsuited), self._exposer.series():
                return self._take_once(specs, stretch, searched)
        with naming_the_limit(self._camera.settings, self.exposure_s() or 0):
            raise GpialignError(f"the star keeps saturating {self._camera.name}", code="saturated")

    def _take_once(
        self, specs: Sequence[FrameSpec], stretch: float, searched: set[View]
    ) -> dict[str, Frame]:
        """The unmasked frames come first, since a wheel seats differently each time it moves."""
        lit = [it for it in specs if it.view is View.LIT]
        flood = [it for it in specs if it.view is View.FLOOD]
        reference = next((it for it in lit if it.poke_um is None), next(iter(lit + flood), None))

        def expose(spec: FrameSpec) -> Frame:
            view = self._metered_on(spec.view if lit or not flood else View.FLOOD)
            seconds = stretch * self._exposure.seconds_for(view, [it.poke_um for it in lit])
            if spec.view is View.DARK:
                return self._dark_for(spec, seconds)
            frame = self._exposer.expose(spec.view, seconds, spec.count or 1, spec.poke_um)
            # An unmasked frame or a flood is too dear to take again, once its exposure has served.
            found = self._exposure.found.get(view)
            is_new = spec.poke_um is None and found is not None and found.is_recalled
            is_reference = (spec is reference or is_new) and view not in searched
            if stretch == 1 and not self._exposure.accepts(view, spec, frame, is_reference):
                searched.add(view)
                raise _Unsuited
            return frame

        taken = self._unmasked([it for it in specs if it.view is View.UNMASKED], expose)
        shares, sums = Counter(it.name for it in specs), dict[str, Frame]()
        for spec in (it for it in specs if it.view is not View.UNMASKED):
            is_flood = spec.view is View.FLOOD
            frame = self._flooded(spec, expose, is_alone=not lit) if is_flood else expose(spec)
            if shares[spec.name] > 1:
                earlier = sums[spec.name].data if spec.name in sums else 0
                frame = sums[spec.name] = replace(
                    frame, data=earlier + frame.data / shares[spec.name]
                )
            taken[spec.name] = frame
        self._reference = taken[reference.name] if reference else self._reference
        return taken

    def _metered_on(self, view: View) -> View:
        """Return the brightest view that shares this one's exposure."""
        if view is View.FLOOD:
            return view
        return View.UNMASKED if self.viewing.unmasked else View.LIT

    def _dark_for(self, spec: FrameSpec, seconds: float) -> Frame:
        key = seconds, spec.count, self._shared.pauses
        if self._dark is None or self._dark[0] != key:
            self._dark = key, self._exposer.expose(View.DARK, seconds, spec.count or 1)
        return self._dark[1]

    def _unmasked(
        self, specs: Sequence[FrameSpec], expose: Callable[[FrameSpec], Frame]
    ) -> dict[str, Frame]:
        if not specs:
            return {}
        if self.unmasked is None:
            patterns = [it.poke_um.tobytes() for it in specs if it.poke_um is not None]
            self._unmasked_key = key = self._key(specs[0], *patterns)
            if key not in self._shared.unmasked:
                frames = {it.name: expose(it) for it in specs}
                self._shared.unmasked[key] = UnmaskedFrames(frames)
            self.unmasked = self._shared.unmasked[key]
            self._exposer.check_size(self.unmasked.frames[specs[0].name])
        return dict(self.unmasked.frames)

    def _flooded(
        self, spec: FrameSpec, expose: Callable[[FrameSpec], Frame], is_alone: bool
    ) -> Frame:
        """One flood serves until something moves that could move the mask's image.

        A set of nothing else gets a new one each time, or its repeats would all be the same.
        """
        bench = self._session.bench

        def key() -> Hashable:
            state = bench.moves(but_for=_steering_axes(bench.settings)), self._shared.pauses
            return self._key(spec, state)

        frame = self._shared.floods.get(key())
        if frame is None or (is_alone and frame is self._flood):
            frame = expose(spec)
            self._shared.floods = {key(): frame}
        self._exposer.check_size(frame)
        self._flood = frame
        return frame

    def _key(self, spec: FrameSpec, *more: Hashable) -> Hashable:
        seconds = self._exposure.seconds_for(spec.view, ())
        return self._exposer.name_of(spec.view), seconds, spec.count, *more

    def _stray_light(self, taken: Mapping[str, Frame]) -> float | None:
        """Return the light in a new dark, as a share of the beam's, if it has any."""
        dark, lit = taken.get(DARK.name), self._reference
        if dark is None or lit is None or dark is self._vetted_dark or self._is_wfs:
            return None
        stray = stray_light(middle(dark.data), middle(lit.data))
        self._vetted_dark = None if stray else dark
        return stray

    def _check_dark(self, taken: Mapping[str, Frame]) -> None:
        if stray := self._stray_light(taken):
            raise GpialignError(
                f"two darks of {self._camera.name} in a row hold light that the lit frames do not "
                f"bear out, up to {stray:.1%} of the beam's",
                code="light_in_dark",
            )

    @property
    def _is_wfs(self) -> bool:
        return self._camera.settings.kind == "wfs"

    def _as_frames(self, taken: Mapping[str, Frame]) -> Frames:
        images = {name: frame.data for name, frame in taken.items()}
        reference = self._reference or taken[DARK.name]
        if self._is_wfs:
            maps = {name: it[0 if name == "unmasked" else 1] for name, it in images.items()}
            images = {"intensity": reference.data[0]} | maps
        if "flood" in images and images["flood"].ndim == 3:
            images["flood"] = _mean_of_finite(images["flood"])  # The hole is alike in every slice.
        if self.viewing.design is not None:
            images["design"] = self.viewing.design
        return Frames(images, reference.wavelengths_um)


class _Unsuited(Exception):
    """A frame has shown that the exposure must change."""


def _steering_axes(settings: AlignmentSettings) -> set[str]:
    """Return the axes of any pair of mirrors that steers the star, and so cannot carry the mask."""
    return {
        axis
        for each in settings.sequences.values()
        if each.flood and (each.hold or each.directions)
        for axis in settings.correctors[each.corrector].axes
    }


def _mean_of_finite(cube: NDArray[Any]) -> NDArray[Any]:
    finite = np.isfinite(cube)
    with np.errstate(invalid="ignore"):
        mean: NDArray[Any] = np.where(finite, cube, 0).sum(axis=0) / finite.sum(axis=0)
    return mean.astype(np.float32)
