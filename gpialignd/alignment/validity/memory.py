"""What the daemon knows of the bench. It decides from here, and the disk only keeps a copy."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pydantic import Field

from gpialignd.alignment.acquisition.exposure import RememberedExposure
from gpialignd.alignment.validity.contrast_records import ModeContrasts
from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.alignment.validity.evidence import FrameSize, Knocks, Latest, Observation
from gpialignd.devices.axis_history import AxisHistory
from gpialignd.devices.instrument import Instrument
from gpialignd.devices.selector import SelectorHistory
from gpialignd.records import Record


class Home(Record):
    """Where a mechanism belongs, noted before work moves it."""

    position: str | float
    jumps: int = 0
    """An axis's count at the time. After another jump, the position means nothing."""


class OutOfPlace(Record):
    device: str
    position: str | float | None
    belongs_at: str | float

    def __str__(self) -> str:
        places = self.position, self.belongs_at
        here, home = (f"{at:.6g}" if isinstance(at, float) else at for at in places)
        where = f"at {here}" if here is not None else "at no known position"
        return f"{self.device} is {where} and belongs at {home}"


class Knowledge(Record):
    configuration: str | None = None
    """The one in force when this was stored."""
    mode: str = ""
    """It tells apart two modes that have the same masks."""
    axes: dict[str, AxisHistory] = Field(default_factory=dict)
    selectors: dict[str, SelectorHistory] = Field(default_factory=dict)
    exposures: dict[str, RememberedExposure] = Field(default_factory=dict)
    """By sensor and set-up."""
    frame_sizes: dict[str, FrameSize] = Field(default_factory=dict)
    typed_for: dict[str, FrameSize] = Field(default_factory=dict)
    """For each set of numbers typed in pixels, the size of the frames that it was first used on."""
    homes: dict[str, Home] = Field(default_factory=dict)
    latest: dict[str, Latest] = Field(default_factory=dict)
    """By alignment."""
    last_readings: dict[str, Observation] = Field(default_factory=dict)
    """What the next reading of each alignment is compared with."""
    knocks: Knocks = Knocks()
    contrasts: dict[str, ModeContrasts] = Field(default_factory=dict)
    """By mode."""
    stage_times_s: dict[str, list[float]] = Field(default_factory=dict)
    """By kind of run, how long each stage took the last time that one succeeded."""

    def after_knock(self, what: str) -> "Knowledge":
        return self.changed(knocks=Knocks(count=self.knocks.count + 1, last=what))


class Memory:
    """One thread changes it. ``known`` is replaced whole, so any thread can read it."""

    def __init__(
        self,
        instrument: Instrument,
        configurations: Configurations,
        known: Knowledge,
        store: Callable[[Knowledge], object],
    ) -> None:
        self.configurations = configurations
        self.mode = known.mode
        """The observing mode that was in the beam when the daemon was last between runs."""
        self._instrument = instrument
        self._store = store
        for name, axis in instrument.axes.items():
            axis.history = known.axes.get(name, AxisHistory()).after_restart()
            axis.store_history = self.update
        for name, selector in instrument.selectors.items():
            selector.history = known.selectors.get(name, SelectorHistory())
        for name, camera in instrument.cameras.items():
            camera.frame_size = known.frame_sizes.get(name)
        homes = {
            name: home
            for name, home in known.homes.items()
            if not configurations.device_has_changed(known.configuration, name)
        }
        self.known = known.changed(configuration=configurations.current, homes=homes)

    def update(self, **changes: Any) -> None:
        """Change what is known, and store it with what the devices have shown since."""
        known, instrument = self.known, self._instrument
        axes = {name: axis.history for name, axis in instrument.axes.items()}
        sizes = {name: it.frame_size for name, it in instrument.cameras.items() if it.frame_size}
        # An axis that has left the configuration keeps its counts, in case it comes back.
        selectors = known.selectors | {
            name: it.history for name, it in instrument.selectors.items()
        }
        self.known = known.changed(
            axes=known.axes | axes,
            selectors=selectors,
            frame_sizes=sizes,
            mode=self.mode,
            **changes,
        )
        self._store(self.known)

    def latest(self, alignment: str) -> Latest:
        return self.known.latest.get(alignment) or Latest()

    def set_latest(self, alignment: str, latest: Latest) -> None:
        self.update(latest=self.known.latest | {alignment: latest})

    def last_exposure(self, view: str) -> RememberedExposure | None:
        return self.known.exposures.get(view)

    def note_exposure(self, view: str, exposure: RememberedExposure) -> None:
        self.update(exposures=self.known.exposures | {view: exposure})

    def note_knock(self, what: str) -> None:
        self.update(knocks=self.known.after_knock(what).knocks)

    def note_homes(self, positions: Mapping[str, str | float | None]) -> None:
        """Call this before moving them. One that is already out of place keeps its first home."""
        axes = self._instrument.axes
        homes = {
            name: Home(position=at, jumps=axes[name].history.jumps if name in axes else 0)
            for name, at in positions.items()
            if at is not None
        }
        self.update(homes=homes | self._homes())

    def forget_homes(self, devices: Iterable[str]) -> None:
        """They belong where they are now."""
        gone = set(devices)
        self.update(homes={name: home for name, home in self._homes().items() if name not in gone})

    def forget_what_is_back(self) -> None:
        self.forget_homes(self.known.homes.keys() - {each.device for each in self.out_of_place()})

    def out_of_place(self) -> list[OutOfPlace]:
        found = []
        for name, home in self._homes().items():
            position: str | float | None
            if axis := self._instrument.axes.get(name):
                position = None if axis.history.position is None else axis.position
                is_back = axis.was_left_at(float(home.position))
            else:
                position = self._instrument.selectors[name].position
                is_back = position == home.position and (
                    not self._instrument.selectors[name].late_command
                )
            if not is_back:
                found.append(OutOfPlace(device=name, position=position, belongs_at=home.position))
        return found

    def _homes(self) -> dict[str, Home]:
        axes = self._instrument.axes
        return {
            name: home
            for name, home in self.known.homes.items()
            if name not in axes or axes[name].history.jumps == home.jumps
        }
