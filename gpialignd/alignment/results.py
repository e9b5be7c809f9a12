"""What a run reports: each step that it takes, and how each alignment came out."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, TypeAdapter

from gpialignd.records import Failure, Record, SparseRecord

Readbacks = dict[str, float | None]

ROTATION_KEYS = ("rotation_deg", "rotation_sigma_deg", "rotation_tolerance_deg")


class Conditions(Record):
    """Each is None if it has no gauge, or none that can be believed now."""

    temperature_c: float | None = None
    zenith_angle_deg: float | None = None


class _Step(SparseRecord):
    step: int = 0
    time: str = ""
    """The listener fills in this and the number."""


class MoveStep(_Step):
    absent_when_none = ("sequence", "corrector")
    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    kind: Literal["move"] = "move"
    sequence: str | None = None
    corrector: str | None = None
    purpose: str
    start: Readbacks = Field(alias="from")
    to: Readbacks


class FrameStep(_Step):
    """A step that has frames."""

    sensor: str
    frames_averaged: int
    frames_stored: bool = False
    exposure_s: float | None = None
    overlays: dict[str, list[dict[str, Any]]] | None = None


class ExposeStep(FrameStep):
    absent_when_none = ("purpose", "overlays", "exposure_s", "setup", "peak", "saturated_share")

    kind: Literal["expose"] = "expose"
    purpose: str | None = None
    """What the picture shows, if commissioning or a contrast made it."""
    setup: dict[str, str] | None = None
    """What such a picture was taken through."""
    peak: float | None = None
    saturated_share: float | None = None


class MeasureStep(FrameStep):
    """It has either a reading or an error."""

    absent_when_none = (
        *("sets", "exposure_s", "flood_exposure_s"),
        *("offset", "residual", "sigma", "details", "overlays", "error", *ROTATION_KEYS),
    )

    kind: Literal["measure"] = "measure"
    sequence: str
    measurement: str
    purpose: str
    sets: int | None = None
    """How many independent sets make up ``frames_averaged``."""
    flood_exposure_s: float | None = None
    """Only if the flood's was found apart from the other shots'."""
    unit: str
    offset: tuple[float, ...] | None = None
    residual: float | None = None
    sigma: float | None = None
    rotation_deg: float | None = None
    rotation_sigma_deg: float | None = None
    details: dict[str, float | None] | None = None
    error: Failure | None = None


Step = MoveStep | ExposeStep | MeasureStep
STEP = TypeAdapter[Step](Annotated[Step, Field(discriminator="kind")])


class AlignmentResult(SparseRecord):
    """How one sequence of a run came out."""

    absent_when_none = ("offset", "details", "error", *ROTATION_KEYS)

    name: str
    mode: str
    unit: str
    tolerance: float
    rotation_tolerance_deg: float | None = None
    corrector: str
    axes: Readbacks
    state: Literal["succeeded", "failed", "aborted"]
    within_tolerance: bool = False
    corrections: int
    initial: float | None
    residual: float | None = None
    sigma: float | None = None
    offset: tuple[float, ...] | None = None
    rotation_deg: float | None = None
    rotation_sigma_deg: float | None = None
    details: dict[str, float | None] | None = None
    temperature_c: float | None = None
    zenith_angle_deg: float | None = None
    error: Failure | None = None
