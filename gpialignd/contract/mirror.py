"""The contract of a deformable mirror. Each test that pokes leaves it at the driver's flat."""

from collections.abc import Iterator

import numpy as np
import pytest

from gpialignd.contract.base import Connection, DriverContract, Mishap
from gpialignd.devices.mirror import READBACK_TOLERANCE_UM, Surface


class MirrorContract(DriverContract):
    kind = "dm"
    required = ("shape", "actuator", "poke_um")
    shape: tuple[int, int]
    """Rows, then columns."""
    actuator: tuple[int, int]
    """The x and y of the only actuator to poke. Off the diagonal, it shows a transposed map."""
    poke_um: float
    """How far it may go, each way."""
    reads_back: bool = True
    """False if ``read`` gives None even after a write."""
    refused_poke_um: float | None = None
    """More than the command's type can hold. A faulty driver sends it: give one only if safe."""

    @pytest.fixture
    def poke(self, connection: Connection) -> Iterator[Surface]:
        assert self.poke_um > 2 * READBACK_TOLERANCE_UM, "poke_um is too small to read back"
        poke = np.zeros(self.shape)
        poke[self.actuator[1], self.actuator[0]] = self.poke_um
        yield poke
        connection.renew()
        connection.call("write", np.zeros(self.shape))

    def _use(self, connection: Connection) -> None:
        self._read(connection)

    def _read(self, connection: Connection) -> Surface | None:
        readback: Surface | None = connection.call("read")
        if readback is not None:
            assert readback.shape == tuple(self.shape) and np.isfinite(readback).all()
        return readback

    def _expect(self, connection: Connection, surface_um: Surface, otherwise: str) -> None:
        readback = self._read(connection)
        assert (readback is not None) == self.reads_back, "read disagrees with reads_back"
        if readback is not None:
            assert np.abs(readback - surface_um).max() <= READBACK_TOLERANCE_UM, otherwise

    def test_each_shape_replaces_the_last(self, connection: Connection, poke: Surface) -> None:
        for surface_um in (poke, -poke / 2, -poke, 0 * poke):
            sent = surface_um.copy()
            connection.call("write", sent)
            assert np.array_equal(sent, surface_um), "write changed its argument"
            sent *= 0.5  # A driver that kept the array itself would now read it back changed.
            self._expect(connection, surface_um, "it reads back another shape than it was sent")

    def test_a_new_connection_clears_an_old_poke(
        self, connection: Connection, poke: Surface
    ) -> None:
        connection.call("write", poke)
        connection.renew()
        self._expect(connection, poke, "the poke is hidden, or reconnecting moved the mirror")
        connection.call("write", 0 * poke)
        self._expect(connection, 0 * poke, "the old poke was taken for the flat")

    def test_writing_works_after_an_interrupt(self, connection: Connection, poke: Surface) -> None:
        connection.call("write", poke)
        connection.driver.interrupt()
        connection.call("write", 0 * poke)
        self._expect(connection, 0 * poke, "an interrupt kept the mirror from flattening")

    def test_a_flat_that_is_not_carried_out_is_no_success(
        self, obstruction: Mishap, connection: Connection, poke: Surface
    ) -> None:
        connection.call("write", poke)
        with obstruction():
            if not connection.refuses("write", 0 * poke):
                assert self.reads_back, "nothing shows that the poke is still on"
                self._expect(connection, poke, "it reads flat with the poke still on")

    def test_a_value_that_the_command_cannot_hold_is_refused(
        self, connection: Connection, poke: Surface
    ) -> None:
        if self.refused_poke_um is None:
            pytest.skip("no refused_poke_um is given")
        connection.call("write", 0 * poke)
        assert connection.refuses("write", poke / self.poke_um * self.refused_poke_um)
        self._expect(connection, 0 * poke, "the mirror moved before it refused")
