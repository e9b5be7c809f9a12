"""A site's Micro-Manager configuration, with the lines that would set something held back."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gpialignd.errors import BadInput, DeviceFault
from gpialignd.files import read_whole

_MAX_BYTES = 1 << 22
_STILL_ADAPTERS = {"DemoCamera", "NotificationTester", "SerialManager", "Utilities"}
"""Micro-Manager's own, which have no motor to home."""


class Preset(NamedTuple):
    device: str
    name: str
    value: str


@dataclass(frozen=True)
class ConfigFile:
    text: str
    """What is left for the core to load."""
    presets: list[Preset]
    """What it would have set once the devices were initialised, a wheel's position included."""
    unknown_adapters: list[str]
    """Those whose devices may home as they are initialised."""


def read_config_file(path: Path) -> ConfigFile:
    kept, presets, adapters, is_initialised = [], [], set(), False
    for line in map(str.strip, _read_text(path).splitlines()):
        match [field for field in line.split(",") if field]:  # As the core splits it.
            case ["Device", _, adapter, *_]:
                adapters.add(adapter)
            case ["Property", "Core", "Initialize", value]:
                is_initialised = value == "1"
            case ["ConfigGroup", "System", "Startup", device, name, *value]:
                presets.append(Preset(device, name, "".join(value)))
                line = ""  # Not dropped, so that the core's errors give the true line numbers.
            case ["ConfigGroup", "System", "Shutdown", *_]:
                line = ""  # The core would apply it, and move things, if unloading failed.
            case ["Property", device, name, *value] if is_initialised and device != "Core":
                presets.append(Preset(device, name, "".join(value)))
                line = ""
        kept.append(line)
    if not adapters:
        raise DeviceFault(f"{path} is no Micro-Manager configuration: it loads no device")
    return ConfigFile("\n".join(kept) + "\n", presets, sorted(adapters - _STILL_ADAPTERS))


def _read_text(path: Path) -> str:
    try:
        content = read_whole(path, _MAX_BYTES)
    except BadInput as error:
        raise DeviceFault(f"cannot read {error}") from error
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")
