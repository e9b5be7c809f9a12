"""The commands that are answered from memory."""

from copy import deepcopy
from functools import cache
from typing import Any

from gpialignd.alignment.control.contrast import contrast_sequence
from gpialignd.alignment.control.sequences import expand
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of
from gpialignd.alignment.settings import ALL, AlignmentSettings
from gpialignd.commissioning.procedure import STAGES
from gpialignd.errors import Refused
from gpialignd.protocol import commands, wire
from gpialignd.protocol.requests import Envelope
from gpialignd.server.telemetry import Telemetry
from gpialignd.supervisor.context import DaemonContext
from gpialignd.supervisor.drift_fitting import poor_fits, stored_fits
from gpialignd.supervisor.job_queue import JobQueue
from gpialignd.supervisor.plan import Result
from gpialignd.supervisor.status import StatusReport


class Overview:
    """Each public method that takes a command is named after it."""

    def __init__(
        self,
        daemon: DaemonContext,
        report: StatusReport,
        queue: JobQueue,
        telemetry: Telemetry,
        about: dict[str, Any],
    ) -> None:
        self._daemon = daemon
        self._report = report
        self._queue = queue
        self._telemetry = telemetry
        self._description = about | _description(daemon)

    def status(self, command: commands.Status) -> Result:
        return self._report.status()

    def health(self, command: commands.Health) -> Result:
        return self._report.health()

    def heartbeat(self) -> dict[str, Any]:
        devices = self._daemon.bench.instrument.devices
        return dict(self._report.status()) | {
            "alignments": self._report.alignments(),
            "devices": {name: device.describe() for name, device in devices.items()},
        }

    def snapshot(self, command: commands.Snapshot) -> Result:
        telemetry, jobs = self._telemetry, self._queue.jobs
        poke_um = self._daemon.bench.instrument.dm.poke_um
        # Numbered before the rest is read, so that no later message is lost between the two.
        return {"seq": telemetry.seq, "boot_id": telemetry.boot_id, "time": wire.utc_now()} | {
            **self.heartbeat(),
            "current_run": jobs[0].run if jobs else None,
            "poke_um": None if poke_um is None else wire.pack_image(poke_um),
            "events": telemetry.recent_events(),
        }

    def describe(self, command: commands.Describe) -> Result:
        return self._description

    def drift_models(self, command: commands.ListDriftModels) -> Result:
        mode = self._queue.mode_of(command, self._daemon.bench)
        fits, stale = stored_fits(self._daemon, mode)
        poor = poor_fits(fits, self._daemon.bench.settings)
        return {"mode": mode, "models": fits, "stale": stale, "poor": poor}


def _description(daemon: DaemonContext) -> dict[str, Any]:
    """Made once, since making the schemas would hold up an abort."""
    settings = daemon.bench.settings
    return {
        "protocol_version": wire.PROTOCOL_VERSION,
        "simulated": daemon.simulated,
        **_schemas(),
        "sequences": {name: _sequence(settings, name) for name in (*settings.sequences, ALL)},
        "correctors": {name: each.axes for name, each in settings.correctors.items()},
        "modes": list(settings.modes),
        "mode_setups": {name: mode.setup for name, mode in settings.modes.items()},
        "commissioning_stages": STAGES,
        "has_contrast": any(_has_contrast(settings, mode) for mode in settings.modes),
        "environment": settings.environment.model_dump(),
    }


def _has_contrast(settings: AlignmentSettings, mode: str) -> bool:
    try:
        return bool(contrast_sequence(settings, mode))
    except Refused:
        return False


@cache
def _schemas() -> dict[str, Any]:
    described = {
        name: {"access": command.access, "schema": command.model_json_schema()}
        for name, command in commands.COMMANDS.items()
    }
    return {"request": Envelope.model_json_schema(), "commands": described}


def _sequence(settings: AlignmentSettings, name: str) -> dict[str, Any]:
    schema = deepcopy(_schemas()["commands"]["run"]["schema"])
    schema["properties"]["sequence"] = {"const": name}
    schema["properties"]["mode"] = {"enum": [*settings.modes, None], "default": None}
    if name == ALL:
        return {"schema": schema, "runs": expand(settings, name)}
    shown = {"sensor", "corrector", "tolerance", "goal", "hold", "exposure_s"}
    if settings.sequences[name].rotation_tolerance_deg:
        shown.add("rotation_tolerance_deg")
    return {
        "schema": schema,
        "recipe": settings.recipe_name(name),
        "aligns": alignment_of(settings, name),
        "unit": recipe_of(settings, name).unit,
        **settings.sequences[name].model_dump(include=shown),
    }
