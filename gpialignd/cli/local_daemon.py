"""A real daemon in a child process, on free loopback ports, for demos, tests and benchmarks."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from gpialignd.client import Client, NoReply
from gpialignd.config.document import read_document
from gpialignd.errors import GpialignError

SIMULATED_LAB = Path(__file__).parents[1] / "config" / "simulated-lab.yaml"
_START_PATIENCE_S = 60.0
_STOP_PATIENCE_S = 70.0
"""Longer than the daemon allows itself to put things back."""


def simulated_config(sections: Mapping[str, Any] | None = None, **sim: Any) -> dict[str, Any]:
    """The simulated GPI, with these sections and simulator options changed."""
    return {"version": 1, "extends": "simulated-gpi", "backends": {"sim": sim}, **(sections or {})}


def simulated_lab_config(**sim: Any) -> dict[str, Any]:
    """The simulated lab bench, with these simulator options changed. It works from any folder."""
    config = read_document(SIMULATED_LAB).data
    config["backends"]["sim"] |= sim
    for sequence in config["alignment"]["sequences"].values():
        if "design" in sequence:
            sequence["design"] = str(SIMULATED_LAB.with_name(sequence["design"]))
    return config


SIMULATED_BENCHES: dict[str, Callable[..., dict[str, Any]]] = {
    "gpi": simulated_config,
    "lab": simulated_lab_config,
}


class LocalDaemon:
    """Keeps its configuration, state and log in ``folder``. A restart keeps its ports."""

    process: "subprocess.Popen[bytes]"

    def __init__(self, folder: Path, config: Mapping[str, Any] | Path) -> None:
        self.state_dir = folder / "state"
        self.log = folder / "daemon.log"
        self.endpoint = self.telemetry_endpoint = "tcp://127.0.0.1:*"
        self.config_file = config if isinstance(config, Path) else folder / "config.yaml"
        if not isinstance(config, Path):
            self.config_file.write_text(json.dumps(config))

    def start(self) -> None:
        announced = self.state_dir / "endpoints.json"
        announced.unlink(missing_ok=True)
        arguments = [
            *("--config", str(self.config_file), "--state-dir", str(self.state_dir)),
            *("--command-endpoint", self.endpoint, "--telemetry-endpoint", self.telemetry_endpoint),
        ]
        self.process = self._launch(arguments)
        end_s = time.monotonic() + _START_PATIENCE_S
        while not (announced.exists() or self._answers()):
            if self.process.poll() is not None or time.monotonic() > end_s:
                self.stop()
                raise GpialignError(f"the daemon did not start: {self.log.read_text()[-2000:]}")
            time.sleep(0.02)
        if "*" in self.endpoint + self.telemetry_endpoint:
            endpoints = json.loads(announced.read_text())
            self.endpoint = endpoints["command_endpoint"]
            self.telemetry_endpoint = endpoints["telemetry_endpoint"]

    def client(self, name: str | None = None) -> Client:
        return Client(self.endpoint, name=name)

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def _launch(self, arguments: list[str]) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-m", "gpialignd.service", *arguments]
        with self.log.open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log)

    def _answers(self) -> bool:
        """On a full disk a daemon serves, but cannot write down where."""
        if "*" in self.endpoint + self.telemetry_endpoint:
            return False
        with self.client() as client, suppress(NoReply):
            return bool(client.request("health", timeout_s=0.1))
        return False

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
