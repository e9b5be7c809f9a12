"""A table of numbers, from FITS or from text as editors and spreadsheets save it."""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import BadInput

_MAX_BYTES = 10_000_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan", re.IGNORECASE | re.ASCII)
_FAILED_NUMBER = re.compile(r"[+-]?inf(inity)?|#?n/?a|#[\w/]+[!?]", re.IGNORECASE)
_COMMENT = re.compile(rf"(^|\s)(?!{_FAILED_NUMBER.pattern})#.*", re.IGNORECASE)


def read_table(path: Path) -> NDArray[np.float64]:
    """Rows and columns, with NaN for an empty cell. Titles and empty margins are left out."""
    try:
        if path.exists() and (not path.is_file() or path.stat().st_size > _MAX_BYTES):
            raise BadInput(f"{path}: not a regular file of at most {_MAX_BYTES:,} bytes")
        content = path.read_bytes()
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from error
    if content.startswith((b"SIMPLE  =", b"\x1f\x8b")):
        from gpialignd.fits.reading import read_fits  # astropy is slow to load

        if (image := read_fits(path).data).ndim != 2:
            raise BadInput(f"{path}: expected one image, not a cube")
        return image
    try:
        return _parse(_decode(content))
    except (ValueError, csv.Error) as error:
        raise BadInput(f"{path}: {error}") from error


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("not text: save it as CSV in UTF-8, or as a FITS image")
    # Only titles and comments can hold anything but ASCII, so their code page does not matter.
    return content.decode("utf-8-sig", "replace")


def _parse(text: str) -> NDArray[np.float64]:
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = [_COMMENT.sub("", line) for line in text.rstrip("\x1a").splitlines()]
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|," if mark in last), None)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        cells = _cells(line, delimiter)
        words = [cell for cell in cells if cell and not _NUMBER.fullmatch(cell)]
        if not any(cells) or (not rows and _is_title(cells, words)):
            continue
        if words:
            raise ValueError(f"line {number}: '{words[0][:40]}' is not a number")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(f"line {number} has {len(cells)} cells, not {len(rows[0])} as above")
        rows.append([float(cell) if cell else math.nan for cell in cells])
    if not (filled := np.flatnonzero(~np.isnan(rows or [[]]).all(axis=0))).size:
        raise ValueError("it holds no table of numbers")
    return np.array(rows)[:, filled[0] : filled[-1] + 1]


def _is_title(cells: list[str], words: list[str]) -> bool:
    """Mostly words. A first row with one spoilt cell must not be dropped in silence."""
    is_wordy = 2 * len(words) > sum(map(bool, cells))
    return is_wordy and not any(map(_FAILED_NUMBER.fullmatch, words))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().replace(",", ".") for cell in cells]
