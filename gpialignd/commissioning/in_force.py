"""The configuration in force: the file's, with findings wherever it is silent."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.settings import ALL
from gpialignd.alignment.validity.dependencies import (
    changed_key,
    dm_of,
    finding_keys,
)
from gpialignd.alignment.validity.findings import Commissioned, Finding
from gpialignd.alignment.validity.seating import assumptions, loose_wheels
from gpialignd.archive.archive import Archive
from gpialignd.commissioning.contradictions import contradictions
from gpialignd.commissioning.lacking import check_commissioned
from gpialignd.commissioning.overlay import with_findings
from gpialignd.config.schema import Config
from gpialignd.errors import NotCommissioned

_LATEST = "latest"
_GEOMETRY = ("pupil_center", "pupil_diameter_actuators", "pupil_diameter_px", "lod_px_per_um")
_OF_AXES = ("approach", "calibration_step")
_SAME_SIGMAS = 3 * math.sqrt(2)


class InForce:
    """Only the supervisor's thread changes it."""

    def __init__(self, typed: Config, archive: Archive) -> None:
        self.typed = typed
        self.bench: Bench | None = None
        """Whose settings follow, once it has been built from ``config``."""
        self._archive = archive
        last = archive.commissioned.get(_LATEST)
        self.findings = _still_holding(last, typed, archive) if last else ()
        self.config = self.use(self.findings)
        self._note_what_is_lacking()

    def use(self, findings: Sequence[Finding]) -> Config:
        """Evidence names the configuration that results, so nothing need be voided here."""
        self.config = config = with_findings(self.typed, findings)
        self._archive.use(as_dump(config))
        if self.bench:
            self.bench.settings = config.alignment
            for name, device in self.bench.instrument.devices.items():
                device.settings = config.devices[name]
        return config

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Unless the work keeps its findings, the old ones return."""
        try:
            self.try_out(())
            yield
        finally:
            self.use(self.findings)

    def try_out(self, findings: Sequence[Finding]) -> None:
        """Of the old findings, only those count that put an axis back as it was."""
        self.use([*(it for it in self.findings if it.key[-1] in _OF_AXES), *findings])

    def keep(self, run_id: str, findings: Sequence[Finding]) -> None:
        self.findings = tuple(each.changed(chart=None, picture=None) for each in findings)
        self.use(self.findings)
        self._note_what_is_lacking()
        digest = self._archive.configurations.current
        record = Commissioned(run_id=run_id, configuration=digest, findings=self.findings)
        self._archive.commissioned[_LATEST] = record
        self._archive.database.flush()

    def steadied(self, finding: Finding) -> Finding:
        """With the last value if it is the same within the errors, or set points would be lost."""
        last = next((each for each in self.findings if each.key == finding.key), None)
        old: Any = last and last.value
        new: Any = finding.value
        if old is None or new is None:
            return finding
        if finding.key[-1] == "wfs":
            is_same = old | {"rotation_deg": 0} == new | {"rotation_deg": 0}
            is_same &= abs(math.remainder(old["rotation_deg"] - new["rotation_deg"], 360)) < 1
        elif finding.key[-1] in _GEOMETRY:
            is_same = np.linalg.norm(np.subtract(old, new)) <= _SAME_SIGMAS * (finding.sigma or 0)
        else:
            return finding
        return finding.changed(value=old) if is_same else finding

    def _note_what_is_lacking(self) -> None:
        """Once, since the status is asked for often."""
        warnings = [
            *contradictions(self.typed, self.findings),
            *loose_wheels(self.config.alignment),
        ]
        try:
            check_commissioned(self.config, ALL)
            self.is_lacking = False
        except NotCommissioned as refusal:
            warnings.append(str(refusal))
            self.is_lacking = True
        self.warnings, self.assumed = warnings, assumptions(self.config.alignment)


def as_dump(config: Config) -> dict[str, Any]:
    """Observers can read a run's configuration, and have no need of the list of keys."""
    return config.model_dump(mode="json", exclude={"security"})


def _still_holding(last: Commissioned, typed: Config, archive: Archive) -> tuple[Finding, ...]:
    """A finding is dropped if the file has since changed anything that it rests on."""
    if (then := archive.configurations.dump(last.configuration)) is None:
        return ()
    now = as_dump(typed)
    # The pupil's diameter may itself be a finding, so those that rest on it are judged last.
    holding = [it for it in last.findings if not changed_key(then, now, finding_keys(it.key, then))]
    dm = dm_of(then)
    diameter = [("devices", dm, "pupil_diameter_actuators")]
    if changed_key(then, as_dump(with_findings(typed, holding)), diameter):
        holding = [it for it in holding if it.key[-1] not in ("pupil_diameter_px", "lod_px_per_um")]
    return tuple(holding)
