"""A wheel's readback, which can lie between its slots."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

SLOT_TOLERANCE = 0.05


def is_at_slot(readback: float, slot: int) -> bool:
    return abs(readback - slot) <= SLOT_TOLERANCE


def slot_at(readback: float, slots: Mapping[int, T]) -> T | None:
    return next((name for slot, name in slots.items() if is_at_slot(readback, slot)), None)
