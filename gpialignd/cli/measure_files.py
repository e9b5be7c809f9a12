"""The work of ``gpialign measure``: files in, a measurement and its output files out."""

import argparse
import gzip
import io
from contextlib import suppress
from importlib import import_module

from gpialignd.errors import BadInput, NotFound, WrongMask
from gpialignd.files import write_whole
from gpialignd.fits.gpi import expected_radius_px, with_spot_keywords
from gpialignd.fits.reading import FitsImage, read_fits
from gpialignd.vision.cleaning import Image, as_image, matching
from gpialignd.vision.measurement import Measurement


def measure_files(args: argparse.Namespace) -> Measurement:
    """Measure ``args.frame``, and write the picture and the copy that were asked for."""
    image = read_fits(args.frame)
    dark = read_fits(args.dark) if args.dark else None
    found: Measurement
    if args.kind == "satspots":
        data = _less_dark(image, dark)
        found = _find_satspots(data, image, args.radius)
        shown = data[len(data) // 2] if data.ndim == 3 else data
    elif args.kind == "mask":
        frame, dark_frame = image.mean_frame(), dark.mean_frame() if dark else None
        found, shown = _find_mask(args, frame, dark_frame), as_image(frame, dark_frame)
    else:
        frames = [image.mean_frame()] + ([read_fits(args.flat).mean_frame()] if args.flat else [])
        dark_frame = dark.mean_frame() if dark else None
        finder = getattr(import_module(f"gpialignd.vision.{args.kind}"), f"find_{args.kind}")
        found = finder(*frames, dark_frame)
        shown = as_image(frames[0], frames[1] if args.flat else dark_frame)
    if args.plot:
        write_whole(args.plot, _picture(args, shown, found))
    if args.write:
        copy = with_spot_keywords(args.frame, image, found)
        write_whole(args.write, gzip.compress(copy) if args.write.suffix == ".gz" else copy)
    return found


def _find_mask(args: argparse.Namespace, frame: Image, dark: Image | None) -> Measurement:
    from gpialignd.vision.mask import find_mask

    unmasked = read_fits(args.unmasked).mean_frame() if args.unmasked else None
    try:
        return find_mask(frame, read_fits(args.design).data, unmasked, dark)
    except WrongMask as error:
        raise WrongMask(f"{args.design}: {error}") from error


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


def _picture(args: argparse.Namespace, shown: Image, found: Measurement) -> bytes:
    from matplotlib.figure import Figure

    from gpialignd.plots.overlay import draw_fit

    figure = Figure(figsize=(7, 6), dpi=130, layout="constrained")
    axes = figure.subplots()
    draw_fit(axes, shown, found.overlay())
    x, y = found.center
    name = ascii(args.frame.name)[1:-1]  # The font has no glyph for much of Unicode.
    title = f"{name}\n{args.kind} at ({x:.3f}, {y:.3f}) ± {found.sigma_px:.2g} px"
    axes.set_title(title, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format=args.plot.suffix[1:].lower(), bbox_inches="tight")
    return picture.getvalue()
