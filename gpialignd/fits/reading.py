"""Read the image in a FITS file, or say why it cannot be read."""

import bz2
import gzip
import io
import itertools
import math
import os
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from gpialignd.errors import BadInput
from gpialignd.fits.wavelengths import slice_wavelengths_um

MAX_PIXELS = 50_000_000
"""The largest image that is loaded, all its slices counted."""

_MAX_UNPACKED_BYTES = 2**31
_BLOCK_BYTES = 2880
_MAX_HEADER_BLOCKS = 10_000
_NOT_VALUES = {"", "COMMENT", "HISTORY"}

Source = str | os.PathLike[str] | bytes


@dataclass(frozen=True)
class FitsImage:
    """An image with its header."""

    data: NDArray[np.float64]
    """A frame, or a stack or cube of them, in physical values. Undefined pixels are NaN."""
    header: dict[str, Any]
    """The primary header, overridden by the image's own. Unreadable cards are left out."""
    wavelengths_um: tuple[float, ...] | None
    """One for each slice, if the header has a wavelength axis."""

    def mean_frame(self) -> NDArray[np.float64]:
        """The frame, or the mean of the stack over each pixel's finite values."""
        return self.data if self.data.ndim == 2 else self.mean_along_first_axis()

    def mean_along_first_axis(self) -> NDArray[np.float64]:
        finite = np.isfinite(self.data)
        with np.errstate(invalid="ignore"):
            return np.asarray(self.data.sum(axis=0, where=finite) / finite.sum(axis=0))


def read_fits(path: Source, *, extension: str | None = None, most_dimensions: int = 3) -> FitsImage:
    """Read an image from a FITS file.

    Args:
        path: The file, or its bytes. It may be compressed.
        extension: Its name, or its number with 0 for the primary. Unless given, the image is
            ``SCI``, or else the first.
        most_dimensions: An image with more axes is refused. Those of length one do not count.

    Raises:
        BadInput: The file is missing, damaged or too large, or holds no such image.
    """
    with _explained(path):
        with _hdus(path, disable_image_compression=True) as (stored, stream):
            index = _choose_image(stored, stream, extension, most_dimensions)
        with _hdus(path) as (hdus, _):
            own = _values(hdus[index].header)
            header, data = _values(hdus[0].header) | own, _physical(hdus[index].data, own)
        return FitsImage(data.squeeze(), header, slice_wavelengths_um(header, data.shape))


def extension_names(source: Source) -> list[str]:
    with _explained(source), _hdus(source) as (hdus, _):
        return [hdu.name.upper() for hdu in hdus[1:]]


def check_shape(lengths: Sequence[int], most_dimensions: int, colours: int = 1) -> None:
    """``lengths`` are those of the axes that are longer than one pixel, x first."""
    size = "x".join(map(str, lengths))
    if math.prod(lengths) * colours > MAX_PIXELS:
        raise BadInput(f"the image is too large: {size} pixels; the limit is {MAX_PIXELS:,}")
    if len(lengths) > most_dimensions:
        raise BadInput(f"the image is {size}: expected a frame, a stack or a cube")


def split_at_image_header(source: Source) -> tuple[bytes, bytes, bytes]:
    """The file, unpacked but otherwise as it is: before the image's header, it, and after it."""
    with _explained(source), _hdus(source, disable_image_compression=True) as (stored, stream):
        place, last = stored[_choose_image(stored, stream)].fileinfo(), stored[-1].fileinfo()
        end = last["datLoc"] + last["datSpan"]
        whole = _peek(stream, 0, end).ljust(end, b"\0")
    start, stop = place["hdrLoc"], place["datLoc"]
    return whole[:start], whole[start:stop], whole[stop:]


@contextmanager
def _explained(source: Source) -> Iterator[None]:
    """Turn every failure into BadInput that names the file, and keep astropy's warnings in."""
    name = "the FITS data" if isinstance(source, bytes) else os.fspath(source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None
    except EOFError:
        raise BadInput(f"{name}: truncated: its compressed stream ends early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise BadInput(f"{name}: its compressed stream is damaged ({error})") from None
    except Exception as error:  # astropy and its codecs raise nearly every type on damaged input
        cause = getattr(error, "strerror", None) or f"damaged or truncated FITS ({error})"
        raise BadInput(f"{name}: {cause}") from error


@contextmanager
def _hdus(source: Source, **options: bool) -> Iterator[tuple[fits.HDUList, Any]]:
    with ExitStack() as stack:
        stream: Any
        if isinstance(source, bytes):
            stream = io.BytesIO(source)
        elif Path(source).exists() and not Path(source).is_file():
            raise BadInput("not a regular file")
        else:
            stream = stack.enter_context(Path(source).open("rb"))
        magic = _peek(stream, 0, 3)
        if magic.startswith((b"\x1f\x8b", b"BZh")):
            stream = stack.enter_context((bz2.open if magic == b"BZh" else gzip.open)(stream))
        start = _peek(stream, 0, 6)
        if start != b"SIMPLE":
            raise BadInput("not a FITS file" if start else "the file is empty")
        stack.enter_context(_headers_limited(stream))
        hdus = fits.open(
            stream,
            memmap=False,
            do_not_scale_image_data=True,
            ignore_missing_simple=True,
            **options,
        )
        yield stack.enter_context(hdus), stream


@contextmanager
def _headers_limited(stream: Any) -> Iterator[None]:
    """astropy seeks a header's END block by block, through gigabytes if the file has them."""
    read, blocks = stream.read, itertools.count()

    def limited(size: int = -1) -> Any:
        if size == _BLOCK_BYTES and next(blocks) >= _MAX_HEADER_BLOCKS:
            raise BadInput("damaged: a header has no end, or the headers are too long")
        return read(size)

    # A wrapper would not do, since astropy picks its way of reading by the stream's class.
    stream.read = limited
    try:
        yield
    finally:
        del stream.read


def _peek(stream: Any, offset: int, count: int) -> bytes:
    stream.seek(offset)
    found: bytes = stream.read(count)
    stream.seek(0)
    return found


def _choose_image(
    stored: fits.HDUList, stream: Any, extension: str | None = None, most_dimensions: int = 3
) -> int:
    """The index of the image, once the headers show that it is usable and the file is whole."""
    shapes = {index: _image_shape(hdu) for index, hdu in enumerate(stored)}
    images = [index for index, shape in shapes.items() if len(shape) >= 2]
    science = [index for index in images if stored[index].name.upper() == "SCI"]
    chosen = next(iter(science + images), None)
    if extension is not None:
        chosen = _named_image(stored, [index for index in shapes if shapes[index]], extension)
    if chosen is not None:
        check_shape(shapes[chosen], most_dimensions)
    _require_whole(stored[len(shapes) - 1], stream)
    if chosen is None:
        raise BadInput("it holds no image of two or more dimensions")
    return chosen


def _named_image(stored: fits.HDUList, images: list[int], extension: str) -> int:
    for index in images:
        if extension.upper() in (str(index), stored[index].name.upper()):
            return index
    known = ", ".join(f"{index} {stored[index].name}".rstrip() for index in images) or "none"
    raise BadInput(f"it has no image in an extension '{extension}'; its images are: {known}")


def _image_shape(hdu: Any) -> list[int]:
    """The axes longer than one pixel, x first; none for a table or an empty HDU."""
    tiled = hdu.header.get("ZIMAGE", False)
    if not (tiled or hdu.is_image):
        return []
    key = "ZNAXIS" if tiled else "NAXIS"
    lengths = [hdu.header[f"{key}{axis + 1}"] for axis in range(hdu.header[key])]
    return [length for length in lengths if length > 1] if all(lengths) else []


def _require_whole(last: Any, stream: Any) -> None:
    place = last.fileinfo()
    end = place["datLoc"] + last.size
    if end > _MAX_UNPACKED_BYTES:
        raise BadInput(f"the file is too large: the limit is {_MAX_UNPACKED_BYTES:,} bytes")
    if not _peek(stream, end - 1, 1):
        raise BadInput(f"truncated: its headers promise {end:,} bytes")
    beyond = _peek(stream, place["datLoc"] + place["datSpan"], 8)
    if beyond and b"XTENSION".startswith(beyond):
        raise BadInput("truncated or damaged in the header of its last extension")


def _values(header: fits.Header) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for card in header.cards:
        with suppress(fits.VerifyError, ValueError):
            if card.keyword not in _NOT_VALUES and not isinstance(card.value, fits.Undefined):
                values.setdefault(card.keyword, card.value)
    return values


def _physical(stored: NDArray[Any], header: dict[str, Any]) -> NDArray[np.float64]:
    # astropy would scale 16-bit data in single precision, and skip BLANK when it is unsigned.
    data = stored.astype(np.float64)
    if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
        data[stored == header["BLANK"]] = np.nan
    data *= float(header.get("BSCALE", 1))
    data += float(header.get("BZERO", 0))
    return data
