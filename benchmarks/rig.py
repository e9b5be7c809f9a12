"""The loop on a simulated bench in this process, with no daemon. The tests use it too."""

import math
from functools import cache
from typing import Any, Self

from gpialign_hardware.sim.lab.parts import PARTS as LAB
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.drift.gauges import Weather
from gpialignd.alignment.results import AlignmentResult, Step
from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.alignment.validity.evidence import Observation
from gpialignd.alignment.validity.memory import Knowledge, Memory
from gpialignd.alignment.validity.response import StoredResponse
from gpialignd.alignment.validity.standing import Standing, standing
from gpialignd.cli.local_daemon import simulated_lab_config
from gpialignd.config.loading import load_config
from gpialignd.config.schema import Config
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument, make_backends

_default_config = cache(load_config)


def typed_lab_config(**sim: Any) -> dict[str, Any]:
    """The lab bench with the true values typed, so that it needs no commissioning."""
    document = simulated_lab_config(**sim)
    devices, alignment = document["devices"], document["alignment"]
    devices["dm"] |= {
        "pupil_center": list(LAB.dm.pupil_center),
        "pupil_diameter_actuators": LAB.dm.pupil_diameter_actuators,
    }
    for name, axis in LAB.axes.items():
        devices[name]["approach"] = 3 * axis.most_backlash
    alignment["correctors"]["apodizer_stage"]["calibration_step"] = 0.15
    alignment["correctors"]["stop_stage"]["calibration_step"] = [0.15, 0.15, 1.5]
    alignment["correctors"]["lens"]["calibration_step"] = 0.8
    alignment["correctors"]["pointing"]["calibration_step"] = 0.3
    for name in ("apodizer", "stop"):
        alignment["sequences"][name] |= {"frames": 4, "poke_um": 0.15, "goal": 0.03, "max_step": 2}
    return document


class Rig:
    """Also the run's listener."""

    def __init__(self, config: Config | None = None, **sim_options: Any) -> None:
        self.config = config = config or _default_config()
        backends = make_backends(config.devices, {"sim": {"time_scale": 0, **sim_options}})
        self._simulator: Any = backends["sim"]
        self.instrument = instrument = Instrument(config.devices, backends)
        configurations = Configurations("rig", {"rig": config.model_dump(mode="json")})
        memory = Memory(instrument, configurations, Knowledge(), store=lambda knowledge: None)
        self.responses: dict[str, StoredResponse] = {}
        weather = Weather(instrument, config.alignment)
        self.bench = Bench(instrument, config.alignment, memory, weather, self.responses)
        instrument.bring_up(Abort())
        self.abort = Abort()
        self.steps: list[Step] = []
        self.results: dict[str, AlignmentResult] = {}
        self.on_step = lambda step: None

    def context(self, mode: str = "H") -> Context:
        self.bench.weather.begin_run(Abort())
        return Context(self.bench, mode, self.abort, self)

    def align(self, sequence: str, mode: str = "H") -> None:
        sequences.align(self.context(mode), sequence)

    def standing(self, alignment: str) -> Standing:
        """As the daemon would show it after its next poll."""
        self.bench.weather.read(Abort())
        self.instrument.read_mechanisms(Abort())
        self.bench.note_mode()
        return standing(self.bench.memory.latest(alignment), self.bench.now())

    def control(self, **request: Any) -> dict[str, Any]:
        truth: dict[str, Any] = self._simulator.control(request)
        return truth

    def true_residual(self, alignment: str, mode: str = "H") -> float:
        return math.hypot(*self.control(mode=mode)["misalignment"][alignment])

    def progress(self, message: str) -> None:
        pass

    def stage(self, number: int, count: int, title: str) -> None:
        pass

    def step(self, step: Step, frames: Frames | None = None) -> None:
        self.steps.append(step)
        self.on_step(step)

    def alignment(self, result: AlignmentResult, observation: Observation | None) -> None:
        self.results[result.name] = result

    def checkpoint(self) -> bool:
        return False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.control(clear_faults=True)
        self.instrument.close()
        self._simulator.close()
