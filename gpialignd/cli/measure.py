"""``gpialign measure``: run one finder on a FITS file, with no daemon and no configuration."""

import argparse
import math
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
_POKED_KINDS = ("pokes", "cross")
_KINDS_OF_OPTION = {
    "flat": _POKED_KINDS,
    "radius": ("satspots",),
    "write": ("satspots",),
    "design": ("mask",),
    "unmasked": ("mask",),
}
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "measure",
        help="measure a FITS frame; needs no daemon",
        description="Measure a FITS frame. Positions are x, y in pixels, counted from 0.",
        epilog="kinds:\n" + "\n".join(f"  {kind:10}{what}" for kind, what in _KINDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("kind", choices=_KINDS, metavar="KIND", help="what to find; see below")
    add("frame", type=Path, metavar="FRAME", help="a FITS file; a stack is averaged")
    add("--flat", type=Path, metavar="FITS", help="pokes, cross: the frame without the pokes")
    add("--design", type=Path, metavar="FITS", help="mask: an image of its transmission")
    add("--unmasked", type=Path, metavar="FITS", help="mask: the same view with the mask out")
    add("--dark", type=Path, metavar="FITS", help="a dark frame to subtract")
    add("--plot", type=Path, metavar="OUT.png", help="draw the fit over the frame")
    add("--radius", type=float, metavar="PX", help="satspots: star to spot, in the middle slice")
    add("--write", type=Path, metavar="OUT.fits", help="satspots: a copy with GPI's spot keywords")
    parser.set_defaults(handler=_measure)


def _measure(args: argparse.Namespace) -> int:
    _check_options(args)
    _check_outputs(args)
    # Imported late: numpy and astropy would slow the start of every other command.
    from gpialignd.cli.measure_files import measure_files
    from gpialignd.cli.measure_text import describe

    result = measure_files(args).as_dict()
    show(args, result, describe(result))
    return 0


def _check_options(args: argparse.Namespace) -> None:
    for option, kinds in _KINDS_OF_OPTION.items():
        if getattr(args, option) is not None and args.kind not in kinds:
            raise BadInput(f"--{option} is for {' and '.join(kinds)}, not for {args.kind}")
    if args.kind in _POKED_KINDS and args.flat is None:
        raise BadInput(f"{args.kind} needs --flat: the same view with nothing poked")
    if args.kind == "mask" and args.design is None:
        raise BadInput("mask needs --design: an image of the mask's intensity transmission")
    if args.radius is not None and not 0 < args.radius < math.inf:
        raise BadInput(f"--radius must be a positive number of pixels, not {args.radius:g}")
    if args.plot is not None and args.plot.suffix.lower() not in _PICTURE_SUFFIXES:
        raise BadInput(f"--plot {args.plot} must end in one of {', '.join(_PICTURE_SUFFIXES)}")


def _check_outputs(args: argparse.Namespace) -> None:
    inputs = (args.frame, args.flat, args.dark, args.design, args.unmasked)
    taken = [path for path in inputs if path is not None]
    for option, path in (("--plot", args.plot), ("--write", args.write)):
        if path is None:
            continue
        check_writable(path)
        if followed(path) in map(followed, taken):
            raise BadInput(f"{option} {path} would overwrite a file that this command uses")
        taken.append(path)
