"""A PV's value, with its alarm."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gpialignd.errors import DeviceFault

_INVALID_SEVERITY = 3
_UNDEFINED_STATUS = 17


@dataclass(frozen=True)
class Reading:
    pv: str
    data: NDArray[Any]
    """As sent, which is big-endian, and whatever the alarm."""
    metadata: Any

    @property
    def undefined(self) -> bool:
        """The record has had no value since the IOC started."""
        return not self.data.size or (self._invalid and self.metadata.status == _UNDEFINED_STATUS)

    @property
    def array(self) -> NDArray[Any]:
        if self.undefined:
            raise DeviceFault(f"{self.pv} has no value yet")
        if self._invalid:
            raise DeviceFault(f"{self.pv} is in INVALID alarm")
        return self.data.astype(self.data.dtype.newbyteorder("="))

    @property
    def number(self) -> float:
        if self.array.size != 1:
            raise DeviceFault(f"{self.pv} holds {self.data.size} values, not one")
        return float(self.array[0])

    @property
    def raw(self) -> float:
        """Whatever the alarm: for flags and counters, which are undefined until first used."""
        return float(self.data[0])

    @property
    def labels(self) -> list[str]:
        """The names of an enum's states. Any other type has none."""
        return [label.decode("latin-1") for label in getattr(self.metadata, "enum_strings", ())]

    @property
    def label(self) -> str | None:
        """The name of an enum's state now, if it has one, whatever the alarm."""
        return dict(enumerate(self.labels)).get(int(self.raw))

    def reshaped(self, shape: tuple[int, ...]) -> NDArray[Any]:
        try:
            return self.array.reshape(shape)
        except ValueError:
            size = "x".join(map(str, reversed(shape)))
            raise DeviceFault(f"{self.pv} holds {self.data.size} values, not {size}") from None

    @property
    def _invalid(self) -> bool:
        return bool(self.metadata.severity == _INVALID_SEVERITY)
