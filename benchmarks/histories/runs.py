"""What the clients have asked for, and what they have been told of it."""

import math
from dataclasses import dataclass, field

from benchmarks.histories.configuration import AXES, CORRECTOR_OF, CORRECTORS
from benchmarks.histories.daemon_thread import Record
from benchmarks.histories.truth import Truth

MAKE_RUNS = (
    *("run", "calibrate", "init", "park", "reset", "flatten", "expose"),
    *("move_axis", "select", "poke", "apply_set_points", "put_back"),
)


@dataclass(eq=False)
class Run:
    """One accepted request. Its moments are the bench's serial numbers."""

    request: Record
    run_id: str
    sent: int
    found: Truth
    recorded: bool
    """The database was sound when this was accepted, and the client heard the reply."""
    clock_steps: int
    listed: dict[str, Record]
    """What the status listed as out of place when this was sent, by part."""
    set_points: dict[str, Record] = field(default_factory=dict)
    """For ``apply_set_points``, the current ones when it was sent, by corrector."""
    aborted: float = math.inf
    closed: float = math.inf
    """When the client learnt that it had ended, or its daemon died."""
    record: Record = field(default_factory=dict)
    finished_alignments: set[str] = field(default_factory=set)
    set_points_stored: set[str] = field(default_factory=set)
    """By alignment. One that fails a later check has a set point, though it has not finished."""

    @property
    def command(self) -> str:
        return str(self.request["command"])

    @property
    def args(self) -> Record:
        args: Record = self.request["args"]
        return args

    @property
    def is_open(self) -> bool:
        return self.closed == math.inf

    @property
    def aligns(self) -> bool:
        return self.command == "run" and not self.args.get("measure_only")

    @property
    def succeeded(self) -> bool:
        return self.record.get("state") == "succeeded"

    @property
    def axes(self) -> tuple[str, ...]:
        """The motors that it may move."""
        if self.command == "move_axis":
            return (self.found.edits.part(self.args["axis"]),)
        if self.command in ("apply_set_points", "put_back"):
            return CORRECTORS.get(self.args.get("corrector", ""), AXES)
        if self.aligns or self.command == "calibrate":
            return CORRECTORS.get(CORRECTOR_OF.get(self.args["sequence"], ""), AXES)
        return ()

    def covers(self, serial: int) -> bool:
        return self.sent < serial < self.closed

    def others_during(self, runs: list["Run"]) -> list["Run"]:
        """The runs whose commands cannot be told from this one's by their time alone."""
        return [
            other
            for other in runs
            if other is not self
            and other.sent < self.closed
            and self.sent < other.closed
            and other.record.get("started_at", "perhaps")
        ]


@dataclass
class Tracking:
    """One spell of tracking, which lasts until its last step must have ended."""

    mode: str
    sent: int
    ending: bool = False
    closed: float = math.inf

    def covers(self, serial: int) -> bool:
        return self.sent < serial < self.closed
