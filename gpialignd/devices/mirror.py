"""The deformable mirror. Its command is flat plus poke, so clearing a poke cannot harm the flat."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.devices.abort import Abort
from gpialignd.devices.guard import Guard
from gpialignd.devices.interfaces import DeformableMirror
from gpialignd.devices.link import Link, Pulse
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import BadInput, DeviceFault, Refused

Surface = NDArray[np.float64]

_READBACK_TOLERANCE_UM = 0.005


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
    _check_limit("poke", np.abs(poke_um).max(), settings.max_poke_um)
    _check_surface(flat_um + poke_um, settings)
    for x, y in settings.bad_actuators:
        if poke_um[y, x]:
            raise Refused(f"actuator [{x}, {y}] is listed as bad")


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
        self.poked = True
        """True unless the mirror is known to be flat. A killed daemon may have left a poke."""
        self.poke_um: Surface | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._flat_um = load_flat(settings)
        self._lock = threading.Lock()
        self._posted_to: Link[DeformableMirror] | None = None
        """Where a write already waits. One is enough, however long the driver hangs."""

    def describe(self) -> dict[str, Any]:
        shown = {"actuators", "pupil_center", "pupil_diameter_actuators", "max_poke_um"}
        return super().describe() | self.settings.model_dump(include=shown) | {"poked": self.poked}

    def check(self, poke_um: Surface) -> None:
        check_poke(poke_um, self._flat_um, self.settings)

    def poke(self, poke_um: Surface, abort: Abort) -> None:
        self.check(poke_um)
        with self._lock:  # An abort is set before it clears the poke, so neither order loses.
            abort.check()
            self.poke_um, self.poked = poke_um, True
        self._start("a poke", self._write).result(abort)

    def flatten(self) -> None:
        """Clear the poke and wait for it. Nothing can abort this."""
        self.poke_um = None
        try:
            self._start("flattening", self._write).result(Abort())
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
                link.post(self._write_posted)

    @contextmanager
    def poking(self, poke_um: Surface, abort: Abort) -> Iterator[None]:
        self.check(poke_um)
        try:
            self.poke(poke_um, abort)
            yield
        except BaseException as cause:
            try:
                self.flatten()
            except DeviceFault as fault:
                raise DeviceFault(f"{cause}. Then {fault}") from cause
            raise
        self.flatten()

    def _write_posted(self, driver: DeformableMirror) -> None:
        with self._lock:
            self._posted_to = None
        self._write(driver)

    def _write(self, driver: DeformableMirror) -> None:
        """Send the channels as they are now, so that a call that was held up sends no old poke."""
        while True:
            poke_um = self.poke_um
            command_um = self._flat_um.copy() if poke_um is None else self._flat_um + poke_um
            driver.write(command_um)
            self._verify(driver.read(), command_um)
            with self._lock:
                if self.poke_um is poke_um:
                    self.poked = poke_um is not None
                    break
        with suppress(Exception):  # Reporting must not fail a write.
            self.on_change()

    def _verify(self, readback_um: Surface | None, command_um: Surface) -> None:
        if readback_um is None:
            return
        if readback_um.shape != command_um.shape or not np.allclose(
            readback_um, command_um, rtol=0, atol=_READBACK_TOLERANCE_UM
        ):
            self.poked = True
            raise DeviceFault(f"{self.name} reads back another shape than it was sent")
