"""What an imager needs of the bench, and what the imagers of one run have in common."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from gpialignd.alignment.acquisition.exposure import Exposure, RememberedExposure
from gpialignd.alignment.acquisition.exposure_lag import ExposureLag
from gpialignd.alignment.acquisition.imager import UnmaskedFrames
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument
from gpialignd.devices.interfaces import Frame


class Notes(Protocol):
    """What is written down between runs."""

    def note_homes(self, positions: Mapping[str, str | float | None]) -> None: ...

    def forget_homes(self, devices: Iterable[str]) -> None: ...

    def last_exposure(self, view: str) -> RememberedExposure | None: ...

    def note_exposure(self, view: str, exposure: RememberedExposure) -> None: ...


class Hardware(Protocol):
    """The bench, as far as taking frames goes."""

    instrument: Instrument
    settings: AlignmentSettings

    @property
    def memory(self) -> Notes: ...

    def moves(self, but_for: Collection[str] = ()) -> Hashable: ...


@dataclass
class Shared:
    """Saves a run from taking a slow frame twice. Each is keyed by all that would change it."""

    exposures: dict[str, Exposure] = field(default_factory=dict)
    unmasked: dict[Hashable, UnmaskedFrames] = field(default_factory=dict)
    floods: dict[Hashable, Frame] = field(default_factory=dict)
    lags: dict[str, ExposureLag] = field(default_factory=dict)
    """By camera."""
    pauses: int = 0


@dataclass(frozen=True)
class Session:
    """One piece of work's hold on the bench."""

    bench: Hardware
    abort: Abort
    shared: Shared = field(default_factory=Shared)
    progress: Callable[[str], None] = lambda message: None
