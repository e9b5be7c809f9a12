"""Puts the daemon together, keeps its heart beating, and takes it down in bounded time."""

import gc
import time
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
import zmq

from gpialignd.alignment.recipes import sensors_of_all
from gpialignd.archive.archive import Archive
from gpialignd.archive.requests import REMEMBERED_REQUESTS
from gpialignd.config.schema import Config
from gpialignd.devices.instrument import Instrument, make_backends
from gpialignd.devices.interfaces import SimulatedBackend
from gpialignd.devices.lookup import simulated_devices
from gpialignd.errors import GpialignError
from gpialignd.protocol import wire
from gpialignd.service import server
from gpialignd.service.advice import explain
from gpialignd.service.board import Board
from gpialignd.service.controls import Controls
from gpialignd.service.dispatch import Dispatcher
from gpialignd.service.lease import Lease
from gpialignd.service.notify import notify
from gpialignd.service.overview import Overview
from gpialignd.service.records import Records
from gpialignd.service.runner import Runner
from gpialignd.service.security import Gate, Socket
from gpialignd.service.station import Station
from gpialignd.service.telemetry import Telemetry

HEARTBEAT_S = 0.5
_TICK_S = 0.1
_STALL_S = 30.0
"""Longer than any analysis. Waiting for a device within its deadline is not a stall."""
_CLEAN_UP_S = 3.0
_LAST_FLATTEN_S = 0.5
_LINGER_MS = 200


class Daemon:
    """Binds its sockets before it touches a device, so a daemon that cannot start moves nothing."""

    def __init__(self, config: Config, state_dir: Path, closing: ExitStack) -> None:
        self._stopping = False
        context: zmq.Context[Socket] = zmq.Context()
        context.linger = _LINGER_MS
        closing.callback(context.term)
        gate = Gate(context, config)
        closing.callback(gate.close)
        router = closing.enter_context(server.configure(context.socket(zmq.ROUTER)))
        telemetry = Telemetry(publisher := context.socket(zmq.PUB))
        closing.callback(telemetry.close)
        self._endpoints = {
            "command_endpoint": gate.bind(router, config.service.command_endpoint),
            "telemetry_endpoint": gate.bind(publisher, config.service.telemetry_endpoint),
        }
        self._state_dir = state_dir
        self._simulated = simulated_devices(config.devices)
        archive = _open_archive(config, state_dir, self._simulated)
        closing.callback(archive.database.close)
        backends = make_backends(config.devices, config.backends)
        for backend in backends.values():
            closing.callback(backend.close)
        instrument = Instrument(config.devices, backends)
        closing.callback(instrument.close)
        instrument.spare_cameras = set(instrument.cameras) - sensors_of_all(config.alignment)
        instrument.dm.on_change = self._publish_dm

        board = Board(instrument, config.alignment, archive.latest_alignments)
        self._station = station = Station(
            instrument, config.alignment, archive, telemetry, board, bool(self._simulated)
        )
        service, lease = config.service, Lease()
        self._runner = runner = Runner(station, service.max_queued_runs, service.poll_interval_s)
        self._overview = Overview(station, runner, lease, self._about(config))
        records = Records(station, runner)
        closing.callback(records.close)
        simulators = [each for each in backends.values() if isinstance(each, SimulatedBackend)]
        controls = Controls(station, runner, lease, simulators)
        dispatcher = Dispatcher(station, runner, lease, (self._overview, records), controls)
        self._server = server.Server(router, gate, dispatcher)

    def request_stop(self) -> None:
        """From any thread."""
        self._runner.request_stop()
        self._stopping = True

    def serve(self) -> None:
        try:
            self._runner.start()
            self._close_interrupted_runs()
            self._announce()
            gc.freeze()  # Or each full collection would walk the libraries, and stall replies.
            self._beat()
        finally:
            self._wind_down()

    def _beat(self) -> None:
        last, next_beat_s = None, 0.0
        while not self._stopping:
            status = self._overview.status()
            if status != last or time.monotonic() >= next_beat_s:
                last, next_beat_s = status, time.monotonic() + HEARTBEAT_S - _TICK_S / 2
                self._station.telemetry.publish("heartbeat", self._overview.heartbeat())
                if self._runner.is_alive(_STALL_S):
                    notify(f"WATCHDOG=1\nSTATUS={status['state']}, {status['health']['level']}")
            self._server.serve_until(time.monotonic() + _TICK_S)

    def _wind_down(self) -> None:
        notify("STOPPING=1")
        dm, telemetry = self._station.instrument.dm, self._station.telemetry
        self._runner.request_stop()
        self._runner.join(_CLEAN_UP_S)
        end_s = time.monotonic() + _LAST_FLATTEN_S
        while dm.poked and time.monotonic() < end_s:
            time.sleep(0.01)
        self._server.answer_pending()
        if dm.poked:
            telemetry.event("error", "stopped, but the DM could not be flattened")
        else:
            telemetry.event("info", "stopped, with the DM flat")

    def _close_interrupted_runs(self) -> None:
        station = self._station
        error = explain(GpialignError("the daemon died during this run", code="interrupted"))
        for run in station.archive.runs.mark_interrupted(error):
            message = f"run {run['run_id']} was interrupted. {error['advice']}"
            station.telemetry.event("warning", message, run_id=run["run_id"])
            station.board.interrupted = message
        station.board.refresh()

    def _announce(self) -> None:
        with suppress(OSError):  # For whoever asked for any free port.
            partial = self._state_dir / "endpoints.part"
            partial.write_bytes(wire.encode(self._endpoints))
            partial.rename(self._state_dir / "endpoints.json")
        message = "ready"
        if self._simulated:
            whole = len(self._simulated) == len(self._station.instrument.devices)
            message += f"; SIMULATED: {'the whole bench' if whole else ', '.join(self._simulated)}"
        about = {**self._endpoints, "state_dir": str(self._state_dir)}
        self._station.telemetry.event("info", message, **about)
        notify("READY=1")

    def _publish_dm(self) -> None:
        dm = self._station.instrument.dm
        poke_um = dm.poke_um
        shape_um = np.zeros(dm.settings.shape) if poke_um is None else poke_um
        self._station.telemetry.publish("dm", {"poked": dm.poked}, shape_um)

    def _about(self, config: Config) -> dict[str, object]:
        limits = {
            "max_request_bytes": wire.MAX_REQUEST_BYTES,
            "max_nesting": wire.MAX_NESTING,
            "max_queued_runs": config.service.max_queued_runs,
            "max_pending_replies": server.MAX_PENDING_REPLIES,
            "remembered_requests": REMEMBERED_REQUESTS,
        }
        about = {"version": version("gpialignd"), "simulated_devices": self._simulated}
        return {**about, **self._endpoints, "limits": limits}


def _open_archive(config: Config, state_dir: Path, simulated: list[str]) -> Archive:
    return Archive(
        state_dir,
        # Observers can read a run's configuration, and have no need of the list of keys.
        config.model_dump(mode="json", exclude={"security"}),
        simulated=any(config.devices[name].kind in ("axis", "dm") for name in simulated),
        max_frames_mb=config.archive.max_frames_mb,
        max_runs=config.archive.max_runs,
    )
