"""The stand-in bench: its truth, a log of all that moved it, and traps set for driver calls."""

import itertools
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.histories.configuration import (
    AXES,
    GAUGES,
    MAX_RATE_PER_S,
    POSITIONS,
    READBACK_TOLERANCE,
)
from benchmarks.histories.truth import Truth

POLLED = frozenset((*AXES, *POSITIONS, *GAUGES))
COMMANDS = ("move", "select", "poke", "flatten")
NOISE = 0.001
_OF_CHANGED_WINDOW = 1.2
"""The WFS's centre is typed in pixels, so its readings are this far out in another window."""
_SMALLEST_SLIP = 0.1

Target = float | str | None


@dataclass(frozen=True)
class Event:
    """A driver command as it began, an exposure, a reading of a gauge, or an outsider's move."""

    serial: int
    kind: str
    part: str
    target: Target
    before: Truth


@dataclass(frozen=True)
class Exposure:
    serial: int
    alignment: str
    reading: complex
    truth: Truth


@dataclass
class Trap:
    """It springs on one call of a kind, after letting ``skip`` of them pass."""

    kind: str
    skip: int
    effect: str
    """``slow`` ends when interrupted, ``hang`` does not, and ``fail`` raises at once."""
    part: str | None = None
    then: Callable[[], None] | None = None
    """This happens in place of any effect, as the call ends."""


@dataclass(eq=False)
class Call:
    kind: str
    part: str
    began_s: float
    interruptible: bool = False
    interrupted: bool = False


@dataclass(eq=False)
class Access:
    """One daemon's way to the bench. A kill freezes it, and then cuts it."""

    bench: "Bench"
    frozen: bool = False
    cut: bool = False
    gauge_times_s: dict[str, list[float]] = field(default_factory=dict)


class Bench:
    def __init__(self, truth: Truth, exposures: list[Exposure], seed: int) -> None:
        self.truth = truth
        self.exposures = list(exposures)
        self.events: list[Event] = []
        self.traps: list[Trap] = []
        self.held: list[Call] = []
        self.slipping: Counter[str] = Counter()
        self.false_readings: dict[str, list[float]] = {}
        self.misled = False
        """A false reading came when it could have been weather, so the daemon may believe it."""
        self.tally: Counter[str] = Counter()
        self.calls = 0
        self.commands = 0
        self.rounds = 0
        """How often every polled device has been read since ``count_rounds``."""
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self._woken = threading.Condition(self.lock)
        self._serials = itertools.count(exposures[-1].serial + 1 if exposures else 0)
        self._random = random.Random(seed)
        self._unread = set(POLLED)
        self._read_at = dict(truth.counts)
        """Each axis's last readback. It is absent from the start of a move to the next reading."""
        self._unseen_zeros = dict.fromkeys(AXES, 0.0)
        self._lied_after_s: dict[str, tuple[float, float]] = {}

    def mark(self) -> int:
        """A number that orders this moment among the events."""
        return next(self._serials)

    def count_rounds(self) -> None:
        with self.lock:
            self.rounds, self._unread = 0, set(POLLED)

    def wake(self) -> None:
        with self.lock:
            self.held.clear()
            self._woken.notify_all()

    def cut(self, access: Access) -> None:
        with self.lock:
            access.cut = True
            self.wake()

    def interrupt(self, call: Call) -> None:
        with self.lock:
            if call.interruptible and call in self.held:
                call.interrupted = True
                self.held.remove(call)
                self._woken.notify_all()

    def serve(
        self, access: Access, call: Call, target: Target, land: Callable[[], object]
    ) -> object:
        """Carry out one driver call. ``land`` has its effect and gives its result."""
        serial = self.mark()  # Waiting for the lock must not make a command seem to begin later.
        with self.lock:
            self._pass_fence(access)
            self.calls += 1
            if call.kind in COMMANDS:
                self.commands += 1
                self.events.append(Event(serial, call.kind, call.part, target, self.truth))
            if call.kind == "move":
                self.lose_sight_of(call.part)
            trap = self._sprung_by(call)
            if trap and trap.effect == "fail":
                raise OSError("the controller dropped its connection")
            if trap and not trap.then:
                self._hold(call, trap)
                self._pass_fence(access)
            result = land()
            if trap and trap.then:
                trap.then()
            if call.kind == "read":
                self._count_reading(call.part)
            return result

    def read_axis(self, axis: str) -> float:
        count = self.truth.counts[axis]
        if abs(count - self._read_at.get(axis, count)) > READBACK_TOLERANCE:
            self.truth = self.truth.with_entry("jumps", axis, self.truth.jumps[axis] + 1)
        self._read_at[axis], self._unseen_zeros[axis] = count, 0.0
        return count

    def move_axis(self, axis: str, target: float) -> None:
        travel = target - self.truth.counts[axis]
        self.truth = self.truth.with_motor_at(axis, target)
        if self.slipping[axis] and abs(travel) > _SMALLEST_SLIP:
            self.slipping[axis] -= 1
            self.truth = self.truth.with_entry("slips", axis, self.truth.slips[axis] - travel)
            self.tally["moves that slipped"] += 1

    def read_gauge(self, access: Access, gauge: str) -> float:
        now_s, times_s = time.monotonic(), access.gauge_times_s.setdefault(gauge, [])
        value = self.truth.weather[gauge]
        if lie := self._lied_after_s.pop(gauge, None):
            # The daemon's own times for the lie and the reading before it lie within this span.
            since_s, jump = lie
            self.misled |= (now_s - since_s) * MAX_RATE_PER_S[gauge] >= jump
        if self.false_readings.get(gauge):
            value = self.false_readings[gauge].pop()
            jump = abs(value - self.truth.weather_read.get(gauge, value))
            self._lied_after_s[gauge] = lie or (times_s[-2] if len(times_s) > 1 else 0.0, jump)
            self.tally["false gauge readings"] += 1
        elif self.truth.weather_read.get(gauge) != value:
            self.truth = self.truth.with_entry("weather_read", gauge, value)
        times_s[:] = [*times_s[-1:], now_s]
        if self.events and self.events[-1].kind != "gauge":
            self.events.append(Event(self.mark(), "gauge", gauge, None, self.truth))
        return value

    def end_lies(self) -> None:
        """A daemon that ends on a false reading has not seen the true one that shows it up."""
        self.misled |= bool(self._lied_after_s)

    def expose(self, alignment: str) -> complex | None:
        """What a frame shows of the alignment, or None in the dark."""
        if not self.truth.is_lit:
            return None
        reading = self.truth.offset(alignment)
        reading += complex(self._random.gauss(0, NOISE), self._random.gauss(0, NOISE))
        if alignment == "ao-wfs" and self.truth.windows_changed:
            reading += _OF_CHANGED_WINDOW
        reading = complex(np.complex64(reading))
        self.exposures.append(Exposure(self.mark(), alignment, reading, self.truth))
        self.events.append(Event(self.mark(), "expose", alignment, None, self.truth))
        return reading

    def lose_sight_of(self, axis: str) -> None:
        """Until the axis is read again, its count cannot show what others have done to it."""
        self._read_at.pop(axis, None)
        if zero := self._unseen_zeros[axis]:
            self._unseen_zeros[axis], truth = 0.0, self.truth
            truth = truth.with_entry("zeros", axis, truth.zeros[axis] - zero)
            self.truth = truth.with_entry("slips", axis, truth.slips[axis] + zero)

    def disturb(self, what: str, part: str = "", to: Target = None) -> None:
        """Do to the bench what the daemon did not ask for."""
        with self.lock:
            truth = self.truth
            if what == "knock":
                self.truth = replace(truth, knocks=truth.knocks + 1)
            elif what == "slip":
                assert isinstance(to, int)
                self.slipping[part] = to
            elif what == "turn":
                self.truth = truth.with_entry("selectors", part, to)
            elif part not in self._read_at:
                return  # In the middle of a move, nobody could tell this from the move itself.
            elif what == "push":
                assert isinstance(to, float)
                self.truth = truth.with_motor_at(part, truth.counts[part] + to)
            elif what == "lose zero" and abs(count := truth.counts[part]) > _SMALLEST_SLIP:
                self._unseen_zeros[part] += count
                restarted = truth.with_entry("counts", part, 0.0)
                self.truth = restarted.with_entry("zeros", part, truth.zeros[part] + count)
            if self.truth is not truth:
                self.events.append(Event(self.mark(), "outside", part, to, truth))

    def _pass_fence(self, access: Access) -> None:
        self._woken.wait_for(lambda: access.cut or not access.frozen)
        if access.cut:
            raise OSError("this daemon is dead")

    def _sprung_by(self, call: Call) -> Trap | None:
        for trap in self.traps:
            if trap.kind == call.kind and trap.part in (None, call.part):
                trap.skip -= 1
                if trap.skip < 0:
                    self.traps.remove(trap)
                    return trap
        return None

    def _hold(self, call: Call, trap: Trap) -> None:
        call.interruptible = trap.effect == "slow" and call.kind in ("move", "select", "expose")
        self.held.append(call)
        self.changed.notify_all()
        self._woken.wait_for(lambda: call not in self.held)

    def _count_reading(self, part: str) -> None:
        self._unread.discard(part)
        if not self._unread:
            self.rounds, self._unread = self.rounds + 1, set(POLLED)
            self.changed.notify_all()
