"""What a pupil camera makes of a mask's edges. Pokes need it out of focus, so they ring."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask.design import Design
from gpialignd.vision.registration.fit import Pixels
from gpialignd.vision.registration.templates import Templates
from gpialignd.vision.registration.warp import Warp

_WIDTHS_CELLS = (0.55, 1.4, 3.4)


class Optics(NamedTuple):
    """What lies between a mask and the camera, as far as it alters the edges."""

    defocus_cells2: float = 0.0
    """Wavelength times distance."""
    cutoff_per_cell: float = np.inf
    """Of a spatial filter, in cycles."""

    @property
    def is_far(self) -> bool:
        return self.defocus_cells2 > 22 or self.cutoff_per_cell < np.inf

    def neighbours(self, span: float) -> list["Optics"]:
        factors = np.geomspace(1 / span, span, 7)
        return [
            Optics(self.defocus_cells2 * each, self.cutoff_per_cell / np.sqrt(each))
            for each in factors
        ]


ANY_OPTICS = [Optics(1.45**k) for k in range(2, 14)] + [Optics(0, 0.2 / 1.3**k) for k in range(8)]


@dataclass(frozen=True)
class Blurs:
    """A design at the scale of a frame's cells."""

    blurs: Templates
    samples_per_cell: float

    @classmethod
    def of(cls, design: Design, cell: float) -> Self:
        """``cell`` is in the design's pixels."""
        blurs = design.blurred(*np.multiply(_WIDTHS_CELLS, cell))
        return cls(blurs, cell / blurs.step)

    def through(self, optics: Optics) -> Templates:
        sharp, soft, _ = self.blurs.images
        ringing = _Coherent(sharp, self.samples_per_cell).through(optics)
        softened = ndimage.gaussian_filter(ringing, self.samples_per_cell, truncate=3)
        # A blur of the amplitude eats into what is bright, and the square stands for any such.
        return self.blurs.with_more([soft**2, ringing, softened])

    def best_of(self, trials: list[Optics], warp: Warp, pixels: Pixels) -> Optics:
        blurs, places = self.blurs, warp(pixels.positions)
        light, values = pixels.light, pixels.values
        coherent = _Coherent(blurs.images[0, ::2, ::2], self.samples_per_cell / 2)
        images = replace(
            blurs, images=np.array([*map(coherent.through, trials)]), step=2 * blurs.step
        )
        sampled = images.sample(places, np.ones(len(trials)))[0]
        # Only the fine detail is compared, so that uneven light does not count.
        smooth = blurs.sample(places, np.ones(3))[0][2] * light
        details, seen = sampled * light - smooth, values - smooth * (values.sum() / smooth.sum())
        scores = details @ seen / np.sqrt(np.sum(details**2, axis=1) + 1e-9)
        return trials[int(scores.argmax())]


class _Coherent:
    """The intensity behind a binary mask, whose transmission is also its amplitude."""

    def __init__(self, amplitude: Image, samples_per_cell: float) -> None:
        self._rows, self._columns = amplitude.shape
        size = fft.next_fast_len(max(amplitude.shape))
        self._spectrum = fft.fft2(amplitude, (size, size))
        self._squares = ((fft.fftfreq(size) * samples_per_cell) ** 2).astype(np.float32)

    def through(self, optics: Optics) -> Image:
        chirp = np.exp(-1j * np.pi * optics.defocus_cells2 * self._squares).astype(np.complex64)
        passed = self._squares + self._squares[:, None] < optics.cutoff_per_cell**2
        field = fft.ifft2(self._spectrum * (chirp * chirp[:, None] * passed), overwrite_x=True)
        return np.asarray(np.abs(field[: self._rows, : self._columns]) ** 2)
