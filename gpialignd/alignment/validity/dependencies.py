"""Which settings a stored number depends on, and whether any of them has changed.

Evidence names a whole configuration, which the archive keeps. Only the settings listed here are
compared, so a new timeout, limit or exposure costs nothing.
"""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from typing import Any

from gpialignd.alignment.recipes.registry import find_recipe
from gpialignd.alignment.validity.findings import Key

Dump = Mapping[str, Any]
"""A configuration as JSON, with every default filled in."""

_ABSENT = object()
_DM_LIMITS = ("max_poke_um", "max_surface_um", "max_neighbour_um", "flat_file")


class Scope(Enum):
    RESPONSE = "how the axes move the image"
    POSITION = "that, and where the image belongs"
    EVERYTHING = "those, and the gauges"
    CONTRAST = "the first two, and what gives the star's peak"


class Configurations:
    """The one in force, and every earlier one by its digest."""

    def __init__(self, current: str, dumps: Mapping[str, Dump]) -> None:
        self.current = current
        self._dumps = dict(dumps)
        self._changes: dict[tuple[str, str, Scope, str, str, str], str | None] = {}

    def dump(self, digest: str | None) -> Dump | None:
        return self._dumps.get(digest or "")

    def use(self, digest: str, dump: Dump) -> None:
        self._dumps[digest] = dump
        self.current = digest

    def changed_key(
        self, then: str | None, scope: Scope, sequence: str, mode: str, measurement: str = ""
    ) -> str | None:
        """The first setting that differs. ``measurement`` is the sequence's own unless given."""
        if then is None or then not in self._dumps:
            return "which one was in force is not known"
        question = (then, now := self.current, scope, sequence, mode, measurement or sequence)
        if question not in self._changes:
            keys = _keys(self._dumps[now], *question[2:])
            self._changes[question] = changed_key(self._dumps[then], self._dumps[now], keys)
        return self._changes[question]

    def device_has_changed(self, then: str | None, device: str) -> bool:
        old = self.dump(then)
        return old is None or bool(changed_key(old, self._dumps[self.current], device_keys(device)))


def changed_key(then: Dump, now: Dump, keys: Iterable[Key]) -> str | None:
    """Return the first of these settings that differs between two configurations."""
    for key in keys:
        old, new = _setting(then, key), _setting(now, key)
        # A later release may add options, and their defaults change nothing.
        if not (_is_part_of(old, new, key[0] == "devices") if key[-1] == "options" else old == new):
            return ".".join(key)
    return None


def _keys(now: Dump, scope: Scope, sequence: str, mode: str, measurement: str) -> Iterator[Key]:
    """Yield the settings in a scope. Each comes before those that it leads to."""
    alignment = now["alignment"]
    own, of_mode = ("alignment", "sequences", sequence), ("alignment", "modes", mode)
    yield (*own, "corrector")
    corrector = alignment["sequences"][sequence]["corrector"]
    yield ("alignment", "correctors", corrector, "axes")
    for axis in alignment["correctors"][corrector]["axes"]:
        yield from device_keys(axis)
    section = "sequences" if measurement in alignment["sequences"] else "measurements"
    measured = ("alignment", section, measurement)
    for name in ("recipe", "options", "sensor", "pupil_diameter_px", "wfs", "lod_px_per_um"):
        yield (*measured, name)
    settings = alignment[section][measurement]
    yield from device_keys(settings["sensor"])
    yield from device_keys(dm := dm_of(now))
    yield from (("devices", dm, name) for name in ("actuators", "pupil_diameter_actuators"))
    if find_recipe(settings.get("recipe") or measurement).traits.scales_with_band:
        yield from ((*of_mode, name) for name in ("setup", "satellite_radius_lod"))
    if scope is Scope.RESPONSE:
        yield (*own, "directions")
        return
    yield from (("devices", dm, name) for name in ("pupil_center", "flat_file"))
    yield from ((*measured, "setup"), (*measured, "flood"), (*of_mode, "setup"))
    for selector in alignment["modes"][mode]["setup"] | settings["setup"] | settings["flood"]:
        yield from device_keys(selector)
    if scope is Scope.CONTRAST:
        yield (*measured, "unmasked")
        yield from () if settings["unmasked"] else [(*of_mode, "satellite_ratio")]
    if scope is Scope.EVERYTHING:
        for quantity, gauge in alignment["environment"].items():
            yield ("alignment", "environment", quantity)
            yield from device_keys(gauge) if gauge else ()


def finding_keys(key: Key, then: Dump) -> Iterator[Key]:
    """Yield the settings on which the finding for this key rests."""
    dm, alignment = dm_of(then), then["alignment"]
    devices: list[str] = []
    match key:
        case ("devices", device, _):
            devices = [device]
        case ("alignment", "correctors", corrector, _):
            yield (*key[:3], "axes")
            devices = alignment["correctors"][corrector]["axes"]
        case ("alignment", section, measurement, setting, *wheel):
            yield from ((*key[:3], name) for name in ("recipe", "sensor"))
            devices = wheel or [dm, alignment[section][measurement]["sensor"]]
            if setting == "poke_um":
                yield from (("devices", dm, name) for name in _DM_LIMITS)
    for device in devices:
        yield from device_keys(device)
        yield from (("devices", device, name) for name in ("kind", "actuators", "limits"))


def dm_of(dump: Dump) -> str:
    return str(next(name for name, device in dump["devices"].items() if device["kind"] == "dm"))


def device_keys(device: str) -> Iterator[Key]:
    return (("devices", device, name) for name in ("driver", "options", "unit", "encoder"))


def _setting(dump: Dump, key: Key) -> Any:
    """A key that is left out, or that an earlier release lacked, has its default."""
    value = _at(dump, key)
    if value is _ABSENT or value is None:
        return {"recipe": key[-2], "options": {}, "encoder": True}.get(key[-1], value)
    return value


def _at(dump: Any, key: Key) -> Any:
    for name in key:
        dump = dump.get(name, _ABSENT) if isinstance(dump, Mapping) else _ABSENT
    return dump


def _is_part_of(old: Any, new: Any, ignores_waits: bool) -> bool:
    """Whether every old option is as it was.

    How long a driver waits gives no number its meaning. That is true only of its own options, and
    not of what they hold, such as a selector's position named ``K_s``.
    """
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return all(
            _is_part_of(value, new.get(name, _ABSENT), ignores_waits=False)
            for name, value in old.items()
            if not (ignores_waits and name.endswith("_s"))
        )
    return bool(old == new)
