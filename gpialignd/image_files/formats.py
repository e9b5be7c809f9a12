"""TIFF, PNG and ``.npy``. Each file's size is checked from its header, before any pixel is read."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import BadInput
from gpialignd.fits.reading import check_shape

_MOST_DIMENSIONS = 4
_MOST_PAGES = 10_000
_PNG_DEPTH_AT = 24
_ORIENTATION_TAG = 274


def read_other_format(path: Path) -> NDArray[np.float64] | None:
    """None unless the file begins as one of these does. Rows stay in the order stored."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(8)
    except (OSError, ValueError):
        return None  # The FITS reader says why.
    for magic, (name, read) in _FORMATS.items():
        if start.startswith(magic):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    return np.array(read(path), np.float64).squeeze()
            except BadInput as error:
                raise BadInput(f"{path}: {error}") from None
            except Exception as error:  # Decoders raise nearly every type on damaged input.
                raise BadInput(f"{path}: damaged or truncated {name} ({error})") from error
    return None


def _check(shape: Sequence[int], dtype: Any, colours: int = 1) -> None:
    lengths = [length for length in reversed(shape) if length != 1]
    if len(lengths) < 2 or not math.prod(lengths):
        raise BadInput("it holds no image of two or more dimensions")
    check_shape(lengths, _MOST_DIMENSIONS, colours)
    if np.dtype(dtype).kind not in "buif":
        raise BadInput(f"it holds {np.dtype(dtype).name} values, not real numbers")


def _grey(pixels: NDArray[Any], colour_axis: int) -> NDArray[Any]:
    """The mean of red, green and blue. Transparency is ignored."""
    channels = np.moveaxis(pixels, colour_axis, 0)
    return np.asarray(channels[: 3 if len(channels) >= 3 else 1].mean(axis=0))


def _npy(path: Path) -> NDArray[Any]:
    mapped: NDArray[Any] = np.load(path, mmap_mode="r", allow_pickle=False)
    _check(mapped.shape, mapped.dtype)
    return mapped


def _png(path: Path) -> NDArray[Any]:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as picture:
        _check(picture.size[::-1], np.uint8)
        with path.open("rb") as file:
            _check_depth(picture, file.read(_PNG_DEPTH_AT + 1)[-1])
        return _pixels_of(picture)


def _check_depth(picture: Any, bits: int) -> None:
    """Pillow would silently keep only the top eight."""
    if bits > 8 and len(picture.getbands()) > 1:
        raise BadInput(f"its {bits}-bit colour cannot be read: save it as grey, or as a plain TIFF")


def _pixels_of(picture: Any) -> NDArray[Any]:
    pixels = np.asarray(picture.convert("RGB") if picture.mode in ("P", "PA") else picture)
    return _grey(pixels, -1) if pixels.ndim == 3 else pixels


def _tiff(path: Path) -> NDArray[Any]:
    import tifffile

    with _damage_refused(), tifffile.TiffFile(path) as file:
        if len(file.pages) > _MOST_PAGES:
            raise BadInput(f"it has more than {_MOST_PAGES:,} pages")
        # Pages that were appended one by one are a series each. A thumbnail may come first.
        first = max(file.series, key=lambda it: it.keyframe.imagewidth * it.keyframe.imagelength)
        parts = [it for it in file.series if (it.shape, it.dtype) == (first.shape, first.dtype)]
        page, sizes = first.keyframe, list(first.shape)
        has_colours = "S" in first.axes and (
            page.photometric == tifffile.PHOTOMETRIC.RGB
            or page.planarconfig == tifffile.PLANARCONFIG.CONTIG
        )
        colours = sizes.pop(first.axes.index("S")) if has_colours else 1
        _check([len(parts), *sizes], first.dtype, colours)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            return _tiff_by_pillow(path, [it for part in parts for it in part.pages])
        pixels = np.array([part.asarray() for part in parts])
        return _grey(pixels, first.axes.index("S") + 1) if has_colours else pixels


@contextmanager
def _damage_refused() -> Iterator[None]:
    """tifffile only logs that pages are missing, and reads the rest."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if errors:
        raise ValueError(errors[0])


def _tiff_by_pillow(path: Path, pages: Sequence[Any]) -> NDArray[Any]:
    """tifffile needs another package for LZW, which many programs write by default."""
    from PIL import Image

    with Image.open(path, formats=["TIFF"]) as picture:
        frames = []
        for page in pages:
            picture.seek(page.index)
            _check_depth(picture, page.keyframe.bitspersample)
            orientation = picture.getexif().get(_ORIENTATION_TAG)
            frames.append(_as_stored(_pixels_of(picture), orientation))
        return np.array(frames)


def _as_stored(pixels: NDArray[Any], orientation: int | None) -> NDArray[Any]:
    """Pillow turns a TIFF as its tag says. No other reader here does."""
    pixels = pixels.T if orientation in (5, 6, 7, 8) else pixels
    pixels = pixels[:, ::-1] if orientation in (2, 3, 7, 8) else pixels
    return pixels[::-1] if orientation in (3, 4, 6, 7) else pixels


_FORMATS: dict[bytes, tuple[str, Callable[[Path], NDArray[Any]]]] = {
    b"\x93NUMPY": (".npy", _npy),
    b"\x89PNG": ("PNG", _png),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ("TIFF", _tiff)),
}
