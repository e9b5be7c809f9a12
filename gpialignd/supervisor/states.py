"""The state machine's table. docs/architecture.md draws it."""

from enum import StrEnum, auto


class Condition(StrEnum):
    """What the daemon is between jobs. During one, it shows as running or paused."""

    IDLE = auto()
    PARKED = auto()
    FAULT = auto()


class Event(StrEnum):
    FAULT = auto()
    PARK_VERIFIED = auto()
    INIT = auto()
    RESET = auto()
    """Every device is connected, none has a command outstanding, and the DM is flat."""


_NEXT = {
    (Condition.IDLE, Event.FAULT): Condition.FAULT,
    (Condition.PARKED, Event.FAULT): Condition.FAULT,
    (Condition.IDLE, Event.PARK_VERIFIED): Condition.PARKED,
    (Condition.PARKED, Event.INIT): Condition.IDLE,
    (Condition.PARKED, Event.RESET): Condition.IDLE,
    (Condition.FAULT, Event.RESET): Condition.IDLE,
}
"""Any other event changes nothing. A reset verifies the park afresh, if one was asked for."""

_ALLOWED = {
    "park": tuple(Condition),
    "reset": tuple(Condition),
    "flatten": tuple(Condition),
    "init": (Condition.IDLE, Condition.PARKED),
}
"""Every other command that moves anything is allowed only when idle."""

QUEUED = ("run", "calibrate", "commission", "contrast", "set_mode", "init", "park")
"""The others are refused while the daemon is busy: a late nudge would be a surprise."""
RESTORING = ("park", "reset", "flatten", "init", "put_back")
"""These make the instrument safer, so a disk that gives errors must not stand in their way."""


def after(condition: Condition, event: Event) -> Condition:
    return _NEXT.get((condition, event), condition)


def allows(condition: Condition, command: str) -> bool:
    return condition in _ALLOWED.get(command, (Condition.IDLE,))
