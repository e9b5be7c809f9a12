"""A step's frames as the bytes of a FITS file.

astropy formats each card, but does not put the file together: building and verifying its headers
anew at every step would cost more than most measurements do.
"""

import io
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.archive.frame_header import Card

WAVELENGTHS = "WAVELENGTHS"
_BLOCK_BYTES = 2880
_PRIMARY: Sequence[Card] = (
    ("SIMPLE", True, "conforms to FITS standard"),
    ("BITPIX", 8, "array data type"),
    ("NAXIS", 0, "number of array dimensions"),
    ("EXTEND", True, ""),
)


def as_fits(header: Sequence[Card], frames: Frames) -> bytes:
    """An empty primary HDU with this header, and an extension for each image."""
    parts = [_header([*_PRIMARY, *header])]
    for name, image in frames.images.items():
        # The design is in every step and mostly flat, so it packs well, and exactly.
        extension = _packed_extension if name == "design" else _extension
        parts.append(extension(name.upper(), image.astype(">f4")))
    if frames.wavelengths_um:
        parts.append(_extension(WAVELENGTHS, np.array(frames.wavelengths_um, ">f8")))
    return b"".join(parts)


def _extension(name: str, floats: NDArray[Any]) -> bytes:
    cards: list[Card] = [
        ("XTENSION", "IMAGE", "Image extension"),
        ("BITPIX", -8 * floats.itemsize, "array data type"),
        ("NAXIS", floats.ndim, "number of array dimensions"),
        *((f"NAXIS{axis}", size, "") for axis, size in enumerate(reversed(floats.shape), 1)),
        ("PCOUNT", 0, "number of parameters"),
        ("GCOUNT", 1, "number of groups"),
        ("EXTNAME", name, "extension name"),
    ]
    return _header(cards) + _in_blocks(floats.tobytes(), b"\0")


def _packed_extension(name: str, floats: NDArray[Any]) -> bytes:
    packing = {"compression_type": "GZIP_1", "quantize_level": 0, "tile_shape": floats.shape}
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(floats, name=name, **packing)]).writeto(file)
    return file.getvalue()[_BLOCK_BYTES:]


def _header(cards: Sequence[Card]) -> bytes:
    return _in_blocks(b"".join(_formatted(*card) for card in cards) + b"END", b" ")


@lru_cache(maxsize=1024, typed=True)  # Few cards change from one step to the next.
def _formatted(key: str, value: object, note: str) -> bytes:
    return str(fits.Card(key, value, note).image).encode("ascii")


def _in_blocks(content: bytes, filler: bytes) -> bytes:
    return content + filler * (-len(content) % _BLOCK_BYTES)
