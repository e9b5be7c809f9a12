"""Satellite spots in the headers of the GPI data pipeline (geminiplanetimager/gpi_pipeline)."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np
from astropy.io import fits

from gpialignd.fits.reading import FitsImage, Source, split_at_image_header

_RADIUS_LAMBDA_OVER_D = {"Y": 21.26, "J": 21.26, "H": 20.17, "HL": 20.17, "K1": 20.17, "K2": 20.17}
_BAND_MIDDLE_UM = {"Y": 1.0446, "J": 1.2319, "H": 1.646, "K1": 2.0406, "K2": 2.2519}
_TELESCOPE_DIAMETER_UM = 7.7701e6
_LENSLET_RAD = math.radians(14.161e-3 / 3600)
_UNEVEN_FLUX = 0.25
_SAME_SPOT_PX = 3.0
_CARD_BYTES, _BLOCK_BYTES = 80, 2880
_STALE_CARD = re.compile(
    rb"(HIERARCH )?(SAT[SF]\d+_\d|PSFC_\d+|PSFCENT[XY]|SATS(MASK|WARN|ORDR)|SPOTWAVE|CHECKSUM) *="
)


def expected_radius_px(image: FitsImage) -> float | None:
    """From the star to a first-order spot in the middle slice, if the header is GPI's."""
    radius = _RADIUS_LAMBDA_OVER_D.get(_band(image, "APODIZER"))
    wavelength_um = _middle_wavelength_um(image) or _BAND_MIDDLE_UM.get(_band(image, "IFSFILT"))
    if radius is None or wavelength_um is None:
        return None
    return radius * wavelength_um / _TELESCOPE_DIAMETER_UM / _LENSLET_RAD


def with_spot_keywords(source: Source, image: FitsImage, found: Any) -> bytes:
    """A copy of the file ``image`` came from, with the spots of a slice or a cube in its header."""
    # Spliced as bytes: astropy would rewrite sloppy cards and quantise compressed pixels again.
    before, header, after = split_at_image_header(source)
    cards = (header[start : start + _CARD_BYTES] for start in range(0, len(header), _CARD_BYTES))
    kept = takewhile(lambda card: card[:8].rstrip(b" \0") != b"END", cards)
    added = (
        fits.Card(keyword if len(keyword) <= 8 else f"HIERARCH {keyword}", *content).image.encode()
        for keyword, content in _spot_keywords(image, found).items()
    )
    header = b"".join([*(card for card in kept if not _STALE_CARD.match(card)), *added, b"END"])
    return before + header + b" " * (-len(header) % _BLOCK_BYTES) + after


def _spot_keywords(image: FitsImage, found: Any) -> dict[str, tuple[Any, str]]:
    slices = getattr(found, "slices", [found])
    middle = slices[len(slices) // 2]
    directions = _pipeline_directions(np.subtract(middle.spots, middle.center))
    good = [getattr(each, "good", True) for each in slices]
    uneven = []
    cards: dict[str, tuple[Any, str]] = {}
    for index, (each, fluxes) in enumerate(zip(slices, _fluxes(image, slices), strict=True)):
        known = fluxes[np.isfinite(fluxes)]
        mean = known.sum() / max(known.size, 1)
        uneven.append(bool(np.any(abs(known - mean) > _UNEVEN_FLUX * mean)))
        order = np.argmax(directions @ np.subtract(each.spots, each.center).T, axis=1)
        for number, spot in enumerate(order):
            cards[f"SATS{index}_{number}"] = (_position(each.spots[spot]), "Spot x y, 0-based")
            # pyKLIP skips this text. It would average in a 0, and take a missing card for 1.
            flux = float(fluxes[spot]) if np.isfinite(fluxes[spot]) else "NaN"
            cards[f"SATF{index}_{number}"] = (flux, "Spot peak flux")
        cards[f"PSFC_{index}"] = (_position(np.mean(each.spots, axis=0)), "Star x y, 0-based")
    cards["PSFCENTX"] = (found.center[0], "Star x, mean of the good slices")
    cards["PSFCENTY"] = (found.center[1], "Star y, mean of the good slices")
    cards["SATSMASK"] = (_bit_mask(good), "Slices with spots found")
    cards["SATSWARN"] = (_bit_mask(uneven), "Slices with uneven spot fluxes")
    first_order_px = expected_radius_px(image) or middle.radius_px
    cards["SATSORDR"] = (2 if middle.radius_px > 1.75 * first_order_px else 1, "Order of the spots")
    if wavelength_um := _middle_wavelength_um(image):
        cards["SPOTWAVE"] = (wavelength_um, "Wavelength of the reference slice, microns")
    return cards


def _fluxes(image: FitsImage, slices: Sequence[Any]) -> Any:
    """By slice and spot, NaN if unknown. A file's own are kept, and never mixed with ours.

    The pipeline's include the background, and ours do not.
    """
    own = np.array(
        [[_own_flux(image, index, spot) for spot in it.spots] for index, it in enumerate(slices)]
    )
    ours = np.array([each.fluxes or [0.0] * 4 for each in slices], dtype=float)
    fluxes = own if (own > 0).any() else ours
    return np.where(fluxes > 0, fluxes, np.nan)


def _own_flux(image: FitsImage, index: int, spot: Sequence[float]) -> float:
    """That of the header's spot at this place, whatever its number."""
    for number in range(4):
        with suppress(KeyError, TypeError, ValueError):
            place = [float(word) for word in str(image.header[f"SATS{index}_{number}"]).split()]
            if math.dist(place, spot) <= _SAME_SPOT_PX:
                return float(image.header[f"SATF{index}_{number}"])
    return math.nan


def _pipeline_directions(offsets: Any) -> Any:
    """By increasing x. Spots 0 and 3 must be opposite, even in an upright square with tied x."""
    leftmost = offsets[np.argsort(offsets[:, 0])[:2]]
    return np.vstack([leftmost, -leftmost[::-1]])


def _position(point: Sequence[float]) -> str:
    return f"{point[0]:7.3f} {point[1]:7.3f}"  # The pipeline's reader relies on these widths.


def _bit_mask(flags: Iterable[bool]) -> str:
    """In hexadecimal, slice 0 the most significant bit."""
    return f"{int(''.join(str(int(flag)) for flag in flags), 2):X}"


def _band(image: FitsImage, keyword: str) -> str:
    """``H`` from ``APOD_H_G6205``, ``APOD_H`` or ``H``."""
    fields = str(image.header.get(keyword, "")).strip().upper().split("_")
    return fields[min(1, len(fields) - 1)]


def _middle_wavelength_um(image: FitsImage) -> float | None:
    wavelengths_um = image.wavelengths_um
    return wavelengths_um[len(wavelengths_um) // 2] if wavelengths_um else None
