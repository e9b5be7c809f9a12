"""The wavelength of each slice of a cube, from its header."""

from collections.abc import Mapping
from typing import Any

_UM_PER_UNIT = {"um": 1.0, "micron": 1.0, "micrometer": 1.0, "nm": 1e-3, "angstrom": 1e-4, "m": 1e6}
_PLAUSIBLE_UM = (0.2, 30.0)


def slice_wavelengths_um(
    header: Mapping[str, Any], shape: tuple[int, ...]
) -> tuple[float, ...] | None:
    """Wavelengths along a linear axis; None if there is none, or if it makes no sense.

    ``shape`` is the array's as stored, axes of length one included.
    """
    slices = next((length for length in reversed(shape[:-2]) if length > 1), 1)
    for axis in (3, 4):
        length = shape[-axis] if axis <= len(shape) else 1
        kind = str(header.get(f"CTYPE{axis}", "")).strip().upper()
        if length == slices and kind in {"WAVE", "AWAV", "WAVELENGTH", "LAMBDA"}:
            try:
                return _along(header, axis, slices)
            except (KeyError, ValueError, TypeError):
                return None
    return None


def _along(header: Mapping[str, Any], axis: int, slices: int) -> tuple[float, ...] | None:
    step = float(header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 0)))
    reference = float(header.get(f"CRPIX{axis}", 1))
    if reference == 0 and "IFSFILT" in header:
        reference = 1  # Two of GPI's extractors write 0, yet CRVAL3 is still the first slice.
    start = float(header[f"CRVAL{axis}"])
    values = [start + (index + 1 - reference) * step for index in range(slices)]
    if step == 0 and slices > 1:
        return None
    unit = str(header.get(f"CUNIT{axis}", "")).strip().lower().removesuffix("s")
    for scale in [_UM_PER_UNIT[unit]] if unit else _UM_PER_UNIT.values():
        if all(_PLAUSIBLE_UM[0] < value * scale < _PLAUSIBLE_UM[1] for value in values):
            return tuple(value * scale for value in values)
    return None
