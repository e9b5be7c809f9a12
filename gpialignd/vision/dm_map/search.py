"""Where the lattice lies, to a fraction of an actuator, at any scales, turn and mirror image."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
from scipy import fft, ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.signal import Signal
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.masks.scene import sample
from gpialignd.vision.registration.light import extent
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.warp import DISTORTED, Linear, Warp
from gpialignd.vision.squares import brightest_peaks

_PEAKS = 6
_PITCHES = (0.45, 2.6)
"""The least and the greatest, over the pitch at which the pupil would be as wide as the light."""
_MOST_SLANT = 1.75
"""The ratio of the two scales: 55 degrees."""
_MOST_OFF_CENTER = 0.2
"""From the middle of the light to the pupil's centre, in pupils."""
_RIVALS_OF_FEW = 5
_SAMPLES_PER_POKE = 2
_ORIENTATIONS = [Linear.turning(90 * k, mirrored) for k in range(4) for mirrored in (False, True)]


def likely_warps(signal: Signal, lattice: Lattice, known: Linear | None) -> Iterator[list[Warp]]:
    """The pattern's best places on the ``known`` lattice, or on each that the spectrum shows."""
    middle, rms_radius_px = extent(signal.light, signal.positions)
    radius_px = np.sqrt(2) * rms_radius_px
    pitch_px = 2 * radius_px / lattice.diameter
    code, rivals = _Code(lattice), _RIVALS_OF_FEW if lattice.is_small else 1
    for to_frame in [known] if known else _lattices(signal, lattice.period, pitch_px):
        yield [
            Warp.placing(actuator, middle, turned, radius_px, DISTORTED)
            for actuator, turned in islice(code.places(signal, middle, to_frame, not known), rivals)
        ]


def _lattices(signal: Signal, period: int, pitch_px: float) -> Iterator[Linear]:
    """Each map from actuators to pixels that two peaks allow, but for turns and mirror images."""
    size = fft.next_fast_len(2 * max(signal.change.shape), real=True)
    spectrum = np.abs(fft.rfft2(signal.change * np.minimum(signal.light, 0.5), (size, size)))
    # Two columns of the other half, so that a peak on the axis has neighbours.
    spectrum = np.hstack([np.roll(spectrum[::-1, 2:0:-1], 1, axis=0), spectrum])
    spectrum, corner = fft.fftshift(spectrum, axes=0), complex(2, size // 2)
    y, x = np.ogrid[: len(spectrum), : spectrum.shape[1]]
    cycles_per_sample = 1 / (size * signal.cell_px)
    usual = 1 / (period * pitch_px * cycles_per_sample)
    ratios = np.hypot(x - corner.real, y - corner.imag) / usual
    spectrum *= (ratios > 1 / _PITCHES[1]) & (ratios < np.sqrt(2) / _PITCHES[0])
    peaks: dict[complex, float] = {}
    for place, height in zip(*brightest_peaks(spectrum, 0.0, 20 * _PEAKS), strict=True):
        wave = complex(place) - corner
        apart = (min(abs(wave - other), abs(wave + other)) / abs(other) for other in peaks)
        if len(peaks) < _PEAKS and min(apart, default=1) > 0.3:  # The rest are side lobes.
            peaks[wave] = height
    pairs = sorted(combinations(peaks, 2), key=lambda pair: -peaks[pair[0]] * peaks[pair[1]])
    # Far from focus, the waves along the rows and columns can be fainter than the diagonal ones.
    for first, second in (each for a, b in pairs for each in ((a, b), ((a + b) / 2, (a - b) / 2))):
        a, b = first * cycles_per_sample, second * cycles_per_sample
        to_sites = Linear.of_axes(complex(a.real, b.real), complex(a.imag, b.imag))
        least, most = to_sites.scales
        if most < _MOST_SLANT * least:
            to_frame = Linear(period).after(to_sites).inverse()
            if _PITCHES[0] < to_frame.mean_scale / pitch_px < _PITCHES[1]:
                yield to_frame


class _Code:
    """The lopsided part of the pattern, on a grid that is centred on the pupil."""

    def __init__(self, lattice: Lattice) -> None:
        self._center, width = complex(*lattice.center), lattice.poke_width
        self._step = width / _SAMPLES_PER_POKE
        size = fft.next_fast_len(
            int((1 + 2 * _MOST_OFF_CENTER) * lattice.diameter / self._step), True
        )
        steps = (np.arange(size) - (size - 1) / 2) * self._step
        self._grid: Positions = (steps + 1j * steps[:, None]).astype(np.complex64)
        # A few gaps alone would not hold the pattern to its lattice.
        sought = lattice.heights if lattice.is_small else lattice.code
        blurs = Templates.blurring(sought, [0.45 * width, 0.9 * width])
        narrow, wide = blurs.sample(self._center + self._grid.ravel(), np.ones(2))[0]
        self._spectrum = fft.rfft2((narrow - wide).reshape(size, size))
        lags = fft.fftfreq(size, 1 / size) * self._step
        self._lags = lags + 1j * lags[:, None]
        self._is_near = np.abs(self._lags) < _MOST_OFF_CENTER * lattice.diameter

    def places(
        self, signal: Signal, middle: complex, to_frame: Linear, may_turn: bool
    ) -> Iterator[tuple[complex, Linear]]:
        """Best first: the actuator at ``middle``, and the map with its turn and mirror image."""
        blur = to_frame.scales[0] * self._step / signal.cell_px / 2
        smooth = ndimage.gaussian_filter(signal.change, blur, truncate=2.5)
        places = (middle - signal.positions[0, 0] + to_frame(self._grid)) / signal.cell_px
        seen = np.nan_to_num(sample(smooth, places))
        views = np.array([_turned(seen, each) for each in _ORIENTATIONS[: None if may_turn else 1]])
        likeness = np.abs(fft.irfft2(fft.rfft2(views).conj() * self._spectrum, seen.shape))
        likeness *= self._is_near
        while likeness.any():
            best, row, column = np.unravel_index(likeness.argmax(), likeness.shape)
            lag = self._lags[row, column]
            yield self._center + lag, to_frame.after(_ORIENTATIONS[best])
            likeness[best, np.abs(self._lags - lag) < 3 * self._step] = 0


def _turned(image: Image, orientation: Linear) -> Image:
    """The image whose value at z is this one's at ``orientation(z)``, about the middle."""
    turned = np.rot90(image, round(orientation.rotation_deg / 90))
    return turned[:, ::-1] if orientation.is_mirrored else turned
