"""The deformable mirror. Its command is flat plus poke, so clearing a poke cannot harm the flat."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.devices.abort import Abort
from gpialignd.devices.cleanup import clean_up
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import DeformableMirror
from gpialignd.devices.link import Link, Permit, Pulse
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import BadInput, DeviceFault, Refused

Surface = NDArray[np.float64]

READBACK_TOLERANCE_UM = 0.005


def _check_surface(surface_um: Surface, settings: MirrorSettings) -> None:
    """Refuse a whole command that could harm the mirror."""
    if surface_um.shape != settings.shape:
        raise Refused(f"the DM takes shape {settings.shape}, not {surface_um.shape}")
    if not np.isfinite(surface_um).all():
        raise Refused("the DM command is not finite")
    steepest_um = max(np.abs(np.diff(surface_um, axis=axis)).max(initial=0) for axis in (0, 1))
    _check_limit("stroke", np.abs(surface_um).max(), settings.max_surface_um)
    _check_limit("step between neighbours", steepest_um, settings.max_neighbour_um)


def check_poke(poke_um: Surface, flat_um: Surface, settings: MirrorSettings) -> None:
    _check_surface(poke_um, settings)
    check_poke_size(np.abs(poke_um).max(), settings)
    _check_surface(flat_um + poke_um, settings)
    for x, y in settings.bad_actuators:
        if poke_um[y, x]:
            raise Refused(f"actuator [{x}, {y}] is listed as bad")


def check_poke_size(peak_um: float, settings: MirrorSettings) -> None:
    _check_limit("poke", peak_um, settings.max_poke_um)


def _check_limit(what: str, value_um: float, limit_um: float) -> None:
    if value_um > limit_um:
        raise Refused(
            f"a {what} of {value_um:.3g} um is past the DM's limit of {limit_um:g} um", code="limit"
        )


def load_flat(settings: MirrorSettings) -> Surface:
    if settings.flat_file is None:
        return np.zeros(settings.shape)
    from gpialignd.fits.reading import read_fits  # astropy is slow to load, and seldom needed

    flat_um = np.asarray(read_fits(settings.flat_file).data, dtype=np.float64)
    try:
        _check_surface(flat_um, settings)
    except Refused as refusal:
        raise BadInput(f"{settings.flat_file} is no flat for this DM: {refusal}") from refusal
    return flat_um


class GuardedMirror(Guard[DeformableMirror, MirrorSettings]):
    def __init__(
        self,
        name: str,
        settings: MirrorSettings,
        make_driver: Callable[[], DeformableMirror],
        pulse: Pulse,
    ) -> None:
        super().__init__(name, settings, make_driver, pulse)
        self.poke_um: Surface | None = None
        """The poke that is wanted now."""
        self.on_change: Callable[[], None] = lambda: None
        self._is_flat = False
        """A killed daemon may have left a poke."""
        self.flat_um = load_flat(settings)
        self._lock = threading.Lock()
        self._posted_to: Link[DeformableMirror] | None = None
        """Where a flat already waits. One is enough, however long the driver hangs."""

    @property
    def poked(self) -> bool:
        """True unless the mirror is known to be flat, and to stay so."""
        return self.late_command is not None or not self._is_flat

    def describe(self) -> dict[str, Any]:
        shown = {"actuators", "pupil_center", "pupil_diameter_actuators", "max_poke_um"}
        return super().describe() | self.settings.model_dump(include=shown) | {"poked": self.poked}

    def check(self, poke_um: Surface) -> None:
        check_poke(poke_um, self.flat_um, self.settings)

    def poke(self, poke_um: Surface, abort: Abort) -> None:
        self.check(poke_um)
        with self._lock:
            self.poke_um, self._is_flat = poke_um, False
        try:
            self._start("a poke", partial(self._write, poke_um), abort).result(abort)
        except BaseException:
            self.flatten_soon()
            raise

    def flatten(self) -> None:
        """Clear the poke and wait for it. Nothing can abort this."""
        self.poke_um = None
        try:
            self._start("flattening", partial(self._write, None)).result(Abort())
        except DeviceFault:
            self.flatten_soon()
            raise

    def flatten_soon(self, only: Surface | None = None) -> None:
        """Clear any poke, or ``only`` that one, once the driver is free. Never waits."""
        with self._lock:
            if only is not None and only is not self.poke_um:
                return
            self.poke_um = None
            if self.poked and (link := self._link) and self._posted_to is not link:
                self._posted_to = link
                link.post("flattening", self._write_posted)

    def reads_flat(self, abort: Abort) -> bool:
        """Ask the mirror itself, where it can say: another program may have written to it."""
        reading = self._start("reading its shape", lambda permit: permit.read(read_shape_um))
        if not _agrees(reading.result(abort), self.flat_um):
            self._is_flat = False
        return not self.poked

    @contextmanager
    def poking(self, poke_um: Surface, abort: Abort) -> Iterator[None]:
        self.check(poke_um)
        try:
            self.poke(poke_um, abort)
            yield
        except BaseException as cause:
            clean_up("the DM", [self.flatten], cause)
            raise
        self.flatten()

    def _write_posted(self, permit: Permit[DeformableMirror]) -> None:
        with self._lock:
            self._posted_to = None
        self._write(None, permit)

    def _write(self, poke_um: Surface | None, permit: Permit[DeformableMirror]) -> None:
        if poke_um is not self.poke_um:  # It was held up, and something else is wanted by now.
            return
        command_um = self.flat_um.copy() if poke_um is None else self.flat_um + poke_um
        with permit.command(even_if_revoked=poke_um is None) as driver:
            is_flat = False
            try:
                driver.write(command_um)
                if not _agrees(driver.read(), command_um):
                    raise DeviceFault(f"{self.name} reads back another shape than it was sent")
                is_flat = poke_um is None
            finally:
                with self._lock:
                    self._is_flat = is_flat and self.poke_um is None
        with suppress(Exception):  # Reporting must not fail a write.
            self.on_change()


def read_shape_um(driver: DeformableMirror) -> Surface | None:
    return driver.read()


def _agrees(readback_um: Surface | None, command_um: Surface) -> bool:
    return readback_um is None or (
        readback_um.shape == command_um.shape
        and np.allclose(readback_um, command_um, rtol=0, atol=READBACK_TOLERANCE_UM)
    )
