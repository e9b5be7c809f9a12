"""The work of ``gpialign measure``: files in, a measurement and its output files out."""

import argparse
import gzip
import io
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from gpialignd.cli.measure_inputs import InputReader, Inputs
from gpialignd.errors import BadInput, NotFound, WrongMask
from gpialignd.files import write_whole
from gpialignd.fits.gpi import expected_radius_px, with_spot_keywords
from gpialignd.fits.reading import FitsImage
from gpialignd.vision.cleaning import Image, as_image, matching
from gpialignd.vision.measurement import Measurement


def measure_file(args: argparse.Namespace, path: Path, reader: InputReader) -> Measurement:
    """Measure one frame, and write the picture and the copy that were asked for."""
    inputs = reader.read(path)
    image, dark = inputs.frame, inputs.dark.mean_frame() if inputs.dark else None
    if image.data.ndim < 2:
        raise BadInput(f"{path}: that extension is no image of two or more dimensions")
    found: Measurement
    frames: list[Any]
    if args.kind == "satspots":
        data = _less_dark(image, inputs.dark)
        found = _find_satspots(data, image, args.radius)
        frames = [data[len(data) // 2] if data.ndim == 3 else data, None]
    elif args.kind == "mask":
        frames = [image.mean_frame(), dark]
        found = _find_mask(inputs, dark, args.design or path)
    else:
        frames = [each.mean_frame() for each in (image, inputs.flat) if each] + [dark]
        finder = getattr(import_module(f"gpialignd.vision.{args.kind}"), f"find_{args.kind}")
        found = finder(*frames)
    if args.plot:
        write_whole(args.plot, _picture(args, path, as_image(*frames[:2]), found))
    if args.write:
        copy = with_spot_keywords(path, image, found)
        write_whole(args.write, gzip.compress(copy) if args.write.suffix == ".gz" else copy)
    return found


def _find_mask(inputs: Inputs, dark: Image | None, design_name: Path) -> Measurement:
    from gpialignd.vision.mask import find_mask

    assert inputs.design is not None
    unmasked = inputs.unmasked.mean_frame() if inputs.unmasked else None
    try:
        return find_mask(inputs.frame.mean_frame(), inputs.design.data, unmasked, dark)
    except WrongMask as error:
        raise WrongMask(f"{design_name}: {error}") from error


def _less_dark(image: FitsImage, dark: FitsImage | None) -> Image:
    """A cube takes a dark cube of its own shape, or one frame for all its slices."""
    if dark is None:
        return image.data
    if dark.data.shape == image.data.shape:
        return image.data - dark.data
    frame = dark.mean_frame()
    return image.data - matching(image.mean_frame(), frame, "dark")


def _find_satspots(data: Image, image: FitsImage, radius_px: float | None) -> Measurement:
    from gpialignd.vision.satspots import find_satspots, find_satspots_in_cube

    def search(radius_px: float | None) -> Measurement:
        if data.ndim == 3:
            return find_satspots_in_cube(data, image.wavelengths_um, radius_px=radius_px)
        return find_satspots(data, radius_px=radius_px)

    if radius_px is None and (hint_px := expected_radius_px(image)):
        with suppress(NotFound, BadInput):  # A header outlives cropping and resampling.
            return search(hint_px)
    return search(radius_px)


def _picture(args: argparse.Namespace, path: Path, shown: Image, found: Measurement) -> bytes:
    from matplotlib.figure import Figure

    from gpialignd.plots.overlay import draw_fit

    figure = Figure(figsize=(7, 6), dpi=130, layout="constrained")
    axes = figure.subplots()
    draw_fit(axes, shown, found.overlay())
    x, y = found.center
    name = ascii(path.name)[1:-1]  # The font has no glyph for much of Unicode.
    title = f"{name}\n{args.kind} at ({x:.3f}, {y:.3f}) ± {found.sigma_px:.2g} px"
    axes.set_title(title, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format=args.plot.suffix[1:].lower(), bbox_inches="tight")
    return picture.getvalue()
