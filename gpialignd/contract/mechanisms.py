"""The contracts of devices that move. Each test puts the device back where it was."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pytest

from gpialignd.contract.base import Connection, DriverContract, Mishap
from gpialignd.contract.sensors import read_number
from gpialignd.errors import DeviceFault

_SLOW_ENOUGH_TO_STOP_S = 0.5
_WATCH_S = 0.1


class AxisContract(DriverContract):
    kind = "axis"
    required = ("max_move", "tolerance")
    max_move: float
    """How far the axis may go either side of where it stands."""
    tolerance: float
    """As the configuration's ``readback_tolerance``."""
    refused_target: float | None = None
    """A target to be refused. A faulty driver will go there: give one only if that is safe."""

    @pytest.fixture
    def origin(self, connection: Connection) -> Iterator[float]:
        assert self.max_move > 4 * self.tolerance, "max_move is too small to tell from tolerance"
        origin = read_number(connection, "position")
        yield origin
        connection.renew()
        connection.call("move", origin)

    def _use(self, connection: Connection) -> None:
        read_number(connection, "position")

    def _far_target(self, connection: Connection, origin: float) -> float:
        low, high = connection.call("limits") or (-float("inf"), float("inf"))
        ends = min(origin + self.max_move, high), max(origin - self.max_move, low)
        target: float = max(ends, key=lambda end: round(abs(end - origin) / self.max_move, 6))
        assert abs(target - origin) <= self.max_move * (1 + 1e-9), "it is outside its own limits"
        return target

    def _expect(self, connection: Connection, target: float, otherwise: str) -> None:
        position = read_number(connection, "position")
        assert position == pytest.approx(target, abs=self.tolerance), otherwise

    def test_its_limits_hold_its_position(self, connection: Connection) -> None:
        position = read_number(connection, "position")
        if (limits := connection.call("limits")) is not None:
            low, high = limits
            assert low < high, "limits are (low, high), or None if there are none"
            assert low - self.tolerance <= position <= high + self.tolerance

    def test_a_move_returns_only_on_arrival(self, connection: Connection, origin: float) -> None:
        far = self._far_target(connection, origin)
        halfway = (origin + far) / 2
        for target in (halfway, far, far, halfway):  # A null move must end too.
            connection.call("move", target)
            self._expect(connection, target, "move returned with the axis elsewhere")

    def test_closing_and_connecting_move_nothing(
        self, connection: Connection, origin: float
    ) -> None:
        far = self._far_target(connection, origin)
        connection.call("move", far)
        connection.renew()
        self._expect(connection, far, "a new connection finds the axis elsewhere")

    def test_an_interrupt_stops_a_move_and_spares_the_next(
        self, connection: Connection, origin: float
    ) -> None:
        move_s = connection.seconds_to_call("move", self._far_target(connection, origin))
        went_on_s = connection.seconds_to_interrupt(move_s / 8, "move", origin)
        stopped_at = read_number(connection, "position")
        time.sleep(_WATCH_S)
        self._expect(connection, stopped_at, "the call ended but the axis runs on")
        assert went_on_s < max(move_s * 0.7, _SLOW_ENOUGH_TO_STOP_S), "the move ran to its end"
        connection.call("move", origin)
        self._expect(connection, origin, "the move after an interrupt fell short")

    def test_a_target_out_of_reach_raises(self, connection: Connection, origin: float) -> None:
        if self.refused_target is None:
            pytest.skip("no refused_target is given")
        with pytest.raises(DeviceFault, match="failed in move"):
            connection.call("move", self.refused_target)
        self._expect(connection, origin, "the axis moved before it refused")

    def test_a_move_that_is_not_carried_out_is_no_success(
        self, obstruction: Mishap, connection: Connection, origin: float
    ) -> None:
        far = self._far_target(connection, origin)
        with obstruction():
            if not connection.refuses("move", far):
                self._expect(connection, origin, "it reads as if it had moved")


class SelectorContract(DriverContract):
    kind = "selector"
    required = ("safe_positions",)
    safe_positions: Sequence[str]
    """Two or more that may be selected."""

    @pytest.fixture
    def origin(self, connection: Connection) -> Iterator[str]:
        assert len(set(self.safe_positions)) >= 2, "give two or more safe_positions"
        origin = connection.call("selected")
        assert origin is not None, "start with the device at one of its positions"
        yield origin
        connection.renew()
        connection.call("select", origin)

    @pytest.fixture
    def off_its_slot(self) -> Mishap:
        """Leaves the device at rest between two positions, and nearer to one."""
        pytest.skip("no off_its_slot fixture is given")

    def _use(self, connection: Connection) -> None:
        assert connection.call("selected") in (*connection.call("positions"), None)

    def _other_than(self, origin: str) -> str:
        return next(position for position in self.safe_positions if position != origin)

    def test_its_positions_are_distinct_names(self, connection: Connection) -> None:
        positions = list(connection.call("positions"))
        assert all(isinstance(name, str) and name for name in positions)
        assert len(set(positions)) == len(positions)
        assert set(self.safe_positions) <= set(positions)

    def test_selecting_returns_only_on_arrival(self, connection: Connection, origin: str) -> None:
        for position in (origin, *self.safe_positions):  # A null move must end too.
            connection.call("select", position)
            assert connection.call("selected") == position

    def test_closing_and_connecting_move_nothing(self, connection: Connection, origin: str) -> None:
        connection.call("select", self._other_than(origin))
        connection.renew()
        assert connection.call("selected") == self._other_than(origin)

    def test_an_unknown_name_raises(self, connection: Connection, origin: str) -> None:
        with pytest.raises(DeviceFault, match="failed in select"):
            connection.call("select", "no such position")
        assert connection.call("selected") == origin

    def test_selecting_works_after_an_interrupt(self, connection: Connection, origin: str) -> None:
        connection.seconds_to_interrupt(0.02, "select", self._other_than(origin))
        connection.call("select", origin)
        assert connection.call("selected") == origin

    def test_a_selection_that_is_not_carried_out_is_no_success(
        self, obstruction: Mishap, connection: Connection, origin: str
    ) -> None:
        other = self._other_than(origin)
        with obstruction():
            connection.refuses("select", other)
            connection.renew()
            with suppress(DeviceFault):
                assert connection.call("selected") != other, "it reads as if it had moved"

    def test_near_a_position_is_not_at_it(
        self, off_its_slot: Mishap, connection: Connection, origin: str
    ) -> None:
        with off_its_slot():
            assert connection.call("selected") is None
