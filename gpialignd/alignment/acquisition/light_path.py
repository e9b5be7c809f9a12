"""Masks and light: setting them up, checking them, and leaving them as they were found."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from gpialignd.alignment.acquisition.session import Hardware
from gpialignd.alignment.settings import Setup
from gpialignd.devices.abort import Abort
from gpialignd.devices.cleanup import clean_up
from gpialignd.devices.link import finish
from gpialignd.errors import GpialignError

Masks = dict[str, str | None]
"""Where each selector that is no mere light is, or would be."""


class LightPath:
    """The selectors, for the length of one piece of work."""

    def __init__(self, bench: Hardware) -> None:
        self.found: dict[str, str | None] = {}
        self._selectors = bench.instrument.selectors
        self._dark = bench.settings.dark
        self._lights = bench.settings.lights()
        self._memory = bench.memory
        self._expected: dict[str, str | None] = {}
        """Where each was found or has been put. One that is on its way has no entry."""
        self._moved: set[str] = set()

    def set_up(self, setup: Setup, abort: Abort) -> None:
        """Masks change in the dark, so that a bare star never sweeps across a detector."""
        for name, position in setup.items():
            self._selectors[name].check(position)
        now = self._read([*setup, *self._dark], abort)
        masks = {
            name: position
            for name, position in setup.items()
            if name not in self._dark and now[name] != position
        }
        if masks:
            self._select(self._dark, abort)
            self._select(masks, abort)
        light = {name: setup.get(name, self.found[name]) for name in self._dark}
        self._select({name: position for name, position in light.items() if position}, abort)

    def go_dark(self, setup: Setup) -> None:
        """Block the light, then move each selector that can be moved, whatever else is down."""
        moves = [{name: position} for name, position in (*self._dark.items(), *setup.items())]
        clean_up("the light path", [partial(self._select, move, Abort()) for move in moves], None)

    def verify(self, abort: Abort) -> None:
        """Frames taken while somebody else moved a mask or closed the shutter are worthless."""
        for name, position in self._moved_by_others(self._selectors, abort).items():
            places = [at or "between positions" for at in (self._expected[name], position)]
            raise GpialignError(
                f"{name} was moved from {places[0]} to {places[1]} during the run",
                code="setup_changed",
            )

    def as_found(self, setup: Setup) -> Setup:
        """``setup``, with whatever else this work has moved back where it was found."""
        return {name: at for name, at in self.found.items() if at and name in self._moved} | setup

    def masks_of(self, setup: Setup) -> Masks:
        """Where every selector that is no mere light would be, if this were set up."""
        return self.masks_now() | {
            name: at for name, at in self.as_found(setup).items() if name not in self._lights
        }

    def masks_now(self) -> Masks:
        return {
            name: it.position for name, it in self._selectors.items() if name not in self._lights
        }

    @contextmanager
    def restored(self) -> Iterator[None]:
        with self.restored_on_failure():
            yield
        clean_up("the set-up", [self._restore], None)

    @contextmanager
    def restored_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as cause:
            clean_up("the set-up", [self._restore], cause)
            raise

    def _restore(self) -> None:
        if not self._moved:
            return
        with suppress(GpialignError):
            for name, position in self._moved_by_others(self._dark, Abort()).items():
                if self._dark[name] == position:  # Whoever blocked the light had a reason.
                    self.found[name] = position
                    self._memory.forget_homes([name])
        found = self.as_found({})
        try:
            self.set_up(found, Abort())
        except GpialignError:
            # One device is down. The rest still go back, and the light stays blocked.
            masks = {name: position for name, position in found.items() if name not in self._dark}
            with suppress(GpialignError):
                self.go_dark(masks)
            raise

    def _moved_by_others(self, names: Iterable[str], abort: Abort) -> dict[str, str | None]:
        now = self._read(names, abort)
        return {name: at for name, at in now.items() if at != self._expected.get(name, at)}

    def _read(self, names: Iterable[str], abort: Abort) -> dict[str, str | None]:
        calls = {name: self._selectors[name].start_reading() for name in dict.fromkeys(names)}
        now = dict(zip(calls, finish(list(calls.values()), abort), strict=True))
        for name in [name for name in now if name not in self.found]:
            self._expected[name] = now[name]
            self.found[name] = now[name] or self._dark.get(name)  # A shutter ajar is left closed.
        return now

    def _select(self, setup: Setup, abort: Abort) -> None:
        moving = [name for name, to in setup.items() if self._selectors[name].position != to]
        self._memory.note_homes({name: self.found.get(name) for name in moving})
        self._moved.update(moving)
        for name in moving:
            self._expected.pop(name, None)
        calls = [self._selectors[name].start_selecting(to, abort) for name, to in setup.items()]
        finish(calls, abort)
        self._expected |= setup
