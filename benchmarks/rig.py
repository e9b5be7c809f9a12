"""The loop on a simulated bench in this process, with no daemon. The tests use it too."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, Self

from gpialignd.alignment import sequences
from gpialignd.alignment.context import Context
from gpialignd.alignment.recipe import Frames
from gpialignd.config.loading import load_config
from gpialignd.config.schema import Config
from gpialignd.devices.abort import Abort
from gpialignd.devices.instrument import Instrument, make_backends

_default_config = cache(load_config)


class Rig:
    """Also the run's witness and its store of responses."""

    def __init__(self, config: Config | None = None, **sim_options: Any) -> None:
        self.config = config or _default_config()
        backends = make_backends(self.config.devices, {"sim": {"time_scale": 0, **sim_options}})
        self._simulator: Any = backends["sim"]
        self.instrument = Instrument(self.config.devices, backends)
        self.instrument.bring_up(Abort())
        self.abort = Abort()
        self.steps: list[Mapping[str, Any]] = []
        self.results: dict[str, Mapping[str, Any]] = {}
        self.responses: dict[str, list[list[float]]] = {}
        self.on_step = lambda step: None

    def context(self, mode: str = "H") -> Context:
        return Context(self.instrument, self.config.alignment, mode, self.abort, self, self)

    def align(self, sequence: str, mode: str = "H") -> None:
        sequences.align(self.context(mode), sequence)

    def control(self, **request: Any) -> dict[str, Any]:
        truth: dict[str, Any] = self._simulator.control(request)
        return truth

    def true_residual(self, alignment: str, mode: str = "H") -> float:
        return math.hypot(*self.control(mode=mode)["misalignment"][alignment])

    def progress(self, message: str) -> None:
        pass

    def step(self, record: Mapping[str, Any], frames: Frames | None = None) -> None:
        self.steps.append(record)
        self.on_step(record)

    def alignment(self, result: Mapping[str, Any]) -> None:
        self.results[result["name"]] = result

    def checkpoint(self) -> bool:
        return False

    def get(self, key: str) -> list[list[float]] | None:
        return self.responses.get(key)

    def put(self, key: str, record: list[list[float]]) -> None:
        self.responses[key] = record

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.control(clear_faults=True)
        self.instrument.close()
        self._simulator.close()
