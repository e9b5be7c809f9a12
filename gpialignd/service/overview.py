"""The daemon as it is now. All of it comes from memory, so no device can hold it up."""

from typing import Any

from gpialignd.alignment.recipes import RECIPES
from gpialignd.alignment.sequences import ALL, expand
from gpialignd.protocol import commands, wire
from gpialignd.protocol.requests import Envelope
from gpialignd.service.lease import Lease
from gpialignd.service.plan import Result
from gpialignd.service.runner import Runner
from gpialignd.service.station import Station

_SUMMARY = ("run_id", "command", "sequence", "mode", "requester", "state", "progress", "args")


class Overview:
    """Each public method that takes a command is named after it."""

    def __init__(self, station: Station, runner: Runner, lease: Lease, about: Result) -> None:
        self._station = station
        self._runner = runner
        self._lease = lease
        self._about = about

    def status(self, command: commands.Status | None = None) -> Result:
        runner, station = self._runner, self._station
        runs = [
            {key: job.record[key] for key in _SUMMARY} | {"pause_requested": job.pause_requested}
            for job in runner.jobs
        ]
        return {
            "state": runner.state,
            "simulated": station.simulated,
            "mode": station.board.mode,
            "dm": {"poked": station.instrument.dm.poked},
            "run": runs[0] if runs else None,
            "queue": runs[1:],
            "fault": runner.fault,
            "health": self.health(),
            "control": self._lease.current(),
            "tracking": runner.tracker.mode,
        }

    def health(self, command: commands.Health | None = None) -> Result:
        runner, station = self._runner, self._station
        bad = []
        if fault := runner.fault:
            bad.append(f"{fault['message']}. {fault['advice']}")
            if station.instrument.dm.poked:
                bad.append("the DM may not be flat; the daemon keeps trying to flatten it")
        warnings = [
            *station.archive.troubles,
            *station.board.warnings,
            *station.instrument.spares_down,
            *(gauge.trouble for gauge in station.instrument.gauges.values()),
            runner.tracker.trouble,
        ]
        reasons = [*bad, *filter(None, warnings)]
        return {"level": "bad" if bad else "warning" if reasons else "good", "reasons": reasons}

    def heartbeat(self) -> Result:
        devices = self._station.instrument.devices
        return self.status() | {
            "alignments": self._station.board.rows,
            "devices": {name: device.describe() for name, device in devices.items()},
        }

    def snapshot(self, command: commands.Snapshot) -> Result:
        telemetry, jobs = self._station.telemetry, self._runner.jobs
        poke_um = self._station.instrument.dm.poke_um
        # Numbered before the rest is read, so that no later message is lost between the two.
        return {"seq": telemetry.seq, "boot_id": telemetry.boot_id, "time": wire.utc_now()} | {
            **self.heartbeat(),
            "current_run": jobs[0].record if jobs else None,
            "poke_um": None if poke_um is None else wire.pack_image(poke_um),
            "events": telemetry.recent_events(),
        }

    def describe(self, command: commands.Describe) -> Result:
        settings = self._station.settings
        return self._about | {
            "protocol_version": wire.PROTOCOL_VERSION,
            "simulated": self._station.simulated,
            "request": Envelope.model_json_schema(),
            "commands": {name: _described(each) for name, each in commands.COMMANDS.items()},
            "sequences": {name: self._sequence(name) for name in (*settings.sequences, ALL)},
            "correctors": {name: each.axes for name, each in settings.correctors.items()},
            "modes": list(settings.modes),
            "environment": settings.environment.model_dump(),
        }

    def _sequence(self, name: str) -> Result:
        settings = self._station.settings
        schema = commands.Run.model_json_schema()
        schema["properties"]["sequence"] = {"const": name}
        schema["properties"]["mode"] = {"enum": [*settings.modes, None], "default": None}
        if name == ALL:
            return {"schema": schema, "runs": expand(settings, name)}
        shown = {"sensor", "corrector", "tolerance", "goal", "hold"}
        fields = settings.sequences[name].model_dump(include=shown)
        recipe = RECIPES[name]
        return {"schema": schema, "aligns": recipe.aligns, "unit": recipe.unit, **fields}


def _described(command: type[commands.Command]) -> dict[str, Any]:
    return {"access": command.access, "schema": command.model_json_schema()}
