"""Measuring many files in one command. One that fails gets a row that says why."""

import argparse
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gpialignd.cli.measure_files import measure_file
from gpialignd.cli.measure_inputs import InputReader
from gpialignd.cli.output import as_csv, show, table, write_csv
from gpialignd.errors import BadInput, NotFound

Row = dict[str, Any]

_FILES_FOR_A_WORKER, _MOST_WORKERS = 16, 8
_REUSED_BYTES = 30 * 2**20
"""Once glibc has freed a block this large, it reuses smaller ones, which saves a fifth of a fit."""
_batch: tuple[argparse.Namespace, InputReader]
"""Workers inherit it, so that the dark and the design are neither read again nor sent."""


def measure_batch(args: argparse.Namespace) -> int:
    """The exit status is that of the worst file."""
    global _batch
    _batch = args, (reader := InputReader(args))
    _ = reader.given  # A bad dark is one error, and not one for each frame.
    quiet = not sys.stderr.isatty()
    rows = list(tqdm(_rows(args.frames), total=len(args.frames), unit="file", disable=quiet))
    codes = [row["error"]["code"] for row in rows if "error" in row]
    heading, lines = _flattened(rows)
    summary = f"measured {len(rows) - len(codes)} of {len(rows)} files"
    if args.csv == "-" and not args.json:
        print(as_csv(heading, lines), end="")
    elif args.csv not in (None, "-"):
        write_csv(Path(args.csv), heading, lines)
        show(args, {"results": rows}, f"{summary}, and wrote {args.csv}")
    else:
        listing = table(("file", "x", "y", "sigma_px", ""), map(_brief, rows))
        show(args, {"results": rows}, f"{listing}\n\n{summary}")
    return 2 if BadInput.code in codes else 1 if codes else 0


def _rows(paths: list[Path]) -> Iterator[Row]:
    workers = min(len(os.sched_getaffinity(0)), len(paths) // _FILES_FOR_A_WORKER, _MOST_WORKERS)
    bytes(_REUSED_BYTES)
    with threadpool_limits(1):
        yield _row(paths[0])  # Here, so that the workers inherit the modules that it loads.
        if workers < 2:
            yield from map(_row, paths[1:])
            return
        no_ctrl_c = signal.SIGINT, signal.SIG_IGN
        with multiprocessing.get_context("fork").Pool(workers, signal.signal, no_ctrl_c) as pool:
            yield from pool.imap(_row, paths[1:], chunksize=4)


def _row(path: Path) -> Row:
    args, reader = _batch
    try:
        return {"file": str(path)} | measure_file(args, path, reader).as_dict()
    except (BadInput, NotFound) as error:
        return {"file": str(path), "error": error.as_dict()}


def _brief(row: Row) -> list[object]:
    if "error" in row:
        return [row["file"], None, None, None, row["error"]["message"]]
    return [row["file"], *(f"{at:.3f}" for at in row["center"]), f"{row['sigma_px']:.2g}", ""]


def _flattened(rows: list[Row]) -> tuple[list[str], list[list[object]]]:
    """Lists of spots, spiders and slices are left to the JSON."""

    def cells(row: Row) -> Row:
        found = dict(zip("xy", row.get("center", ()), strict=False))
        found |= dict(zip(("semi_major", "semi_minor"), row.get("semi_axes", ()), strict=False))
        found |= {key: it for key, it in row.items() if not isinstance(it, list | tuple | dict)}
        return found | {"error": row.get("error", {}).get("message")}

    flat = [cells(row) for row in rows]
    others = (key for each in flat for key in each if key != "error")
    heading = [*dict.fromkeys(("file", "x", "y", "sigma_px", *others)), "error"]
    return heading, [list(map(each.get, heading)) for each in flat]
