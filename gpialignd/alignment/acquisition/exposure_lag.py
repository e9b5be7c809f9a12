"""Some cameras take up a new exposure time only a few frames after it is asked for."""

from collections.abc import Callable

from gpialignd.alignment.acquisition.meters import Meter, Pixels

_MOST_FRAMES = 3
"""Policy: how deep a camera's pipeline is taken to be, once it is seen to have one."""
_CHANGE = 2.0
"""Policy: a factor well above any flicker, and below one step of the search for an exposure."""


class ExposureLag:
    """Finds out, during the first search for an exposure, whether one camera is late."""

    def __init__(self) -> None:
        self._is_late: bool | None = None
        self._last_s: float | None = None

    def frames_to_discard(self, exposure_s: float) -> int:
        """Return how many frames may still have the last exposure, now that this one is wanted."""
        has_changed, self._last_s = exposure_s != self._last_s, exposure_s
        return _MOST_FRAMES if self._is_late and has_changed else 0

    def watching(
        self, expose: Callable[[float], Pixels], meter: Meter
    ) -> Callable[[float], Pixels]:
        """Wrap one search's ``expose``, so that it repeats trials until the lag is known."""
        signals: list[float] = []

        def settled(seconds: float) -> Pixels:
            frame = expose(seconds)
            if self._is_late is not None:
                return frame
            signals.append(first := meter.signal(frame))
            has_followed = len(signals) > 1 and first > _CHANGE * signals[-2]
            for _ in range(_MOST_FRAMES if meter.is_clear(first) else 0):
                frame = expose(seconds)
                if not first / _CHANGE < meter.signal(frame) < first * _CHANGE:
                    self._is_late, self._last_s = True, None
                    return expose(seconds)
                if has_followed:
                    self._is_late = False
                    break
            return frame

        return settled
