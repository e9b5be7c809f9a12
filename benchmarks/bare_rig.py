"""A rig that starts from a bare file, and can be commissioned. The tests use it too."""

import json
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from benchmarks.rig import Rig
from gpialignd.alignment.validity.findings import Finding, as_configuration
from gpialignd.archive.archive import Archive
from gpialignd.commissioning.in_force import InForce, as_dump
from gpialignd.commissioning.procedure import commission
from gpialignd.config.document import read_document
from gpialignd.config.loading import SIMULATED_GPI, load_config

FOUND_OR_DERIVED = (
    *("pupil_center", "pupil_diameter_actuators", "bad_actuators", "approach", "calibration_step"),
    *("exposure_s", "poke_um", "goal", "max_step", "pupil_diameter_px", "wfs", "lod_px_per_um"),
    *("frames", "max_frames", "poke_radius", "poke_angle_deg"),
)


def bare(document: Any, keep: Collection[str] = ()) -> Any:
    """A configuration with only what a person must say."""
    if not isinstance(document, dict):
        return document
    gone = set(FOUND_OR_DERIVED) - set(keep)
    return {key: bare(value, keep) for key, value in document.items() if key not in gone}


def bare_gpi(*sequences: str, keep: Collection[str] = ()) -> dict[str, Any]:
    """With all of its sequences, unless some are named."""
    document: dict[str, Any] = bare(read_document(SIMULATED_GPI).data, keep)
    if sequences:
        alignment = document["alignment"]
        alignment["sequences"] = {name: alignment["sequences"][name] for name in sequences}
        alignment["all"] = sequences
        if "lyot" not in sequences:
            del alignment["measurements"]
    return document


class BareRig(Rig):
    def __init__(self, document: dict[str, Any], **sim_options: Any) -> None:
        self._folder = tempfile.TemporaryDirectory()
        path = Path(self._folder.name) / "bench.yaml"
        path.write_text(json.dumps(document))
        super().__init__(typed := load_config(path), **sim_options)
        self.archive = Archive(
            path.parent, as_dump(typed), simulated=True, max_frames_mb=1, max_runs=100
        )
        self.in_force = InForce(typed, self.archive)
        self.in_force.bench = self.bench
        self.bench.memory.configurations = self.archive.configurations
        self.mode = next(iter(typed.alignment.modes))
        self.findings: dict[str, Finding] = {}

    def commission(self) -> dict[str, Any]:
        """The findings, shaped like the configuration."""
        commission(self.context(self.mode), self.in_force, self._note)
        return as_configuration(self.findings.values())

    def _note(self, findings: Sequence[Finding]) -> None:
        self.findings = {".".join(each.key): each for each in findings}

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self.archive.database.close()
        self._folder.cleanup()
