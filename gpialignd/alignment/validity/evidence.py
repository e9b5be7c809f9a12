"""What a stored number rests on, and the bench as it is now, to compare that with."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pydantic import Field

from gpialignd.alignment.results import Conditions
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.devices.axis_history import AxisHistory
from gpialignd.protocol.clock import Moment
from gpialignd.records import Failure, Record, SparseRecord

FrameSize = tuple[int, int]


class Evidence(SparseRecord):
    """A result, response, set point or drift model holds only while all of this does."""

    absent_when_none = ("design",)

    configuration: str | None
    """Its digest, or None if the archive cannot say which was in force."""
    frame_sizes: dict[str, FrameSize] = Field(default_factory=dict)
    mishaps: dict[str, int] = Field(default_factory=dict)
    """For each axis, its count of jumps, failed moves and slips."""
    response_changes: dict[str, int] = Field(default_factory=dict)
    """For each axis. A drift model has these in place of the mishaps."""
    masks: dict[str, str | None] = Field(default_factory=dict)
    """Where each selector that matters must be."""
    viewers: dict[str, str] = Field(default_factory=dict)
    """Where some of those may be instead: a lens or a filter that was put in only to measure."""
    design: str | None = None
    """The digest of the mask's design."""


class Observation(Record):
    """One reading of an alignment."""

    run_id: str
    sequence: str
    mode: str
    offset: tuple[float, ...]
    sigma: float
    rotation_deg: float | None = None
    rotation_sigma_deg: float | None = None
    axes: dict[str, float]
    conditions: Conditions
    time: Moment
    knocks: int
    """How many knocks the bench was known to have had."""
    moves: int = 0
    """How many its corrector's axes had been sent."""
    loose: tuple[str, ...] = ()
    """Those of them whose backlash had not been taken up."""
    seats: dict[str, int] = Field(default_factory=dict)
    """For each wheel, its count of moves."""
    evidence: Evidence

    @property
    def residual(self) -> float:
        return math.hypot(*self.offset)


class FailedRun(Record):
    run_id: str
    time: str
    error: Failure


class Latest(Record):
    """The last that was learned of one alignment."""

    observation: Observation | None = None
    failure: FailedRun | None = None


class Knocks(Record):
    """Jumps that nothing explains. Whatever moved one alignment may have moved them all."""

    count: int = 0
    last: str | None = None


class SetPoint(Record):
    """Where a corrector stood after a successful alignment."""

    run_id: str
    time: str
    sequence: str
    mode: str
    corrector: str
    axes: dict[str, float]
    temperature_c: float | None
    zenith_angle_deg: float | None
    withdrawn: bool = False
    evidence: Evidence


@dataclass(frozen=True)
class AxisNow:
    position: float | None
    slack: float
    history: AxisHistory
    has_encoder: bool = True
    approach: float = 0.0


@dataclass(frozen=True)
class BenchNow:
    """All that the daemon knows of the bench at one moment."""

    settings: AlignmentSettings
    configurations: Configurations
    time: Moment
    mode: str
    axes: Mapping[str, AxisNow]
    selectors: Mapping[str, str | None]
    frame_sizes: Mapping[str, FrameSize | None]
    conditions: Conditions
    knocks: Knocks
    seats: Mapping[str, int] = field(default_factory=dict)
    is_watched: bool = True
    """False during a fault, when the mechanisms are not read."""
    designs: Mapping[str, str] = field(default_factory=dict)
    """Their digests, by measurement."""

    def without_encoder(self, axes: Iterable[str]) -> str | None:
        """The first of the axes whose readback does not say where its optic is."""
        return next((axis for axis in axes if not self.axes[axis].has_encoder), None)
