"""Whether the fitted design is really the mask in the frame, and how far ripples may mislead it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from gpialignd.errors import WrongMask
from gpialignd.vision.cleaning import Image
from gpialignd.vision.mask.design import Design
from gpialignd.vision.registration.fit import TemplateFit

_PATCHES_ACROSS = 50
_EDGE = 0.5
_LEAST_STRUT_CONTRAST = 0.25
_WRONG = "the mask is not the one in the design"
_MOST_WRONG_SHARE, _MOST_WRONG_SHARE_INSIDE = 0.02, 0.004
_RIPPLE_PERIODS = (0.1, 0.8)
"""In the mask's widths."""
_RIPPLE_CONCENTRATION = 2.0
"""A fringe has all its power at one period, which may be the worst."""


class _Limits(NamedTuple):
    wrong_by: float
    """Of the open mask's brightness: what should be open is shut, or the reverse."""
    misfit: float
    """The rms over patches, of the same."""
    unevenness: float
    """The natural logarithm of the lighting's range. More would stand in for a graded mask."""


_DIVIDED, _UNDIVIDED = _Limits(0.45, 0.1, 1.0), _Limits(0.6, 0.22, 3.5)
"""Without an unmasked frame, fringes, dust and the beam's profile are all still in the light."""


def check_match(fit: TemplateFit, design: Design, is_divided: bool) -> None:
    """A sum of blurs could fill in a strut, so the frame is held against the best single one."""
    limits, places = _DIVIDED if is_divided else _UNDIVIDED, fit.warp(fit.pixels.positions)
    values, total = fit.model + fit.residuals, _Patches(fit, _PATCHES_ACROSS)
    likeness = fit.sampled @ (values * fit.light) / np.sqrt(fit.sampled**2 @ fit.light**2 + 1e-9)
    plain = fit.sampled[likeness.argmax()]
    counts = np.maximum(total(np.ones_like(plain)), 1)
    seen, light, through = (total(each) / counts for each in (values, fit.light, plain))
    gain = np.sum(seen * light * through) / np.sum((light * through) ** 2)
    is_lit = (light > 0.05 * light[through > 0.3].max(initial=0)) & (counts > counts.max() / 2)
    # The beam's own edge rings, and the mask's does too, so no product of the two holds there.
    is_lit &= ndimage.minimum_filter(
        (light > 0.3 * ndimage.maximum_filter(light, 5)) | (counts < 2), 3
    )
    if not (gain > 0 and (open_patches := np.sum(is_open := is_lit & (through > 0.3)))):
        raise WrongMask("the light is not like the design")
    errors = (seen[is_lit] / (gain * light[is_lit])) - through[is_lit]
    noise = np.median(fit.noise[::7][plain[::7] < np.percentile(plain[::7], 10) + 1e-6])
    noises = noise / np.sqrt(counts[is_lit]) / (gain * light[is_lit])
    # Diffraction and the making of the mask move its edges a little, so those are judged less.
    is_inside = (ndimage.morphological_gradient(through, (3, 3)) < _EDGE)[is_lit]
    is_wrong = np.abs(errors) > limits.wrong_by + 3 * noises
    wrong, wrong_inside = (np.sum(each) / open_patches for each in (is_wrong, is_wrong & is_inside))
    misfit = np.sqrt(max(np.sum((errors**2 - noises**2)[is_inside]) / open_patches, 0))
    unevenness = np.ptp(np.log(light[is_open] * counts[is_open] / total(fit.pixels.light)[is_open]))
    if wrong > _MOST_WRONG_SHARE or wrong_inside > _MOST_WRONG_SHARE_INSIDE:
        raise WrongMask(f"{_WRONG}: {wrong:.1%} of its area differs")
    if misfit > (limits.misfit if design.is_graded else _UNDIVIDED.misfit):  # Edges ring.
        raise WrongMask(f"{_WRONG}: its transmission is {misfit:.0%} out")
    # A beam may fade toward the rim, but it does not brighten.
    if unevenness > limits.unevenness or fit.lighting[2] + fit.lighting[4] > 1:
        raise WrongMask(f"{_WRONG}: it is graded differently")
    if not design.is_round:
        rings = (np.abs(places - np.complex64(design.center)) / fit.templates.step).astype(np.intp)
        _check_struts(values / np.float32(gain), fit.light, plain, rings)


def _check_struts(values: Image, light: Image, plain: Image, rings: NDArray[np.intp]) -> None:
    """Thin ones cover too little to count above, and without them the rotation means nothing."""
    means = np.bincount(rings, plain * light**2) / np.maximum(np.bincount(rings, light**2), 1e-9)
    struts = (plain - means[rings]) * light
    if struts @ values < _LEAST_STRUT_CONTRAST * (struts @ struts):
        raise WrongMask(f"{_WRONG}: it lacks the design's struts")


def ripple_variance(fit: TemplateFit) -> float:
    """What fringes as strong as those left in the frame do to the centre, in the design's plane.

    One that lies across a graded mask looks just like a shift, so the residuals do not show it.
    """
    total, equations = _Patches(fit, _PATCHES_ACROSS // 2), fit.equations
    shares = total(fit.model**2)
    pulled, chance = total(fit.residuals * fit.model), total((fit.noise * fit.model) ** 2)
    squares = (pulled**2 - chance) / (shares + 0.05 * shares.max()) ** 2
    cubic = fit.lighting[5:9] if fit.pixels.textures is None else np.zeros(1)
    # A fiftieth is about the mean square of each cubic term over a disc.
    power = max(np.average(squares, weights=shares), 0) + cubic @ cubic / 50
    pulls = equations.inverse[:2].astype(np.float32) @ equations.rows * (fit.weights * fit.model)
    size = 3 * total.across
    responses = np.mean(
        [np.abs(fft.rfft2(total(each), (size, size))) ** 2 for each in pulls], axis=0
    )
    cycles = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size)) * total.across
    band = (cycles * _RIPPLE_PERIODS[1] > 1) & (cycles * _RIPPLE_PERIODS[0] < 1)
    return float(
        _RIPPLE_CONCENTRATION * power * np.average(responses[band], weights=cycles[band] ** -2)
    )


class _Patches:
    """Sums of a fit's pixels over squares, about so many across the mask."""

    def __init__(self, fit: TemplateFit, across: int) -> None:
        offsets = fit.pixels.positions - fit.pixels.positions[0]
        cell_px = fit.pixels.cell_px
        size_px = cell_px * max(1, round(2 * fit.warp.radius_px / across / cell_px))
        x, y = (
            ((each - each.min() + 0.1) / size_px).astype(np.intp)
            for each in (offsets.real, offsets.imag)
        )
        self.across = round(2 * fit.warp.radius_px / size_px)
        self._shape = (y.max() + 1, x.max() + 1)
        self._index = y * self._shape[1] + x

    def __call__(self, values: Image) -> Image:
        sums = np.bincount(self._index, values, np.prod(self._shape))
        return np.asarray(sums, float).reshape(self._shape)
