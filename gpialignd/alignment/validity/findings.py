"""What commissioning has measured, as it is stored and sent."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import JsonValue

from gpialignd.records import Record

Key = tuple[str, ...]
"""A place in the configuration, such as ``("devices", "dm", "pupil_center")``."""


class Chart(Record):
    x_label: str
    y_label: str
    series: dict[str, list[tuple[float, float]]]
    is_joined: bool = True
    """Whether the order of each series means something."""


class Finding(Record):
    key: Key
    value: JsonValue
    """None if it could not be seen, and then the note says why."""
    sigma: float | None = None
    unit: str = ""
    note: str
    is_typed: bool = False
    """The file gave this key when it was found, and the typed value wins."""
    agrees: tuple[float, float] | None = None
    """The range of typed numbers that the bench bears out. For a point, it is of the distance."""
    picture: str | None = None
    """The purpose of the run's step whose frame shows it."""
    chart: Chart | None = None
    stages: tuple[str, ...] = ()
    """Of commissioning: those that measured it."""

    @property
    def is_a_setting(self) -> bool:
        """A response, for one, has no key in the configuration."""
        return self.value is not None and self.key[0] in ("devices", "alignment")


class Commissioned(Record):
    """The last commissioning that succeeded."""

    version: Literal[1] = 1
    run_id: str
    configuration: str
    """The digest of the one that was in force at its end, findings and all."""
    findings: tuple[Finding, ...]


def as_configuration(findings: Iterable[Finding]) -> dict[str, Any]:
    tree: dict[str, Any] = {"devices": {}, "alignment": {}}
    for finding in findings:
        if finding.is_a_setting:
            section = tree
            for name in finding.key[:-1]:
                section = section.setdefault(name, {})
            section[finding.key[-1]] = finding.value
    return tree
