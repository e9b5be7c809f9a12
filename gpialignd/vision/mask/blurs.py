"""What a pupil camera makes of a mask's edges. Pokes need it out of focus, so they ring."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask.design import Design
from gpialignd.vision.mask.placement import Placement
from gpialignd.vision.mask.view import Cells
from gpialignd.vision.registration.templates import Templates

_WIDTHS_CELLS = (0.55, 1.4, 3.4)
_DEFOCUSES = 1.5 ** np.arange(1, 14)
"""Wavelength times distance, in square cells."""
_TRIAL_PIXELS = 5000


def templates_for(design: Design, placement: Placement, cells: Cells) -> Templates:
    cell = cells.size_px / placement.to_frame.mean_scale
    blurs = design.blurred(*np.multiply(_WIDTHS_CELLS, cell))
    if design.is_graded:
        return blurs
    unit = (cell / blurs.step) ** 2
    ringing = _Fresnel(blurs.images[0]).at(
        unit * _best_defocus(blurs, unit, design, placement, cells)
    )
    softened = ndimage.gaussian_filter(ringing, cell / blurs.step, truncate=3)
    # Behind a spatial filter the blur is of the amplitude, which is what the square stands for.
    return blurs.with_more([blurs.images[1] ** 2, ringing, softened])


def _best_defocus(
    blurs: Templates, unit: float, design: Design, placement: Placement, cells: Cells
) -> float:
    warp = placement.warp(design)
    pixels = cells.within(warp.origin, 1.05 * warp.radius_px)
    some = np.s_[:: pixels.index.size // _TRIAL_PIXELS | 1]
    places, light, values = warp(pixels.positions[some]), pixels.light[some], pixels.values[some]
    fresnel = _Fresnel(blurs.images[0, ::2, ::2])
    images = np.array([fresnel.at(unit / 4 * each) for each in _DEFOCUSES])
    trials = replace(blurs, images=images, step=2 * blurs.step).sample(places, np.ones(len(images)))
    # Only the fine detail is compared, so that uneven light does not count.
    smooth = blurs.sample(places, np.ones(3))[0][2]
    details, seen = (
        (trials[0] - smooth) * light,
        values - smooth * light * (values.sum() / (smooth @ light)),
    )
    scores = details @ seen / np.sqrt(np.sum(details**2, axis=1) + 1e-9)
    best = int(np.clip(scores.argmax(), 1, scores.size - 2))
    before, here, after = scores[best - 1 : best + 2]
    between = (after - before) / max(2 * (2 * here - before - after), 1e-9)
    return float(np.interp(best + between, np.arange(scores.size), _DEFOCUSES))


class _Fresnel:
    """The intensity behind a binary mask, whose transmission is also its amplitude."""

    def __init__(self, amplitude: Image) -> None:
        self._rows, self._columns = amplitude.shape
        size = fft.next_fast_len(max(amplitude.shape))
        self._spectrum, self._cycles = fft.fft2(amplitude, (size, size)), fft.fftfreq(size)

    def at(self, defocus_samples2: float) -> Image:
        chirp = np.exp(-1j * np.pi * defocus_samples2 * self._cycles**2).astype(np.complex64)
        field = fft.ifft2(self._spectrum * chirp * chirp[:, None], overwrite_x=True)
        return np.asarray(np.abs(field[: self._rows, : self._columns]) ** 2)
