"""The standing of each alignment: its last result, and whether that still holds."""

from collections.abc import Mapping
from typing import Any

from gpialignd.alignment.recipes import RECIPES, sequences_of_all
from gpialignd.alignment.sequences import mode_in_the_beam
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.archive.shelf import Shelf
from gpialignd.devices.instrument import Instrument
from gpialignd.protocol.wire import utc_now
from gpialignd.service.advice import explain

_QUANTITIES = {"temperature_c": ("temperature", " °C"), "zenith_angle_deg": ("zenith angle", "°")}


class Board:
    def __init__(self, instrument: Instrument, settings: AlignmentSettings, latest: Shelf) -> None:
        self.mode = next(iter(settings.modes))
        self.rows: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.interrupted: str | None = None
        """Set while the last daemon's unfinished run is still the latest word."""
        self._instrument = instrument
        self._settings = settings
        self._latest = latest
        # Of two sequences for one alignment, the row shows the one that `all` runs.
        preferred = sequences_of_all(settings)
        configured = [name for name in RECIPES if name in settings.sequences]
        self._sequences = {RECIPES[name].aligns: name for name in (*configured, *preferred)}

    def record(self, run_id: str, result: Mapping[str, Any]) -> None:
        if result["state"] != "aborted":  # An abort puts things back, and proves nothing.
            stamped = {**result, "run_id": run_id, "measured_at": utc_now()}
            self._latest.put(RECIPES[result["name"]].aligns, stamped)
            self.interrupted = None
        self.refresh()

    def refresh(self, idle: bool = False) -> None:
        """Only when idle do the masks in the beam say what the observing mode is."""
        if idle:
            self.mode = mode_in_the_beam(self._instrument, self._settings)
        self.rows = [self._row(name, sequence) for name, sequence in self._sequences.items()]
        amiss = [row for row in self.rows if row["state"] in ("failed", "misaligned")]
        warnings = [f"{row['name']}: {row['why']}" for row in amiss]
        self.warnings = [*warnings, self.interrupted] if self.interrupted else warnings

    def _row(self, name: str, sequence: str) -> dict[str, Any]:
        tolerance = self._settings.sequences[sequence].tolerance
        last = self._latest.get(name) or {}
        state, why = self._standing(last, tolerance)
        return {
            "name": name,
            "sequence": sequence,
            "state": state,
            "why": why,
            "unit": RECIPES[sequence].unit,
            "tolerance": tolerance,
            **{key: last.get(key) for key in ("residual", "sigma", "measured_at", "run_id")},
        }

    def _standing(self, last: Mapping[str, Any], tolerance: float) -> tuple[str, str | None]:
        if not last:
            return "unknown", "never measured"
        if last["state"] == "failed":
            error = explain(last["error"])
            return "failed", f"{error['message']}. {error['advice']}"
        axes = self._instrument.axes
        if not all(name in axes and axes[name].is_at(at) for name, at in last["axes"].items()):
            return "stale", f"{last['corrector']} has moved since"
        if last["mode"] != self.mode:
            return "stale", f"measured in mode {last['mode']}"
        if change := self._change_of_environment(last):
            return "stale", change
        if last["tolerance"] > tolerance:
            return "stale", "the tolerance has been tightened since"
        if not last["within_tolerance"]:
            return "misaligned", "not surely inside the tolerance"
        return "aligned", None

    def _change_of_environment(self, last: Mapping[str, Any]) -> str | None:
        for quantity, gauge in self._settings.environment:
            then, now = last[quantity], self._instrument.gauges[gauge].value if gauge else None
            if None not in (then, now) and abs(now - then) > getattr(
                self._settings.stale_after, quantity
            ):
                name, unit = _QUANTITIES[quantity]
                return f"measured at a {name} of {then:.1f}{unit}"
        return None
