"""Putting things back: every step is tried, and any that fails makes a fault."""

from collections.abc import Callable, Iterable

from gpialignd.errors import DeviceFault, GpialignError


def clean_up(what: str, steps: Iterable[Callable[[], None]], cause: BaseException | None) -> None:
    """``cause`` is the failure that led here, if any. It stays at the head of the message."""
    failures = []
    for step in steps:
        try:
            step()
        except GpialignError as failure:
            failures.append(str(failure))
    if failures:
        trouble = f"{what} could not be put back: {'; '.join(failures)}"
        if cause is None:
            raise DeviceFault(trouble)
        code = cause.code if isinstance(cause, DeviceFault) else None
        raise DeviceFault(f"{cause}. Then {trouble}", code=code) from cause
