"""Results for people, or with ``--json`` for programs."""

import argparse
import csv
import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpialignd.files import write_whole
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


def as_csv(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerows(map(_inert, row) for row in (heading, *rows))
    return text.getvalue()


def write_csv(path: Path, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """With the mark that tells a spreadsheet that this is UTF-8."""
    write_whole(path, as_csv(heading, rows).encode("utf-8-sig", "backslashreplace"))


def _inert(cell: object) -> object:
    """A spreadsheet would run text that looks like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
