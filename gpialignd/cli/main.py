"""Parse the command line, and turn every outcome into an exit status."""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from gpialignd.cli import (
    commission,
    console,
    demo,
    devices,
    doctor,
    engineering,
    expose,
    history,
    keygen,
    measure,
    operating,
    report,
    set_points,
    watching,
)
from gpialignd.cli.connection import add_connection_options
from gpialignd.cli.output import printable
from gpialignd.errors import BadInput, GpialignError
from gpialignd.files import described
from gpialignd.streams import OutputLost, command
from gpialignd.usage import add_program_options, with_hint

_COMMAND_MODULES = (
    demo,
    console,
    measure,
    watching,
    operating,
    commission,
    history,
    report,
    set_points,
    devices,
    expose,
    engineering,
    doctor,
    keygen,
)
_BAD_INPUT_CODES = {"bad_input", "bad_request"}


class _Parser(argparse.ArgumentParser):
    """Gives every subcommand ``--json``, and reports bad usage like any other bad input."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Or -1e-3 is taken for an option.
        self.add_argument(
            "--json", action="store_true", default=argparse.SUPPRESS, help="print JSON"
        )

    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{with_hint(message, self)} (see {self.prog} --help)")


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpialign", description="Align a coronagraph, or measure its frames.")
    add_program_options(parser)
    add_connection_options(parser)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMAND_MODULES:
        module.add_parser(subparsers)
    return parser


@command("gpialign")
def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed or not found, 2 bad usage or input."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = _build_parser().parse_args(words, argparse.Namespace(json=False))
        status: int = args.handler(args)
    except (GpialignError, OSError) as caught:
        error = GpialignError(described(caught)) if isinstance(caught, OSError) else caught
        _tell(error, as_json="--json" in words)
        return 2 if error.code in _BAD_INPUT_CODES else 1
    return status


def _tell(error: GpialignError, *, as_json: bool) -> None:
    if as_json:
        with suppress(OutputLost):  # Standard error may still take it.
            print(json.dumps({"error": error.as_dict()}))
            return
    print(printable(f"gpialign: {error} [{error.code}]"), file=sys.stderr)
