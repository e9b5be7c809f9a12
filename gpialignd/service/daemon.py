"""Puts the daemon together, sends its heartbeat, and takes it down in bounded time."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
import zmq

from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.drift.gauges import Weather
from gpialignd.alignment.recipes.catalogue import sensors_of_all
from gpialignd.alignment.validity.memory import Memory
from gpialignd.archive.archive import Archive
from gpialignd.archive.disk import replace_file
from gpialignd.archive.tables import REMEMBERED_REQUESTS
from gpialignd.commissioning.in_force import InForce, as_dump
from gpialignd.config.schema import Config
from gpialignd.devices.instrument import Instrument, make_backends
from gpialignd.devices.interfaces import SimulatedBackend
from gpialignd.devices.lookup import simulated_devices
from gpialignd.protocol import wire
from gpialignd.server import later
from gpialignd.server.dispatch import Dispatcher
from gpialignd.server.launch import start_front
from gpialignd.server.overview import Overview
from gpialignd.server.queries import Queries
from gpialignd.server.repeats import Repeats
from gpialignd.server.security import LINGER_MS, Gate, Keys, Socket, checked_keys
from gpialignd.server.server import Server
from gpialignd.server.telemetry import Telemetry
from gpialignd.server.unread import MAX_UNREAD_BYTES
from gpialignd.service.notify import notify
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.controls import Controls
from gpialignd.supervisor.job_factory import JobFactory
from gpialignd.supervisor.lease import Lease
from gpialignd.supervisor.status import Status, StatusReport
from gpialignd.supervisor.supervisor import Supervisor

HEARTBEAT_S = 0.5
CLEAN_UP_S = 60.0
"""Enough to return a corrector, block the light, turn the wheels and restore the light."""
_TICK_S = 0.1
_STALL_S = 30.0
"""Longer than any analysis. Waiting for a device within its deadline is not a stall."""
_LAST_FLATTEN_S = 0.5


class Daemon:
    """Binds its sockets before it touches a device, so a daemon that cannot start moves nothing."""

    def __init__(
        self,
        config: Config,
        state_dir: Path,
        closing: ExitStack,
        *,
        front_in_own_process: bool = False,
        config_files: Sequence[Path] = (),
    ) -> None:
        self._config_files = config_files
        self._stopping = False
        self._state_dir = state_dir
        self._last_beat: tuple[Status | None, float] = None, 0.0
        service, keys = config.service, checked_keys(config)
        channel, endpoint = start_front(
            service.command_endpoint, keys, closing, own_process=front_in_own_process
        )
        self._telemetry, published = _start_telemetry(service.telemetry_endpoint, keys, closing)
        self._endpoints = {"command_endpoint": endpoint, "telemetry_endpoint": published}
        self._simulated = simulated_devices(config.devices)
        self._archive = archive = _open_archive(config, state_dir, self._simulated)
        closing.callback(archive.database.close)
        in_force = InForce(config, archive)
        config = in_force.config
        backends = make_backends(config.devices, config.backends)
        for backend in backends.values():
            closing.callback(backend.close)
        self._instrument = instrument = Instrument(config.devices, backends)
        closing.callback(instrument.close)
        instrument.spare_cameras = set(instrument.cameras) - sensors_of_all(config.alignment)
        instrument.dm.on_change = self._publish_dm

        in_force.bench = bench = _bench(instrument, config, archive)
        daemon = DaemonContext(bench, in_force, archive, self._telemetry, bool(self._simulated))
        supervisor = Supervisor(daemon, service.max_queued_runs, service.poll_interval_s)
        lease = Lease(archive.bench_file)
        report = StatusReport(daemon, supervisor, lease)
        overview = Overview(daemon, report, supervisor.queue, self._telemetry, self._about(config))
        queries = Queries(daemon, supervisor.queue)
        closing.callback(queries.close)
        simulators = [each for each in backends.values() if isinstance(each, SimulatedBackend)]
        dispatcher = Dispatcher(
            supervisor,
            lease,
            config.security,
            overview=overview,
            queries=queries,
            controls=Controls(daemon, supervisor, lease, simulators),
            jobs=JobFactory(daemon, supervisor),
            repeats=Repeats(archive),
        )
        closing.callback(dispatcher.close)
        self._supervisor, self._overview = supervisor, overview
        self._server = Server(channel, dispatcher, report.status)

    def request_stop(self) -> None:
        """From any thread."""
        self._supervisor.request_stop()
        self._stopping = True

    def serve(self) -> None:
        try:
            self._supervisor.start()
            self._telemetry.before_news = self._server.share_status
            self._announce()
            self._serve_while(lambda: not (self._stopping or self._server.has_lost_its_front))
        finally:
            self._wind_down()

    def _serve_while(
        self,
        condition: Callable[[], bool],
        patience_s: float = float("inf"),
        tick_s: float = _TICK_S,
    ) -> None:
        end_s = time.monotonic() + patience_s
        while condition() and time.monotonic() < end_s:
            self._beat()
            self._server.serve_until(time.monotonic() + tick_s)

    def _beat(self) -> None:
        status, (last, last_s) = self._server.share_status(), self._last_beat
        if status != last or time.monotonic() >= last_s + HEARTBEAT_S - _TICK_S / 2:
            self._last_beat = status, time.monotonic()
            self._telemetry.publish("heartbeat", self._overview.heartbeat())
            if self._supervisor.is_alive(_STALL_S):
                notify(f"WATCHDOG=1\nSTATUS={status.state}, {status.health.level}")

    def _wind_down(self) -> None:
        """Status is served and the watchdog fed for as long as things are being put back."""
        notify("STOPPING=1")
        supervisor, dm = self._supervisor, self._instrument.dm
        supervisor.request_stop()
        if self._server.has_lost_its_front:
            self._telemetry.event("error", "the process that holds the command socket has died")
        self._serve_while(lambda: not supervisor.has_stopped, CLEAN_UP_S, tick_s=0.005)
        supervisor.give_up()
        self._serve_while(lambda: dm.poked, _LAST_FLATTEN_S, tick_s=0.005)
        if dm.poked:
            self._telemetry.event("error", "stopped, but the DM could not be flattened")
        else:
            self._telemetry.event("info", "stopped, with the DM flat")

    def _announce(self) -> None:
        with suppress(OSError):  # For whoever asked for any free port.
            replace_file(self._state_dir / "endpoints.json", wire.encode(self._endpoints))
        message = "ready"
        if self._simulated:
            whole = len(self._simulated) == len(self._instrument.devices)
            message += f"; SIMULATED: {'the whole bench' if whole else ', '.join(self._simulated)}"
        self._telemetry.event("info", message, **self._endpoints, state_dir=str(self._state_dir))
        notify("READY=1")

    def _publish_dm(self) -> None:
        dm = self._instrument.dm
        poke_um = dm.poke_um
        shape_um = np.zeros(dm.settings.shape) if poke_um is None else poke_um
        self._telemetry.publish("dm", {"poked": dm.poked}, shape_um)

    def _about(self, config: Config) -> dict[str, object]:
        limits = {
            "max_request_bytes": wire.MAX_REQUEST_BYTES,
            "max_nesting": wire.MAX_NESTING,
            "max_queued_runs": config.service.max_queued_runs,
            "max_pending_replies": later.MAX_PENDING_REPLIES,
            "max_pending_replies_each": later.MAX_PENDING_FOR_EACH,
            "max_unread_reply_bytes": MAX_UNREAD_BYTES,
            "remembered_requests": REMEMBERED_REQUESTS,
        }
        about = {"version": version("gpialignd"), "simulated_devices": self._simulated}
        files = [str(path) for path in self._config_files]
        return {**about, **self._endpoints, "config_files": files, "limits": limits}


def _start_telemetry(endpoint: str, keys: Keys | None, closing: ExitStack) -> tuple[Telemetry, str]:
    context: zmq.Context[Socket] = zmq.Context()
    context.linger = LINGER_MS
    closing.callback(context.term)
    gate = Gate(context, keys)
    closing.callback(gate.close)
    telemetry = Telemetry(publisher := context.socket(zmq.PUB))
    closing.callback(telemetry.close)
    return telemetry, gate.bind(publisher, endpoint)


def _open_archive(config: Config, state_dir: Path, simulated: list[str]) -> Archive:
    return Archive(
        state_dir,
        as_dump(config),
        simulated=any(config.devices[name].kind in ("axis", "dm") for name in simulated),
        max_frames_mb=config.archive.max_frames_mb,
        max_runs=config.archive.max_runs,
    )


def _bench(instrument: Instrument, config: Config, archive: Archive) -> Bench:
    file = archive.bench_file
    memory = Memory(
        instrument,
        archive.configurations,
        file.record.knowledge,
        store=lambda knowledge: file.update(knowledge=knowledge),
    )
    weather = Weather(instrument, config.alignment)
    return Bench(instrument, config.alignment, memory, weather, archive.responses)
