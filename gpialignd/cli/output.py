"""Results for people, or with ``--json`` for programs."""

import argparse
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gpialignd.streams import encodable


def show(args: argparse.Namespace, result: Mapping[str, Any], text: str) -> None:
    print(json.dumps(result) if args.json else printable(text), flush=True)


def printable(text: str) -> str:
    """Names and messages come from other people: keep their control codes off the terminal."""
    return "".join(char if char == "\n" or char.isprintable() else "?" for char in text)


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, with a dash for None."""
    lines = [
        ["-" if cell is None else encodable(str(cell), sys.stdout) for cell in row]
        for row in (heading, *rows)
    ]
    widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )
