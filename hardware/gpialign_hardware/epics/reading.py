"""A PV's value, with its alarm."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gpialignd.errors import DeviceFault

_INVALID_SEVERITY = 3
_UNDEFINED_STATUS, _DISABLED_STATUS = 17, 18
_CAUSES = {
    1: "its last read failed",
    2: "its last write failed",
    9: "it cannot reach its hardware",
    10: "its hardware timed out",
    14: "one of its links is broken",
}


@dataclass(frozen=True)
class Reading:
    pv: str
    data: NDArray[Any]
    """As sent, whatever the alarm."""
    status: int
    severity: int
    labels: tuple[str, ...]
    """The names of an enum's states. Any other type has none."""
    limits: tuple[float, float]

    @property
    def undefined(self) -> bool:
        """The record has had no value since the IOC started."""
        return not self.data.size or (self._invalid and self.status == _UNDEFINED_STATUS)

    @property
    def is_enum(self) -> bool:
        return bool(self.data.dtype == "uint16")  # No other type travels unsigned in 16 bits.

    @property
    def disabled(self) -> bool:
        """The record was last asked to process while disabled. By default that has no severity."""
        return self.status == _DISABLED_STATUS

    def check_enabled(self) -> None:
        if self.disabled:
            raise DeviceFault(
                f"{self.pv} is in DISABLE status, as behind an interlock. "
                "It stays so until the record next processes with the interlock clear"
            )

    @property
    def array(self) -> NDArray[Any]:
        self.check_enabled()
        if self.undefined:
            raise DeviceFault(f"{self.pv} has no value yet")
        if self._invalid:
            cause = f": {_CAUSES[self.status]}" if self.status in _CAUSES else ""
            raise DeviceFault(f"{self.pv} is in INVALID alarm{cause}")
        return self.data

    @property
    def number(self) -> float:
        if self.array.size != 1:
            raise DeviceFault(f"{self.pv} holds {self.data.size} values, not one")
        return float(self.array[0])

    @property
    def raw(self) -> float:
        """Whatever the alarm: for flags and counters, which are undefined until first used."""
        return float(self.data[0]) if self.data.size else 0.0

    @property
    def text(self) -> str:
        """A string, or the name of an enum's state now, whatever the alarm."""
        if self.data.dtype.kind == "U":
            return str(self.data[0])
        return dict(enumerate(self.labels)).get(int(self.raw), "")

    def reshaped(self, shape: tuple[int, ...]) -> NDArray[Any]:
        try:
            return self.array.reshape(shape)
        except ValueError:
            size = "x".join(map(str, reversed(shape)))
            raise DeviceFault(f"{self.pv} holds {self.data.size} values, not {size}") from None

    @property
    def _invalid(self) -> bool:
        return self.severity == _INVALID_SEVERITY
