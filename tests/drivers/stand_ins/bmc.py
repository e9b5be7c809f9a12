"""A stand-in for Boston Micromachines' SDK, with the behaviour that could hurt."""

NO_ERR, ERR_NO_HW, ERR_TIMEOUT = 0, 1, 5
SERIAL = "25CW004#014"
CHANNELS = 40

voltages = [0.0] * CHANNELS
"""What the mirror holds."""
calls = []
errors = {}
"""The code that each named call returns."""


class BmcDm:
    def __init__(self):
        self._buffer = None

    def open_dm(self, serial):
        if code := self._called("open_dm") or (ERR_NO_HW if serial != SERIAL else NO_ERR):
            return code
        self._buffer = [0.0] * CHANNELS  # Whatever the mirror holds.
        return NO_ERR

    def num_actuators(self):
        return len(self._buffer or ())

    def send_data(self, values):
        assert self._buffer is not None, "the real SDK would crash"
        assert isinstance(values, list) and len(values) == CHANNELS
        if code := self._called("send_data"):
            return code
        voltages[:] = self._buffer = [min(max(value, 0.0), 1.0) for value in values]
        return NO_ERR

    def get_actuator_data(self):
        return tuple(self._buffer)

    def close_dm(self):
        voltages[:], self._buffer = [0.0] * CHANNELS, None
        return self._called("close_dm")

    def error_string(self, code):
        return {ERR_NO_HW: "No hardware", ERR_TIMEOUT: "Timed out"}[code]

    def _called(self, name):
        calls.append(name)
        return errors.get(name, NO_ERR)
