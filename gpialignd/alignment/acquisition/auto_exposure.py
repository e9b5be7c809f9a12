"""When an exposure must be found again. That is all that differs between a beam and a star."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Protocol

from gpialignd.alignment.acquisition.exposer import Exposer
from gpialignd.alignment.acquisition.exposure import (
    Exposure,
    RememberedExposure,
    find_exposure,
    naming_the_limit,
)
from gpialignd.alignment.acquisition.frame_checks import check_light, check_saturation
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import FrameSpec, View
from gpialignd.alignment.acquisition.meters import Meter, Pixels, StarMeter
from gpialignd.alignment.acquisition.session import Session
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface

Pokes = Sequence[Surface | None]

_CAUTION = 4.0
"""Policy: patterns that have not been tried yet get an exposure this much shorter."""
_MOST_METERED_POKES = 16
_MOST_OVER_EXPECTED, _MOST_OF_RANGE = 1.9, 0.95
"""Policy: how bright a star's frame may be, with no ``saturation`` typed and with one."""


class AutoExposure(Protocol):
    """Chooses the exposure for each view of one imager."""

    found: dict[View, Exposure]

    def seconds_for(self, view: View, pokes_um: Pokes) -> float:
        """Return the exposure for a set with these pokes, after a search if one is due."""

    def accepts(self, view: View, spec: FrameSpec, frame: Frame, is_reference: bool) -> bool:
        """Whether a frame bears its exposure out. If not, the next set gets another."""

    def check(self, frames: Frames, lit: Sequence[str]) -> None:
        """Raise unless the frames of these names hold light, and not too much."""

    def forget(self) -> None:
        """Note that the next patterns may be much brighter than the last."""


class BeamExposure:
    """One exposure serves for as long as the light stays much the same, from run to run."""

    def __init__(self, session: Session, exposer: Exposer, typed_s: float | None) -> None:
        self.found: dict[View, Exposure] = {}
        self._session, self._exposer, self._typed_s = session, exposer, typed_s
        self._camera = exposer.camera

    def seconds_for(self, view: View, pokes_um: Pokes) -> float:
        if self._typed_s:
            return self._typed_s
        if view not in self.found:
            shared = self._session.shared.exposures.get(self._exposer.name_of(view))
            self.found[view] = shared or self._recalled(view) or self._search(view)
        return self.found[view].seconds

    def accepts(self, view: View, spec: FrameSpec, frame: Frame, is_reference: bool) -> bool:
        found = self.found.get(view)
        if not (found and is_reference and spec.view is view):
            return True
        suits = found.suits(self._camera.intensity(frame.data))
        self.found[view] = replace(found, is_recalled=False) if suits else self._search(view)
        self._session.shared.exposures[self._exposer.name_of(view)] = self.found[view]
        return suits

    def check(self, frames: Frames, lit: Sequence[str]) -> None:
        name, camera = self._camera.name, self._camera.settings
        for shot, image in frames.lit().items():
            views = [View.FLOOD] if shot == "flood" else [View.UNMASKED, View.LIT]
            found = next((self.found[view] for view in views if view in self.found), None)
            with naming_the_limit(camera, found.seconds) if found else nullcontext():
                check_saturation(name, frames[shot], camera.saturation)
                check_light(name, image)

    def forget(self) -> None:
        """A pattern hardly changes how bright a beam is."""

    def _recalled(self, view: View) -> Exposure | None:
        last = self._session.bench.memory.last_exposure(self._exposer.name_of(view))
        shortest_s, longest_s = self._camera.settings.exposure_range_s
        return last.recalled() if last and shortest_s <= last.seconds <= longest_s else None

    def _search(self, view: View) -> Exposure:
        camera, exposer = self._camera, self._exposer

        def expose(seconds: float, is_dark: bool = False) -> Pixels:
            self._session.progress(f"finding the exposure of {camera.name} ({seconds:.3g} s)")
            return camera.intensity(exposer.expose(view, seconds, is_dark=is_dark).data)

        meter = Meter(expose(camera.settings.exposure_range_s[0], is_dark=True))
        trial = exposer.lag.watching(expose, meter)
        found = find_exposure(camera.name, camera.settings, meter, trial)
        self._session.shared.exposures[exposer.name_of(view)] = found
        self._session.bench.memory.note_exposure(
            exposer.name_of(view), RememberedExposure.of(found)
        )
        return found


class StarExposure:
    """The exposure is found again from the dim side after any move, and every frame is checked."""

    def __init__(self, session: Session, exposer: Exposer, longest_s: float | None) -> None:
        self.found: dict[View, Exposure] = {}
        self._session, self._exposer, self._sensor = session, exposer, exposer.camera.name
        camera = exposer.camera.settings
        self._camera = camera.model_copy(
            update={"max_exposure_s": longest_s or camera.max_exposure_s}
        )
        self._metered_after: Hashable = None
        self._is_due = False
        self._brightest: list[Surface | None] = []
        """The pattern, if any, that has just overexposed."""

    def seconds_for(self, view: View, pokes_um: Pokes) -> float:
        has_moved = self._metered_after != self._state()
        if has_moved or self._is_due:
            from_s = 0.0 if has_moved else self.found[view].seconds / _CAUTION
            self.found[view] = self._search([*self._brightest, *pokes_um], from_s)
            self._metered_after, self._is_due, self._brightest = self._state(), False, []
        return self.found[view].seconds

    def accepts(self, view: View, spec: FrameSpec, frame: Frame, is_reference: bool) -> bool:
        meter, most = self._meter, _MOST_OVER_EXPECTED * self.found[view].signal
        if self._camera.saturation is not None:
            most = _MOST_OF_RANGE * (self._camera.saturation - meter.bias)
        is_bright = frame.data.max() - meter.bias > most and meter.signal(frame.data) > most
        if is_bright or meter.is_clipped(frame.data):
            self._metered_after, self._brightest = None, [spec.poke_um]
            return False
        return True

    def check(self, frames: Frames, lit: Sequence[str]) -> None:
        if lit:  # A good mask leaves an unpoked frame nearly dark, so the brightest must do.
            brightest = max((frames[it] for it in lit), key=self._meter.signal)
            self._meter.check_light(self._sensor, brightest)

    def forget(self) -> None:
        self._is_due = True

    def _state(self) -> Hashable:
        return self._session.bench.moves(), self._session.shared.pauses

    @cached_property
    def _meter(self) -> StarMeter:
        return StarMeter(self._exposer.expose(View.DARK, self._camera.exposure_range_s[0]).data)

    def _search(self, pokes_um: Pokes, from_s: float) -> Exposure:
        """Search on the first pattern, then shorten the exposure to suit a sample of the rest."""
        meter, range_s = self._meter, self._camera.exposure_range_s

        def brightest(seconds: float, among: Pokes) -> Pixels:
            self._session.progress(f"finding the exposure of {self._sensor} ({seconds:.3g} s)")
            frames = (self._exposer.expose(View.LIT, seconds, 1, it).data for it in among)
            return max(frames, key=meter.signal)

        first = [None, *(it for it in pokes_um[:1] if it is not None)]
        trial = self._exposer.lag.watching(lambda seconds: brightest(seconds, first), meter)
        found = find_exposure(self._sensor, self._camera, meter, trial, from_s)
        stride = len(pokes_um) // _MOST_METERED_POKES | 1  # Odd, since pushes and pulls alternate.
        if rest := [it for it in pokes_um[1:] if it is not None][::stride]:
            short = found.scaled(1 / _CAUTION, range_s)
            signal = meter.signal(brightest(short.seconds, rest))
            if signal > short.signal:
                return Exposure(short.seconds, signal, meter).scaled(found.signal / signal, range_s)
        return found
