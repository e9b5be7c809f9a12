"""The instrument, together with its settings and all that the daemon knows of it."""

from collections.abc import Collection
from dataclasses import dataclass, field

from gpialignd.alignment.drift.gauges import Weather
from gpialignd.alignment.recipes.design import Design, read_design
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.evidence import AxisNow, BenchNow, Evidence
from gpialignd.alignment.validity.memory import Memory
from gpialignd.alignment.validity.response import ResponseStore
from gpialignd.devices.instrument import Instrument
from gpialignd.protocol.clock import Moment
from gpialignd.settings import suggest


@dataclass
class Bench:
    """Commissioning replaces ``settings``, so nothing keeps them for longer than one run."""

    instrument: Instrument
    settings: AlignmentSettings
    memory: Memory
    weather: Weather
    responses: ResponseStore
    designs: dict[str, Design] = field(init=False, default_factory=dict)
    """By measurement, as their files were when the daemon started."""

    def __post_init__(self) -> None:
        for name, measurement in self.settings.every_measurement().items():
            if path := measurement.design:
                self.designs[name] = read_design(path)

    def now(self) -> BenchNow:
        """From the last readbacks, so any thread can ask, and no device is waited for."""
        instrument = self.instrument
        return BenchNow(
            settings=self.settings,
            configurations=self.memory.configurations,
            time=Moment.now(),
            mode=self.memory.mode,
            axes={
                name: AxisNow(
                    axis.position,
                    axis.settings.slack,
                    axis.history,
                    axis.settings.encoder,
                    axis.settings.approach,
                )
                for name, axis in instrument.axes.items()
            },
            selectors={name: each.position for name, each in instrument.selectors.items()},
            seats=self.seats(),
            frame_sizes={name: each.frame_size for name, each in instrument.cameras.items()},
            conditions=self.weather.last_read,
            knocks=self.memory.known.knocks,
            designs={name: design.digest for name, design in self.designs.items()},
        )

    def seats(self) -> dict[str, int]:
        """For each selector that is no mere light, its count of moves."""
        lights = self.settings.lights()
        selectors = self.instrument.selectors
        return {name: it.history.moves for name, it in selectors.items() if name not in lights}

    def moves(self, but_for: Collection[str] = ()) -> tuple[int, ...]:
        """It differs once any wheel or axis has been moved."""
        axes = (it for name, it in self.instrument.axes.items() if name not in but_for)
        return (*self.seats().values(), *(it.history.moves + it.history.jumps for it in axes))

    def note_mode(self) -> None:
        """The one that the selectors match best. Only between runs do they say which it is."""
        selectors = self.instrument.selectors

        def mismatches(mode: str) -> tuple[int, bool]:
            setup = self.settings.modes[mode].setup
            count = sum(selectors[name].position != setup[name] for name in setup)
            return count, mode != self.memory.mode  # Of two that match alike, it stays as it is.

        self.memory.mode = min(self.settings.modes, key=mismatches)

    def unknown_positions(self) -> list[str]:
        """What the configuration asks of a selector that has listed its positions, and lacks it."""
        selectors = self.instrument.selectors
        return [
            f"{name} has no position '{position}', which {key} names; {suggest(position, listed)}"
            for name, keys in self.settings.named_positions().items()
            for position, key in keys.items()
            if (listed := selectors[name].positions) and position not in listed
        ]

    def evidence(self, measurement: str) -> Evidence:
        """What any number from this measurement rests on."""
        camera = self.instrument.cameras[self.settings.measurement(measurement).sensor]
        sizes = {camera.name: camera.frame_size} if camera.frame_size else {}
        design = self.designs.get(measurement)
        return Evidence(
            configuration=self.memory.configurations.current,
            frame_sizes=sizes,
            design=design.digest if design else None,
        )
