"""Where four pokes lie, to a pixel or so, whatever their width and sign."""

import numpy as np

from gpialignd.errors import NotFound
from gpialignd.vision.blobs import Band, bands
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.difference import Difference
from gpialignd.vision.lookalikes import are_field_corners, is_in_lattice
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.squares import brightest_peaks, find_squares

_PEAKS = 32
_STRETCH = 0.04
_LEAST_SNR = 2.8
_LEAST_MEAN_SNR = 4.5  # noise makes squares too, but of peaks near 3.5
_CLEAR_SNR = 6.5
_RING_FRACTION = 0.35  # of a poke's response, which its rings stay below
_LEAST_EVENNESS = 0.08
_CORE_TO_INFLUENCE = 1.4  # the filter's core against the influence function that it matches


def search_pokes(changed: Difference) -> tuple[Positions, float]:
    """The most significant square of peaks, and the Gaussian sigma of an actuator's influence."""
    best: tuple[Positions, Band, float] | None = None
    best_height, clearest_snr, clear_peaks = 0.0, 0.0, 0
    for band in bands(changed.change):
        lit = band.binned(changed.lit)
        if lit.sum() < 50:
            continue
        values = band.response[lit]
        white_noise = 0.15 * changed.noise / band.width_px
        noise = max(robust_sigma(values[:: 1 + values.size // 3000]), white_noise)
        snr = band.response * lit / np.float32(noise)
        for signed in (snr, -snr):
            peaks, snrs = brightest_peaks(signed, _LEAST_SNR, _PEAKS)
            if snrs.size and snrs[0] > clearest_snr:
                clearest_snr = snrs[0]
                clear_peaks = int(np.sum(snrs > max(_CLEAR_SNR, _RING_FRACTION * clearest_snr)))
            if snrs.size < 4 or snrs[:4].mean() < _LEAST_MEAN_SNR:
                continue
            peaks = band.in_frame(peaks)
            for square in find_squares(
                peaks, 1.2 * band.width_px, stretch=_STRETCH, least_radius_px=4 * band.width_px
            ):
                height = np.exp(np.log(snrs[square]).mean())
                middle = band.sample(signed, peaks[square].mean(keepdims=True))[0]
                if height > best_height and _could_be_pokes(snrs[square], middle):
                    best, best_height = (peaks[square], band, noise), height
    # A square far fainter than the clearest peak is made of the rings around other pokes.
    if best is not None and best_height > _RING_FRACTION * clearest_snr:
        corners, band, noise = best
        if is_in_lattice(band, corners):
            raise NotFound("no pokes: the frames differ by a lattice of spots, as of lenslets")
        if are_field_corners(band, corners, noise):
            raise NotFound("no pokes: the frames differ at the corners of a field")
        return corners, _CORE_TO_INFLUENCE * band.width_px
    if clear_peaks == 0:
        raise NotFound("no pokes: the poked and unpoked frames differ only by noise")
    if clear_peaks < 4:
        raise NotFound(f"only {clear_peaks} of the four pokes can be seen")
    raise NotFound(f"the frames differ in {clear_peaks} places, but no four of them make a square")


def _could_be_pokes(snrs: Image, middle_snr: float) -> bool:
    """Significant, of like heights, and not merely the ring around one poke of the other sign."""
    return bool(
        snrs.mean() >= _LEAST_MEAN_SNR
        and snrs.min() > _LEAST_EVENNESS * snrs.max()
        and middle_snr > -snrs.mean()
    )
