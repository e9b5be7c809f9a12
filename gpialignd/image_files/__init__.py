"""Read a frame from FITS, TIFF, PNG or ``.npy``, whatever the file is called."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpialignd.errors import BadInput
from gpialignd.fits.reading import FitsImage, read_fits
from gpialignd.image_files.formats import read_other_format


def split_extension(name: Path) -> tuple[Path, str | None]:
    """``frame.fits[DARK]`` names an extension, unless a file is really called so."""
    match = re.fullmatch(r"(.+)\[([^\[\]/]+)\]", str(name))
    return (Path(match[1]), match[2]) if match and not name.exists() else (name, None)


def read_image(name: Path, extension: str | None = None, planes: Sequence[int] = ()) -> FitsImage:
    """A frame, a stack or a cube. Of a stack of cubes, it is the mean cube.

    ``planes`` picks along the leading axes, from 0. Formats other than FITS get an empty header.
    """
    path, named = split_extension(name)
    extension = named or extension
    if (data := read_other_format(path)) is None:
        image = read_fits(path, extension=extension, most_dimensions=4)
    elif extension is not None:
        raise BadInput(f"{path}: only a FITS file has extensions; use --plane for a page")
    else:
        image = FitsImage(data, {}, None)
    for plane in planes:
        image = _plane_of(image, plane, path)
    return replace(image, data=image.mean_along_first_axis()) if image.data.ndim == 4 else image


def _plane_of(image: FitsImage, plane: int, path: Path) -> FitsImage:
    data, wavelengths_um = image.data, image.wavelengths_um
    if data.ndim == 2:
        raise BadInput(f"{path}: it is one frame by then, and has no plane {plane}")
    if not 0 <= plane < len(data):
        raise BadInput(f"{path}: it has planes 0 to {len(data) - 1}, and no plane {plane}")
    if wavelengths_um and data.ndim == 3:
        wavelengths_um = (wavelengths_um[plane],)
    return FitsImage(data[plane], image.header, wavelengths_um)
