"""``gpialign measure``: run one finder on image files, with no daemon and no configuration."""

import argparse
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpialignd.cli.output import show
from gpialignd.errors import BadInput
from gpialignd.files import check_writable, followed

_KINDS = {
    "apodizer": "the apodizer's ring",
    "pupil": "the outer edge of a pupil",
    "lyot": "a Lyot stop and its spiders",
    "mask": "any pupil mask, with its rotation (needs --design)",
    "pokes": "four poked actuators (needs --flat)",
    "cross": "poked rows and columns (needs --flat)",
    "satspots": "the star, from its four satellite spots, in a slice or a cube",
}
_KINDS_OF_OPTION = {
    "flat": ("pokes", "cross"),
    "radius": ("satspots",),
    "write": ("satspots",),
    "design": ("mask",),
    "unmasked": ("mask",),
}
_IMAGE_SUFFIXES = (".fits", ".fit", ".fts", ".gz", ".bz2", ".fz", ".tif", ".tiff", ".png", ".npy")
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "measure",
        help="measure frames in FITS, TIFF, PNG or .npy files; needs no daemon",
        description="Measure frames. Positions are x, y in pixels, counted from 0.",
        epilog="kinds:\n" + "\n".join(f"  {kind:10}{what}" for kind, what in _KINDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("kind", choices=_KINDS, metavar="KIND", help="what to find; see below")
    add("frames", nargs="+", type=Path, metavar="FRAME", help="an image file; a stack is averaged")
    add("--ext", metavar="EXT", help="the FITS extension, by name or number; or write FILE[EXT]")
    add("--plane", type=planes, default=(), metavar="N[,M]", help="one plane of a stack, from 0")
    add("--flat", type=Path, metavar="FILE", help="pokes, cross: the frame without the pokes")
    add("--design", type=Path, metavar="FILE", help="mask: an image of its transmission")
    add("--unmasked", type=Path, metavar="FILE", help="mask: the same view with the mask out")
    add("--dark", type=Path, metavar="FILE", help="a dark frame to subtract")
    add("--csv", metavar="OUT.csv", help="a row for each frame; - prints them")
    add("--plot", type=Path, metavar="OUT.png", help="draw the fit over the frame")
    add("--radius", type=float, metavar="PX", help="satspots: star to spot, in the middle slice")
    add("--write", type=Path, metavar="OUT.fits", help="satspots: a copy with GPI's spot keywords")
    parser.set_defaults(handler=_measure)


def planes(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(",")))


def _measure(args: argparse.Namespace) -> int:
    _check_options(args)
    _check_outputs(args)
    # Imported late: numpy and astropy would slow the start of every other command.
    if args.frames[1:] or args.csv:
        from gpialignd.cli.measure_batch import measure_batch

        return measure_batch(args)
    from gpialignd.cli.measure_files import measure_file
    from gpialignd.cli.measure_inputs import InputReader
    from gpialignd.cli.measure_text import describe

    result = measure_file(args, args.frames[0], InputReader(args)).as_dict()
    show(args, result, describe(result))
    return 0


def _check_options(args: argparse.Namespace) -> None:
    for option, kinds in _KINDS_OF_OPTION.items():
        if getattr(args, option) is not None and args.kind not in kinds:
            raise BadInput(f"--{option} is for {' and '.join(kinds)}, not for {args.kind}")
    if args.frames[1:] and (args.plot or args.write):
        raise BadInput("--plot and --write are for one frame at a time")
    if args.write and (args.ext or args.plane):
        raise BadInput("--write is for a file's whole image, so leave out --ext and --plane")
    if args.radius is not None and not 0 < args.radius < math.inf:
        raise BadInput(f"--radius must be a positive number of pixels, not {args.radius:g}")
    if args.plot is not None and args.plot.suffix.lower() not in _PICTURE_SUFFIXES:
        raise BadInput(f"--plot {args.plot} must end in one of {', '.join(_PICTURE_SUFFIXES)}")


def _check_outputs(args: argparse.Namespace) -> None:
    inputs = filter(None, (*args.frames, args.flat, args.dark, args.design, args.unmasked))
    taken = [name for path in inputs for name in (path, Path(str(path).rpartition("[")[0]))]
    csv = None if args.csv in (None, "-") else Path(args.csv)
    if csv and csv.suffix.lower() in _IMAGE_SUFFIXES:  # As `--csv *.fits` would give.
        raise BadInput(f"--csv {csv} looks like a frame: give the table's own name after --csv")
    if args.plot and args.plot.suffix == args.frames[0].suffix and _is_others(args.plot):
        raise BadInput(f"--plot {args.plot} looks like a frame, so it is not overwritten")
    for option, path in (("--plot", args.plot), ("--write", args.write), ("--csv", csv)):
        if path is None:
            continue
        check_writable(path)
        if followed(path) in map(followed, taken):
            raise BadInput(f"{option} {path} would overwrite a file that this command uses")
        taken.append(path)


def _is_others(picture: Path) -> bool:
    """Whether it is there, and is not a plot. `--plot *.png` would give a camera's."""
    with suppress(OSError):
        if picture.is_file():
            with picture.open("rb") as file:
                return bool(start := file.read(200)) and b"Matplotlib" not in start
    return False
