"""Typed values that the bench does not bear out."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic_core import to_jsonable_python

from gpialignd.alignment.recipes.typed_sizes import MOST_TURN_DEG
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.alignment.validity.findings import Finding
from gpialignd.commissioning.overlay import typed_value
from gpialignd.config.schema import Config


def contradictions(typed: Config, findings: Iterable[Finding]) -> Iterator[str]:
    for finding in findings:
        given = typed_value(typed, finding.key) if finding.is_a_setting else None
        if given is not None and not is_borne_out(given, finding):
            sigma = f" ± {finding.sigma:g}" if finding.sigma and finding.agrees else ""
            yield (
                f"{'.'.join(finding.key)} is typed as {json.dumps(to_jsonable_python(given))}, "
                f"but commissioning found {json.dumps(finding.value)}{sigma}"
            )


def is_borne_out(given: Any, finding: Finding) -> bool:
    found: Any = finding.value
    if finding.key[-1] == "bad_actuators":  # Those that are typed are never poked.
        return set(map(tuple, found)) <= set(given)
    if isinstance(given, WfsGeometry):  # Its centre is a choice, and the pattern has a half turn.
        turn_deg = math.remainder(given.rotation_deg - found["rotation_deg"], 180)
        return given.mirrored == found["mirrored"] and abs(turn_deg) <= MOST_TURN_DEG
    if finding.agrees is None:
        return True
    least, most = finding.agrees
    return bool(least <= (math.dist(given, found) if isinstance(found, list) else given) <= most)
