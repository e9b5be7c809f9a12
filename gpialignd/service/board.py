"""The standing of each alignment: its last result, and whether that still holds."""

import hashlib
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from gpialignd.alignment.recipes import RECIPES, sequences_of_all
from gpialignd.alignment.sequences import mask_of_another_mode, mode_in_the_beam
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.archive.shelf import Shelf
from gpialignd.devices.instrument import Instrument
from gpialignd.protocol.wire import encode, utc_now
from gpialignd.service.advice import explain

_QUANTITIES = {"temperature_c": ("temperature", " °C"), "zenith_angle_deg": ("zenith angle", "°")}


class Board:
    def __init__(self, instrument: Instrument, settings: AlignmentSettings, latest: Shelf) -> None:
        self.mode = next(iter(settings.modes))
        self.rows: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.interrupted: str | None = None
        """A warning of the last daemon's unfinished run, until somebody resets."""
        self._instrument = instrument
        self._settings = settings
        self._latest = latest
        self._odd_mask: str | None = None
        self._in_fault = False
        self._basis = {name: _basis(instrument, settings, name) for name in settings.sequences}
        # Of two sequences for one alignment, the row shows the one that `all` runs.
        preferred = sequences_of_all(settings)
        configured = [name for name in RECIPES if name in settings.sequences]
        self._sequences = {RECIPES[name].aligns: name for name in (*configured, *preferred)}

    def record(self, run_id: str, result: Mapping[str, Any]) -> None:
        # An abort puts things back, so it says nothing new unless it had found them amiss.
        if result["state"] != "aborted" or (result["residual"] or 0) > result["tolerance"]:
            stamp = {
                "run_id": run_id,
                "measured_at": utc_now(),
                "basis": self._basis[result["name"]],
            }
            self._latest.put(RECIPES[result["name"]].aligns, {**result, **stamp})
        self.refresh()

    def note_idle(self, in_fault: bool) -> None:
        """Only between runs do the masks in the beam say what the observing mode is."""
        self.mode = mode_in_the_beam(self._instrument, self._settings)
        self._odd_mask = mask_of_another_mode(self._instrument, self._settings, self.mode)
        self._in_fault = in_fault
        self.refresh()

    def refresh(self) -> None:
        self.rows = [self._row(name, sequence) for name, sequence in self._sequences.items()]
        amiss = [row for row in self.rows if row["state"] in ("failed", "misaligned")]
        warnings = [f"{row['name']}: {row['why']}" for row in amiss]
        self.warnings = [*warnings, self.interrupted] if self.interrupted else warnings

    def _row(self, name: str, sequence: str) -> dict[str, Any]:
        tolerance = self._settings.sequences[sequence].tolerance
        last = self._latest.get(name) or {}
        state, why = self._standing(last)
        return {
            "name": name,
            "sequence": sequence,
            "state": state,
            "why": why,
            "unit": RECIPES[sequence].unit,
            "tolerance": tolerance,
            **{key: last.get(key) for key in ("residual", "sigma", "measured_at", "run_id")},
        }

    def _standing(self, last: Mapping[str, Any]) -> tuple[str, str | None]:
        if not last:
            return "unknown", "never measured"
        if last["state"] == "failed":
            error = explain(last["error"])
            return "failed", f"{error['message']}. {error['advice']}"
        if change := next(self._changes_of_the_bench(last), None):
            return "stale", change
        if not last["within_tolerance"]:
            return "misaligned", "not surely inside the tolerance"
        if doubt := next(self._doubts(last), None):
            return "stale", doubt
        return "aligned", None

    def _changes_of_the_bench(self, last: Mapping[str, Any]) -> Iterator[str]:
        if last["basis"] != self._basis.get(last["name"]):
            yield "the configuration has changed since"
        if not all(self._instrument.axes[name].is_at(at) for name, at in last["axes"].items()):
            yield f"{last['corrector']} has moved since"
        if last["mode"] != self.mode:
            yield f"measured in mode {last['mode']}"
        if self._odd_mask:
            yield f"{self._odd_mask} is in the beam, which is not of mode {self.mode}"

    def _doubts(self, last: Mapping[str, Any]) -> Iterator[str]:
        """Reasons to think that it may have drifted unseen."""
        limits = self._settings.stale_after
        if self._in_fault:
            yield "nothing is watched during a fault"
        for quantity, gauge in self._settings.environment:
            (name, unit), then = _QUANTITIES[quantity], last[quantity]
            if gauge is not None:
                now = self._instrument.gauges[gauge].value
                if now is None or then is None:
                    yield f"the change of {name} since is not known"
                elif abs(now - then) > getattr(limits, quantity):
                    yield f"measured at a {name} of {then:.1f}{unit}"
        age = datetime.now(UTC) - datetime.fromisoformat(last["measured_at"])
        if age.total_seconds() > 3600 * limits.hours:
            yield f"measured more than {limits.hours:g} h ago"


def _basis(instrument: Instrument, settings: AlignmentSettings, name: str) -> str:
    """A digest of the settings that decide what counts as aligned."""
    sequence = settings.sequences[name]
    deciding = [
        instrument.dm.settings.model_dump(include={"pupil_center", "pupil_diameter_actuators"}),
        sequence.model_dump(include={"sensor", "tolerance", "pupil_diameter_px", "wfs"}),
        settings.correctors[sequence.corrector].axes,
    ]
    return hashlib.sha256(encode(deciding)).hexdigest()[:12]
