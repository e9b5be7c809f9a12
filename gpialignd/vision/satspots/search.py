"""Which of the squares in a frame is made by the satellite spots, if any is."""

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.blobs import bands
from gpialignd.vision.lookalikes import are_field_corners, is_in_lattice
from gpialignd.vision.satspots.candidates import BandSearch, Candidate
from gpialignd.vision.satspots.field import Field

_RADIUS_TOLERANCE = 0.1
# The best square among speckles alone is near 5. Where few places are tried, less will do.
_LEAST_CONTRAST = 8.5
_LEAST_EXPECTED_CONTRAST = 6.5
_SURE_CONTRAST = 12.0
_LEAST_SPOT_CONTRAST = 4.5
_MOST_SPECKLE_AMPLITUDE = 2.6  # in roots of the clutter
_MOST_RIDGE = 0.3
_BRIGHTEST_BEAD_CONTRAST = 20.0  # diffraction rings break a spike into beads, with little between
_LEAST_ISOLATION = 2.0
_MOST_CHANCE = 1e-3
_MOST_OUTSHONE = 4.0
_LEAST_HALO = 2.0
_FULL_HALO = 6.0
_ALIGNED_DEG = 7.0
_ORDER_RATIOS = (0.45, 0.74)  # GPI's spots are at 0.5 of their second order and 0.7 of waffle


def search_spots(field: Field, radius_px: float | None) -> Candidate:
    radii_px, least = (0.0, np.inf), _LEAST_CONTRAST
    if radius_px is not None:
        radii_px = ((1 - _RADIUS_TOLERANCE) * radius_px, (1 + _RADIUS_TOLERANCE) * radius_px)
        least = _LEAST_EXPECTED_CONTRAST
    squares = [
        each
        for band in bands(field.image)
        for each in BandSearch(field, band).candidates(*radii_px)
    ]
    convincing = [each for each in squares if _objection(each, least) is None]
    if not convincing:
        where = "" if radius_px is None else f" {radius_px:.1f} px from their centre"
        best = max(squares, key=_merit, default=None)
        reason = "no four peaks make a square" if best is None else _objection(best, least)
        raise NotFound(f"no satellite spots{where}: {reason}")

    clearest = max(convincing, key=_merit)
    if is_in_lattice(clearest.band, clearest.corners):
        raise NotFound("no satellite spots: the best square is part of a lattice, as of lenslets")
    inner = [each for each in squares if _is_lower_order(each, clearest)]
    if inner:
        innermost_px = min(abs(each.arm) for each in inner)
        nearest = [each for each in inner if abs(each.arm) < 1.15 * innermost_px]
        return max(nearest, key=lambda each: each.contrast)
    return clearest


def _merit(square: Candidate) -> float:
    return square.contrast * float(np.clip(square.halo, 0.1, _FULL_HALO))


def _objection(square: Candidate, least_contrast: float) -> str | None:
    if square.contrast < least_contrast:
        return (
            f"the best square is only {square.contrast:.1f} times the speckles and noise around "
            f"it, and {least_contrast} is needed"
        )
    if square.ridge > _MOST_RIDGE / (2 if square.contrast < _BRIGHTEST_BEAD_CONTRAST else 1):
        return "the best square lies along diffraction spikes"
    if are_field_corners(square.band, square.corners, square.clutter):
        return "the best square is the corners of the field"
    if square.isolation < _LEAST_ISOLATION:
        return "the corners of the best square are not separate spots"
    contrasts = np.maximum(square.heights / square.clutter, 0)
    faint = contrasts < max(_LEAST_SPOT_CONTRAST, 0.05 * contrasts.max())
    speckles = np.abs(np.sqrt(contrasts) - np.sqrt(np.roll(contrasts, 2))) / 2
    excused = 1 if square.halo > _FULL_HALO else 0  # a speckle near a star can put out one spot
    if faint.sum() > excused or np.any(speckles[faint] > _MOST_SPECKLE_AMPLITUDE):
        return f"the best square has spots at only {4 - faint.sum()} of its corners"
    if square.chance > _MOST_CHANCE:
        return "among so many peaks, the best square could be chance"
    if square.halo < _LEAST_HALO and not _convinces_without_star(square):
        return "the best square has no star at its centre"
    return None


def _convinces_without_star(square: Candidate) -> bool:
    """Four clear and even spots, in a frame that holds little else."""
    return bool(
        square.contrast > _SURE_CONTRAST
        and square.heights.max() < 3 * square.heights.min()
        and square.isolation > 2 * _LEAST_ISOLATION
        and square.outshone < _MOST_OUTSHONE
        and square.chance < _MOST_CHANCE / 50
    )


def _is_lower_order(inner: Candidate, outer: Candidate) -> bool:
    """Waffle and higher orders lie outside the satellites, on nearly the same diagonals."""
    ratio = inner.arm / outer.arm
    apart_px = abs(inner.center - outer.center)
    if abs(ratio) > 0.85 or apart_px > 2 * outer.width_px + 0.02 * abs(outer.arm):
        return False
    strength = float(inner.diagonals.mean() / outer.diagonals.mean())
    turn_deg = abs((np.degrees(np.angle(ratio)) + 45) % 90 - 45)
    aligned = turn_deg < _ALIGNED_DEG
    least = _SURE_CONTRAST
    if aligned and _ORDER_RATIOS[0] < abs(ratio) < _ORDER_RATIOS[1]:
        # The clearer the outer square, the less likely that brighter speckles within are spots.
        least = min(max(_LEAST_EXPECTED_CONTRAST, 0.3 * outer.contrast), _LEAST_CONTRAST)
    return strength > (0.05 if aligned else 0.3) and _objection(inner, least) is None
