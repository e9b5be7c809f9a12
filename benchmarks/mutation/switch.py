"""What each check calls once it has been rewritten, so that any one of them can be deleted.

A deletion can only be noticed by a test in which that check made a difference, so each function
also notes when it did. That leaves few tests to run for most checks.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

deleted: int | None = None
mattered: set[int] = set()


def condition(number: int, value: object, without: bool) -> object:
    """``without`` is the value that the condition or operand has once it is deleted."""
    return value if bool(value) == without or is_kept(number) else without


def is_kept(number: int) -> bool:
    mattered.add(number)
    return number != deleted


@contextmanager
def raising(number: int) -> Iterator[bool]:
    """For a call that makes a difference only by raising. Yields whether to make it."""
    try:
        yield number != deleted
    except BaseException:
        mattered.add(number)
        raise


def cap(numbers: dict[int, int], choose: Callable[..., Any], *pair: Any, **key: Any) -> Any:
    """``numbers`` gives, for each check, which of the pair is left once it is deleted."""
    chosen = choose(*pair, **key)
    for number, left in numbers.items():
        if pair[left] != chosen and not is_kept(number):
            return pair[left]
    return chosen


def context(number: int, manager: AbstractContextManager[Any]) -> AbstractContextManager[Any]:
    return manager if is_kept(number) else nullcontext()


@contextmanager
def on_failure(number: int, manager: AbstractContextManager[Any]) -> Iterator[None]:
    """For a clean-up that makes a difference only if its block raises."""
    with raising(number) as kept, manager if kept else nullcontext():
        yield
