"""Reads and writes the tables of docs/performance.md. Each lies between a pair of comments."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from benchmarks.source import ROOT

if TYPE_CHECKING:
    from benchmarks.harness import Figure

PERFORMANCE = ROOT / "docs" / "performance.md"
_BLOCK = re.compile(r"^<!-- begin (\w+) ?(\w*) -->\n(.*?)^<!-- end \1 -->$", re.M | re.S)
_MISSED = "**missed**"
_LONE_COLUMN = "measured"


class Block(NamedTuple):
    """The generated part of a section."""

    text: str
    digest: str = ""
    """Of the source that it was measured on, if that is known."""

    @property
    def falls_short(self) -> bool:
        return _MISSED in self.text

    def cell(self, row: str, column: str = _LONE_COLUMN) -> str:
        """A figure and its unit, without its target."""
        for table in self.text.split("\n\n"):
            header, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
            for cells in rows:
                if cells[0] == _capitalised(row) and column in header:
                    return re.split(r" \(| \*", cells[header.index(column)])[0]
        raise KeyError(row, column)


def read(path: Path = PERFORMANCE) -> dict[str, Block]:
    found = _BLOCK.findall(path.read_text(encoding="utf-8"))
    return {name: Block(text.strip(), digest) for name, digest, text in found}


def write(name: str, block: Block, path: Path = PERFORMANCE) -> None:
    """Replaces one block. A run that is stopped leaves the old page or the new one, whole."""
    old = path.read_text(encoding="utf-8")
    start, end = {each[1]: each.span() for each in _BLOCK.finditer(old)}[name]
    label = f"{name} {block.digest}".strip()
    new = f"{old[:start]}<!-- begin {label} -->\n\n{block.text}\n\n<!-- end {name} -->{old[end:]}"
    part = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        part.write_text(new, encoding="utf-8")
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def tabulate(figures: Sequence["Figure"]) -> str:
    """The figures that name a column make a grid, and the rest are listed under it."""
    groups = [it for it in figures if it.column], [it for it in figures if not it.column]
    return "\n\n".join(_table(group) for group in groups if group)


def _table(figures: Sequence["Figure"]) -> str:
    rows: dict[str, dict[str, Figure]] = {}
    for figure in figures:
        row, column = rows.setdefault(figure.name, {}), figure.column or _LONE_COLUMN
        if row.setdefault(column, figure) is not figure:
            raise ValueError(f"two figures for one cell: {figure.name}, {column}")
    fullest_first = sorted(rows.values(), key=len, reverse=True)
    columns = list(dict.fromkeys(column for row in fullest_first for column in row))
    # Targets have a column of their own, unless they differ along a row.
    has_targets = any(_target(it) for it in figures) and all(
        len({_target(it) for it in row.values()}) == 1 for row in rows.values()
    )
    lines = [["", *columns, *["target"] * has_targets]]
    lines.append(["---"] * len(lines[0]))
    for name, row in rows.items():
        cells = [_cell(row[it], not has_targets) if it in row else "" for it in columns]
        target = _target(next(iter(row.values())))
        lines.append([_capitalised(name), *cells, *[target] * has_targets])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(figure: "Figure", with_target: bool) -> str:
    number = _rounded(figure.value, (1, 100, figure.at_least, figure.at_most))
    target = _target(figure) if with_target else ""
    target = target and ("(target 0)" if target == "0" else f"({target})")
    return " ".join(filter(None, (number, figure.unit, target, "" if figure.holds else _MISSED)))


def _target(figure: "Figure") -> str:
    least, most = figure.at_least, figure.at_most
    if most is None:
        return "" if least is None else f"≥ {_rounded(least)}"
    if least is not None:
        return f"{_rounded(least)} to {_rounded(most)}"
    return f"≤ {_rounded(most)}" if most else "0"


def _rounded(value: float, landmarks: Sequence[float | None] = ()) -> str:
    """To three digits, or more where three would put it on a landmark: 99.97 % is not 100 %."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    places = max(0, 2 - math.floor(math.log10(abs(value))))
    while round(value, places) in landmarks and not math.isclose(round(value, places), value):
        places += 1
    text = f"{value:,.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def _capitalised(name: str) -> str:
    return name[:1].upper() + name[1:]
