"""A commissioning's findings as commented YAML, which extends the daemon's configuration."""

import json
import os
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from gpialignd.cli.output import printable
from gpialignd.errors import BadInput
from gpialignd.files import check_writable, followed

Json = Mapping[str, Any]

_SIMULATED_GPI = Path(__file__).parents[1] / "config" / "simulated-gpi.yaml"
_STREAMS = (("/", "dev", "stdin"), ("/", "dev", "fd"), ("/", "proc", "self"))
_WIDTH = 100


def check_target(path: Path, extended: Sequence[Path]) -> None:
    check_writable(path)
    if not extended or extended[0].parts[:3] in _STREAMS:
        raise BadInput("the daemon's configuration is not a file, so nothing can extend it")
    if followed(path) in map(followed, extended):
        raise BadInput(f"{path} is the daemon's own configuration; write to another file")


def findings_file(run: Json, path: Path, extended: Path) -> str:
    base = str(extended)
    if followed(extended) == followed(_SIMULATED_GPI):
        base = _SIMULATED_GPI.stem
    elif path.is_file() or not path.exists():  # The two files can then be moved together.
        base = os.path.relpath(followed(extended.parent) / extended.name, followed(path.parent))
        base = base if "." in base else f"./{base}"
    simulated = "SIMULATED bench" if run["simulated"] else "bench"
    lines = [
        *_comment(f"What run {run['run_id']} found on the {simulated}, in mode {run['mode']}.", ""),
        *_comment("A daemon that is started with this file takes these values as typed.", ""),
        "version: 1",
        f"extends: {_scalar(base)}",
        "",
    ]
    findings = [it for it in run["finding_details"] if it["key"][0] in ("devices", "alignment")]
    return "\n".join([*lines, *_section(findings, 0), ""])


def _section(findings: Sequence[Json], depth: int) -> Iterator[str]:
    indent = "  " * depth
    for name in dict.fromkeys(each["key"][depth] for each in _devices_first(findings)):
        inside = [each for each in findings if each["key"][depth] == name]
        first, is_active = inside[0], any(map(_is_active, inside))
        start = f"{indent}{'' if is_active else '# '}{_scalar(name)}:"
        if len(first["key"]) > depth + 1:
            yield start
            yield from _section(inside, depth + 1)
            continue
        wins = " The value that is typed wins." * (first["is_typed"] and first["value"] is not None)
        yield from _comment(first["note"] + wins, indent)
        if first["value"] is not None:
            sigma = " ".join(printable(f"{first['sigma']:g} {first['unit']}").split())
            yield f"{start} {json.dumps(first['value'])}   # ± {sigma}"


def _devices_first(findings: Sequence[Json]) -> list[Json]:
    return sorted(findings, key=lambda each: each["key"][0] != "devices")


def _is_active(finding: Json) -> bool:
    """A typed exposure would no longer follow the light."""
    return finding["value"] is not None and not (
        finding["is_typed"] or finding["key"][-1] == "exposure_s"
    )


def _comment(text: str, indent: str) -> list[str]:
    lead = f"{indent}# "
    return textwrap.wrap(printable(text), _WIDTH, initial_indent=lead, subsequent_indent=lead)


def _scalar(text: str) -> str:
    plain = text.replace("-", "").replace("_", "").replace(".", "").isalnum() and text[0].isalpha()
    if plain and text.lower() != "null":
        return text
    return yaml.safe_dump(text, default_style='"', width=float("inf")).strip()
