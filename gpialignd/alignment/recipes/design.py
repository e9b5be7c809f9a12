"""A mask's design: an image of its transmission, which is read once and then kept in memory."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpialignd.errors import BadInput


@dataclass(frozen=True)
class Design:
    image: NDArray[np.float32]
    digest: str
    """Of the pixels alone, so the file may be moved or given another header."""


def read_design(path: Path) -> Design:
    from gpialignd.fits.reading import read_fits  # astropy is slow to load, and seldom needed

    with np.errstate(over="ignore"):
        image = read_fits(path).data.astype(np.float32)  # As the archive will hold it.
    if image.ndim != 2:
        raise BadInput(f"{path} is no design: it must be one 2-D image, not of shape {image.shape}")
    if not np.isfinite(image).all():
        raise BadInput(f"{path} is no design: some of its pixels are not finite")
    if image.min() == image.max() or image.max() <= 0:
        raise BadInput(f"{path} is no design: it is blank")
    content = repr(image.shape).encode() + image.astype("<f4").tobytes()
    return Design(image, hashlib.sha256(content).hexdigest()[:16])
