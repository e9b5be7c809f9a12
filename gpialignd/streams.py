"""A command's standard streams, which may be full, closed, unread or short of characters."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, ParamSpec, TextIO, cast

from gpialignd.files import cause, described

P = ParamSpec("P")

_SPELT_OUT = {"λ": "lambda", "σ": "sigma", "±": "+/-", "°": " deg"}


class OutputLost(Exception):
    """Standard output cannot be written. It is no OSError, since argparse would hide that."""


def command(name: str) -> Callable[[Callable[P, int]], Callable[P, int]]:
    """Wraps a program's ``main``: what it cannot read or write is one line and exit status 1."""

    def wrap(main: Callable[P, int]) -> Callable[P, int]:
        @functools.wraps(main)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> int:
            _stand_in_for_closed_streams()
            with (
                redirect_stdout(cast(TextIO, _Stream(sys.stdout, essential=True))),
                redirect_stderr(cast(TextIO, _Stream(sys.stderr, essential=False))),
            ):
                try:
                    return main(*args, **kwargs)
                except KeyboardInterrupt:
                    return 130
                except OutputLost as lost:
                    # A reader that has seen enough, as `head` does, needs no message.
                    if not isinstance(lost.__cause__, BrokenPipeError):
                        print(f"{name}: {lost}", file=sys.stderr)
                except OSError as error:
                    print(f"{name}: {described(error)}", file=sys.stderr)
                return 1

        return guarded

    return wrap


def encodable(text: str, stream: TextIO) -> str:
    """The text, with whatever the stream's encoding lacks spelt out or escaped."""
    encoding = stream.encoding or "utf-8"
    for symbol, spelling in _SPELT_OUT.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _Stream:
    """Writes at once, so that a failure shows while there is still an exit status to give."""

    def __init__(self, stream: TextIO, *, essential: bool) -> None:
        self._stream = stream
        self._failure: OSError | None = None
        # A driver that prints from its own thread must not fail its device by that.
        self._thread_to_tell = threading.current_thread() if essential else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(encodable(text, self._stream))
            self._stream.flush()
        except OSError as error:
            self._failure = error
            # What is left in the buffer would fail again at exit, and change the status to 120.
            with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        if self._failure and threading.current_thread() is self._thread_to_tell:
            raise OutputLost(f"cannot write the output: {cause(self._failure)}") from self._failure
        return len(text)


def _stand_in_for_closed_streams() -> None:
    """Or the next file to be opened would take the stream's number, and a library's messages."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            # It is read-only, so that writing fails as it would have on the closed stream.
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDONLY), mode, closefd=False))
