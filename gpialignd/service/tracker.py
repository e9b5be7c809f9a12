"""Fitting the drift models, and following them while the daemon is idle."""

from collections.abc import Mapping
from typing import Any

from gpialignd.alignment.context import read_environment
from gpialignd.alignment.drift import DriftModel, fit_drift
from gpialignd.alignment.recipe import Frames
from gpialignd.alignment.recipes import RECIPES, sequences_of_all
from gpialignd.alignment.response import stored_response
from gpialignd.alignment.sequences import mask_of_another_mode
from gpialignd.alignment.tracking import track_once, wanted_position
from gpialignd.devices.abort import Abort
from gpialignd.errors import Refused
from gpialignd.protocol.wire import utc_now
from gpialignd.service.station import Station

Record = dict[str, Any]

_MAX_ERROR_OF_TOLERANCE = 0.5
"""A model with a larger rms error would leave the tolerance too often to be trusted."""
_ANCHOR_SEARCH = 200


class Tracker:
    """Also the witness of its own moves, which go to the event log."""

    def __init__(self, station: Station) -> None:
        self.mode: str | None = None
        """The mode being tracked, or None when off."""
        self.trouble: str | None = None
        self._station = station
        self._abort = Abort()

    def fit(self, mode: str, since: str) -> tuple[list[Record], dict[str, str]]:
        """A model for each sequence that allows one, and why the others do not."""
        models, refusals = [], {}
        for sequence in sequences_of_all(self._station.settings):
            try:
                models.append(self._fit_one(mode, sequence, since))
            except Refused as refusal:
                refusals[sequence] = refusal
        if not models:
            sequence, first = next(iter(refusals.items()))
            raise Refused(f"nothing can be fitted. For {sequence}: {first}", code=first.code)
        return models, {sequence: str(refusal) for sequence, refusal in refusals.items()}

    def save(self, models: list[Record]) -> None:
        for model in models:
            self._station.archive.drift_models.put(f"{model['mode']}/{model['sequence']}", model)

    def models(self, mode: str) -> list[Record]:
        """The stored models that still fit the configuration."""
        shelf, found = self._station.archive.drift_models, []
        for sequence in sequences_of_all(self._station.settings):
            stored = shelf.get(f"{mode}/{sequence}")
            if stored and set(stored["model"]["coefficients"]) == set(self._axes(sequence)):
                found.append(stored)
        return found

    def check(self, mode: str) -> list[str]:
        """The sequences that tracking would follow, if it can start."""
        models = self.models(mode)
        if not models:
            raise Refused(f"mode {mode} has no drift models; fit them first", code="no_model")
        for stored in models:
            error = stored["model"]["cross_validated_error"]
            tolerance = self._station.settings.sequences[stored["sequence"]].tolerance
            if error > _MAX_ERROR_OF_TOLERANCE * tolerance:
                raise Refused(
                    f"the model of {stored['sequence']} errs by {error:.3g} {stored['unit']}, "
                    f"too much for a tolerance of {tolerance:g}",
                    code="poor_model",
                )
        return [stored["sequence"] for stored in models]

    def start(self, mode: str) -> None:
        self._abort = Abort()
        self.mode, self.trouble = mode, None
        self._station.telemetry.event("info", f"tracking mode {mode}")

    def stop(self, why: str) -> None:
        self._abort.request(why)
        if self.mode is not None:
            self.mode = self.trouble = None
            self._station.telemetry.event("warning", f"tracking is off: {why}")

    def follow(self) -> None:
        """One step for each model. Whatever cannot be trusted now holds still."""
        abort, mode = self._abort, self.mode
        if mode is None:
            return
        context, trouble = self._station.context(mode, abort, self), None
        try:
            self.check(mode)
            if mask := mask_of_another_mode(context.instrument, context.settings, mode):
                raise Refused(f"{mask} is in the beam, which is not of mode {mode}")
            now = read_environment(context.instrument, context.settings, abort)
            temperature_c, zenith_angle_deg = now["temperature_c"], now["zenith_angle_deg"]
            if temperature_c is None or zenith_angle_deg is None:
                raise Refused("the temperature or the zenith angle cannot be read")
            wanted = {
                stored["sequence"]: self._wanted(stored, temperature_c, zenith_angle_deg)
                for stored in self.models(mode)
            }
            for sequence, position in wanted.items():
                track_once(context, sequence, position)
        except Refused as refusal:
            trouble = f"tracking is holding still: {refusal}"
            if self.trouble is None:
                self._station.telemetry.event("warning", trouble)
        self.trouble = trouble if self.mode else None

    def progress(self, message: str) -> None:
        """Tracking moves are too brief to need any."""

    def step(self, record: Mapping[str, Any], frames: Frames | None = None) -> None:
        message = f"tracking moved {record['corrector']} for {record['sequence']}"
        self._station.telemetry.event("info", message, **record["to"])

    def alignment(self, result: Mapping[str, Any]) -> None:
        """Tracking measures nothing."""

    def checkpoint(self) -> bool:
        return False

    def _wanted(self, stored: Record, celsius: float, degrees: float) -> dict[str, float]:
        anchors = self._set_points(stored["mode"], stored["sequence"], _ANCHOR_SEARCH)
        if not anchors or not _has_environment(anchors[0]):
            raise Refused(
                f"the latest set point of {stored['sequence']} has no temperature and "
                "zenith angle; align it again"
            )
        return wanted_position(DriftModel(**stored["model"]), anchors[0], celsius, degrees)

    def _fit_one(self, mode: str, sequence: str, since: str) -> Record:
        context = self._station.context(mode, Abort(), self)
        points = [
            point
            for point in self._set_points(mode, sequence)
            if point["time"] >= since and _has_environment(point)
        ]
        response = stored_response(context, sequence)
        if response is None:
            raise Refused("it has not been calibrated or run", code="too_few_points")
        return {
            "sequence": sequence,
            "mode": mode,
            "corrector": context.settings.sequences[sequence].corrector,
            "unit": RECIPES[sequence].unit,
            "tolerance": context.settings.sequences[sequence].tolerance,
            "fitted_at": utc_now(),
            "model": fit_drift(points, self._axes(sequence), response.per_axis).model_dump(),
        }

    def _set_points(self, mode: str, sequence: str, limit: int = 1000) -> list[Record]:
        """Those of this alignment, newest first."""
        corrector = self._station.settings.sequences[sequence].corrector
        return [
            point
            for point in self._station.archive.set_points.in_force(mode, corrector, limit)
            if RECIPES[point["sequence"]].aligns == RECIPES[sequence].aligns
            and set(point["axes"]) == set(self._axes(sequence))
        ]

    def _axes(self, sequence: str) -> tuple[str, ...]:
        settings = self._station.settings
        return settings.correctors[settings.sequences[sequence].corrector].axes


def _has_environment(point: Record) -> bool:
    return None not in (point["temperature_c"], point["zenith_angle_deg"])
