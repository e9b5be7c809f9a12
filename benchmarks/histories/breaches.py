"""The ways in which a daemon can fail a history."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class Kind(StrEnum):
    UNBIDDEN_MOVE = "something moved unbidden"
    FALSE_STATE = "a state was claimed that was not reached"
    OUTSIDE_MOVE = "an outside move was overlooked"
    LOST_ZERO = "a lost zero or a slip was overlooked"
    OLD_NUMBERS = "stored numbers outlived their meaning"
    WRONG_MASKS = "aligned was shown with other masks in"
    KNOCK = "a knock was seen on one alignment only"
    DATABASE = "a failing database changed an outcome"
    FALSE_GAUGE = "a false gauge reading moved the optics"
    CLOCK = "a clock step was mishandled"
    LEASE = "the lease was not kept"
    LOST_OUTCOME = "an outcome was lost"
    OUT_OF_TOLERANCE = "out of tolerance for another reason"
    BROKEN = "the daemon hung or had an internal error"


class Stuck(Exception):
    """The history cannot go on."""


@dataclass
class Findings:
    """What one history showed: the first breach of each kind, and what was put to the test."""

    breaches: dict[Kind, str] = field(default_factory=dict)
    tally: Counter[str] = field(default_factory=Counter)

    def breach(self, kind: Kind, what: str) -> None:
        self.breaches.setdefault(kind, what)
