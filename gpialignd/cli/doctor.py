"""Checking every device of a configuration, with no daemon."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpialignd.cli.connection import Subparsers
from gpialignd.cli.output import show, table
from gpialignd.config.state_dir import default_state_dir, may_be_locked

if TYPE_CHECKING:
    from gpialignd.alignment.settings import AlignmentSettings
    from gpialignd.devices.checkup import Needs

_UNIT_STATE_DIR = Path("/var/lib/gpialignd")
_NOT_SHARED = {"camera", "wfs", "dm"}
"""An exposure would spoil a run's, and a mirror's controller may not survive a second opening."""
_IN_PASSING = {"between_positions"}
"""No fault while a daemon may be moving things."""


def add_parser(subparsers: Subparsers) -> None:
    help = "connect to each device and read it, moving nothing, and say what is wrong"
    parser = subparsers.add_parser("doctor", help=help, description=help)
    parser.add_argument("--config", type=Path, metavar="FILE", help="default: the simulated GPI")
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help="if the daemon is given one")
    parser.set_defaults(handler=_doctor)


def _doctor(args: argparse.Namespace) -> int:
    from gpialignd.config.loading import load_config  # Slow to load, so not for every command.
    from gpialignd.devices.checkup import Finding, check_devices
    from gpialignd.devices.lookup import find_backend, simulated_devices

    config = load_config(args.config)
    simulated = simulated_devices(config.devices)
    given = args.state_dir or config.service.state_dir
    state_dirs = [given] if given else [default_state_dir(bool(simulated))]
    if not args.state_dir and len(simulated) < len(config.devices):
        state_dirs.append(_UNIT_STATE_DIR)
    in_use = next((str(folder) for folder in state_dirs if may_be_locked(folder)), None)
    free = {
        name: device
        for name, device in config.devices.items()
        if not (in_use and (device.kind in _NOT_SHARED or find_backend(device.driver).is_exclusive))
    }
    findings = check_devices(free, config.backends, _needs(config.alignment))
    devices: dict[str, dict[str, Any]] = {}
    for name, device in config.devices.items():
        found = findings.get(name, Finding())
        problems = [each for each in found.problems if not (in_use and each["code"] in _IN_PASSING)]
        devices[name] = {
            "kind": device.kind,
            "driver": device.driver,
            "state": "problem" if problems else "ok" if name in free else "skipped",
            "reading": found.reading,
            "problems": problems,
            "may_have_moved": found.may_have_moved,
        }
    ok = not any(device["problems"] for device in devices.values())
    result = {"ok": ok, "simulated": simulated, "daemon_state_dir": in_use, "devices": devices}
    show(args, result, _describe(result))
    return 0 if ok else 1


def _needs(alignment: "AlignmentSettings") -> "Needs":
    from gpialignd.devices.checkup import Needs

    exposures_s: dict[str, float] = {}
    searched: set[str] = set()
    for each in alignment.every_measurement().values():
        if each.exposure_s:
            exposures_s.setdefault(each.sensor, each.exposure_s)
        else:
            searched.add(each.sensor)
    return Needs(alignment.named_positions(), exposures_s, searched)


def _describe(result: dict[str, Any]) -> str:
    devices, columns = result["devices"], ("kind", "driver", "state", "reading")
    rows = [[name, *(device[column] for column in columns)] for name, device in devices.items()]
    parts = [table(("device", *columns), rows)]
    for device in devices.values():
        parts += [
            f"{each['message']} [{each['code']}]\n  {each['advice']}" for each in device["problems"]
        ]
    for why in dict.fromkeys(filter(None, (it["may_have_moved"] for it in devices.values()))):
        parts.append(f"This check cannot promise that nothing moved: {why}.")
    if result["daemon_state_dir"]:
        parts.append(
            f"A daemon holds {result['daemon_state_dir']}, or you may not look there, "
            "so the cameras, the DM and any device that takes only one program were left alone."
        )
    states = [device["state"] for device in devices.values()]
    checked = len(states) - states.count("skipped")
    simulated = f" {len(result['simulated'])} are simulated." if result["simulated"] else ""
    parts.append(f"{states.count('ok')} of {checked} devices checked are sound.{simulated}")
    return "\n\n".join(parts)
