"""Masks and light: setting them up, checking them, and leaving them as they were found."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

from gpialignd.alignment.cleanup import put_back
from gpialignd.alignment.settings import Setup
from gpialignd.devices.abort import Abort
from gpialignd.devices.link import finish
from gpialignd.devices.selector import GuardedSelector
from gpialignd.errors import GpialignError


class LightPath:
    def __init__(self, selectors: Mapping[str, GuardedSelector], dark: Setup) -> None:
        self._selectors = selectors
        self._dark = dark
        self._found: dict[str, str | None] = {}
        self._placed: Setup = {}

    def set_up(self, setup: Setup, abort: Abort) -> None:
        """Masks change in the dark, so that a bare star never sweeps across a detector."""
        for name, position in setup.items():
            self._selectors[name].check(position)
        now = self._read([*setup, *self._dark], abort)
        self._found = now | self._found
        masks = {
            name: position
            for name, position in setup.items()
            if name not in self._dark and now[name] != position
        }
        if masks:
            self._select(self._dark, abort)
            self._select(masks, abort)
        light = {name: setup.get(name, self._found[name]) for name in self._dark}
        self._select({name: position for name, position in light.items() if position}, abort)
        self._placed |= setup

    def go_dark(self, setup: Setup) -> None:
        """Block the light, then move each selector that can be moved, whatever else is down."""
        moves = [{name: position} for name, position in (*self._dark.items(), *setup.items())]
        put_back("the light path", [partial(self._select, move, Abort()) for move in moves], None)

    def verify(self, abort: Abort) -> None:
        """Frames taken while somebody else moved a mask or closed the shutter are worthless."""
        for name, position in self._moved_by_others(abort).items():
            raise GpialignError(
                f"{name} was moved from {self._placed[name]} to "
                f"{position or 'between positions'} during the run",
                code="setup_changed",
            )

    def as_found(self, setup: Setup) -> Setup:
        """``setup``, with whatever it does not name back where the run found it."""
        return {name: found for name, found in self._found.items() if found} | setup

    @contextmanager
    def restored(self) -> Iterator[None]:
        try:
            yield
        except BaseException as cause:
            put_back("the set-up", [self._restore], cause)
            raise
        put_back("the set-up", [self._restore], None)

    def _restore(self) -> None:
        with suppress(GpialignError):
            for name, position in self._moved_by_others(Abort()).items():
                if self._dark.get(name) == position:
                    self._found[name] = position  # Whoever blocked the light had a reason.
        found = self.as_found({})
        try:
            if found:
                self.set_up(found, Abort())
        except GpialignError:
            # One device is down. The rest still go back, and the light stays blocked.
            masks = {name: position for name, position in found.items() if name not in self._dark}
            with suppress(GpialignError):
                self.go_dark(masks)
            raise

    def _moved_by_others(self, abort: Abort) -> dict[str, str | None]:
        now = self._read(list(self._placed), abort)
        return {name: position for name, position in now.items() if position != self._placed[name]}

    def _read(self, names: list[str], abort: Abort) -> dict[str, str | None]:
        positions = finish([self._selectors[name].start_reading() for name in names], abort)
        return dict(zip(names, positions, strict=True))

    def _select(self, setup: Setup, abort: Abort) -> None:
        abort.check()
        self._placed = {name: at for name, at in self._placed.items() if name not in setup}
        finish([self._selectors[name].start_selecting(to) for name, to in setup.items()], abort)
        self._placed |= setup
