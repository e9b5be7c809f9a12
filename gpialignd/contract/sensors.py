"""The contracts of devices that are only read."""

import math
import time
from numbers import Real

import numpy as np
import pytest

from gpialignd.contract.base import Connection, DriverContract, Mishap
from gpialignd.devices.camera import MAX_STALE_FRAMES
from gpialignd.devices.interfaces import Frame

_CLOCK_SLACK = 0.1
"""Of an exposure: a camera's clock and its rounding of the time are not ours."""


class CameraContract(DriverContract):
    kind = "camera"
    required = ("shape",)
    shape: tuple[int, ...]
    """Of a frame: rows then columns, after the slices of a cube."""
    exposure_s: float = 0.1
    """For a free-running camera, no more than it really exposes."""
    long_exposure_s: float = 5.0
    """An exposure that is begun, and interrupted at once."""

    @pytest.fixture
    def other_frames(self) -> Mishap:
        """Leaves it giving darks, colour, another exposure time or another camera's frames."""
        pytest.skip("no other_frames fixture is given")

    def _use(self, connection: Connection) -> None:
        self._fresh(connection)

    def _fresh(self, connection: Connection) -> Frame:
        asked_s = time.monotonic()
        for _ in range(MAX_STALE_FRAMES):
            frame: Frame = connection.call("expose", self.exposure_s)
            age_s = time.monotonic() - frame.started_s
            assert age_s >= 0, "started_s is not a past time of time.monotonic()"
            assert age_s >= self.exposure_s * (1 - _CLOCK_SLACK), (
                "the frame came less than an exposure after its started_s: "
                "it is stamped late, or old, or the exposure time was not set"
            )
            if frame.started_s >= asked_s:
                return frame
        raise AssertionError(f"none of {MAX_STALE_FRAMES} frames began after it was asked for")

    def test_a_frame_is_real_numbers_in_rows_and_columns(self, connection: Connection) -> None:
        frame = self._fresh(connection)
        assert frame.data.shape == tuple(self.shape)
        assert frame.data.dtype.kind in "uif"
        assert np.isfinite(frame.data).any()
        if frame.wavelengths_um is not None:
            assert frame.data.ndim == 3 and len(frame.wavelengths_um) == len(frame.data)
            assert all(0.1 < each < 30 for each in frame.wavelengths_um), "not in micrometres"

    def test_each_frame_is_new_and_leaves_the_last_alone(self, connection: Connection) -> None:
        first = self._fresh(connection).data
        kept = first.copy()
        time.sleep(2 * self.exposure_s)  # Lets a free-running camera buffer a frame.
        second = self._fresh(connection).data
        assert np.array_equal(first, kept, equal_nan=True), "the driver reuses its buffer"
        assert not np.array_equal(first, second, equal_nan=True), "the same frame came twice"

    def test_an_interrupt_ends_an_exposure_and_spares_the_next(
        self, connection: Connection
    ) -> None:
        went_on_s = connection.seconds_to_interrupt(0.1, "expose", self.long_exposure_s)
        assert went_on_s < self.long_exposure_s / 2, "the exposure ran on"
        self._fresh(connection)

    def test_a_frame_that_is_not_the_one_asked_for_is_refused(
        self, other_frames: Mishap, connection: Connection
    ) -> None:
        with other_frames():
            assert connection.refuses("expose", self.exposure_s)

    def test_a_frame_that_never_comes_is_explained(
        self, obstruction: Mishap, connection: Connection
    ) -> None:
        with obstruction():
            assert connection.refuses("expose", self.exposure_s)


class WavefrontSensorContract(CameraContract):
    """Needs light on the sensor. ``shape`` is 2, rows, columns."""

    kind = "wfs"

    def test_a_frame_is_intensity_then_phase(self, connection: Connection) -> None:
        data = self._fresh(connection).data
        assert data.ndim == 3 and len(data) == 2
        intensity, phase = data
        assert np.isfinite(intensity).all() and intensity.sum() > 0, "plane 0 is no intensity"
        assert np.isfinite(phase).any(), "plane 1 has no phase"


class GaugeContract(DriverContract):
    kind = "gauge"
    required = ("plausible",)
    plausible: tuple[float, float]
    """The lowest and highest reading to believe, which catches a wrong unit."""

    def _use(self, connection: Connection) -> None:
        value = read_number(connection, "read")
        assert self.plausible[0] <= value <= self.plausible[1]

    def test_it_reads_a_plausible_number(self, connection: Connection) -> None:
        self._use(connection)


def read_number(connection: Connection, method: str) -> float:
    value = connection.call(method)
    assert isinstance(value, Real) and math.isfinite(value), f"{method} gave {value!r}"
    return float(value)
