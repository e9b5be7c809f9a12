"""The one path from a camera to a frame."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from gpialignd.alignment.acquisition.exposure_lag import ExposureLag
from gpialignd.alignment.acquisition.frames import middle
from gpialignd.alignment.acquisition.imager import Light, View, Viewing
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.session import Session
from gpialignd.alignment.settings import Setup
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.errors import DeviceFault


class Exposer:
    """Takes one frame at a time, which is void if somebody else moves anything.

    With no light path it only looks: it sets nothing up, and minds no move.
    """

    def __init__(self, session: Session, path: LightPath | None, viewing: Viewing) -> None:
        self._instrument = instrument = session.bench.instrument
        self.camera = instrument.cameras[viewing.sensor]
        self.lag = session.shared.lags.setdefault(viewing.sensor, ExposureLag())
        self._abort, self._path, self._viewing = session.abort, path, viewing
        self._changes = {
            View.LIT: {},
            View.DARK: session.bench.settings.dark,
            View.FLOOD: viewing.flood,
            View.UNMASKED: viewing.unmasked,
        }
        self._jumps = {axis: axis.history.jumps for axis in instrument.axes.values()}
        self._shape: tuple[int, ...] | None = None
        self._is_in_series = False
        self._just_checked: Setup | None = None

    def name_of(self, view: View) -> str:
        """Return the camera and the set-up as one key. The bench's record holds these."""
        return json.dumps([self.camera.name, self._setup(view)], sort_keys=True)

    @contextmanager
    def series(self) -> Iterator[None]:
        """Take frames back to back, so that the check after each is the check before the next."""
        self._is_in_series = True
        try:
            yield
        finally:
            self._is_in_series, self._just_checked = False, None

    def expose(
        self,
        view: View,
        exposure_s: float,
        count: int = 1,
        poke_um: Surface | None = None,
        *,
        is_dark: bool = False,
    ) -> Frame:
        """Return the mean of ``count`` exposures. Selectors that the view omits go back as found.

        ``is_dark`` blocks the light of any view, so that no wheel need turn for its dark.
        """
        setup = self._setup(view) | (self._changes[View.DARK] if is_dark else {})
        if (path := self._path) and setup != self._just_checked:
            self._check_nothing_has_moved(path)
            path.set_up(path.as_found(setup), self._abort)
        if late := self.lag.frames_to_discard(exposure_s):
            self.camera.average(exposure_s, late, self._abort)
        with nullcontext() if poke_um is None else self._instrument.dm.poking(poke_um, self._abort):
            frame = self.camera.average(exposure_s, count, self._abort)
        if path:
            self._check_nothing_has_moved(path)
            self.check_size(frame)
        self._just_checked = setup if self._is_in_series else None
        if self._viewing.light is Light.STAR:  # Its recipes work at one wavelength.
            return Frame(middle(frame.data), frame.started_s)
        return frame

    def check_size(self, frame: Frame) -> None:
        """Raise a fault unless the frame has the size of those before it."""
        if self._shape not in (None, frame.data.shape):
            raise DeviceFault(f"{self.camera.name} changed its frame size during the run")
        self._shape = frame.data.shape

    def _setup(self, view: View) -> Setup:
        return self._viewing.setup | self._changes[view]

    def _check_nothing_has_moved(self, path: LightPath) -> None:
        path.verify(self._abort)
        self._instrument.read_axes(self._abort)
        for axis, jumps in self._jumps.items():
            axis.check_no_jump_since(jumps)
