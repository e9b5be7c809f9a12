"""Sub-pixel places of four pokes, from the optics that makes them visible.

Out of focus, a bump of phase ``p`` changes the intensity ``I`` by ``div(I grad p)`` (the
transport of intensity). That is a core in a ring of opposite sign, made lopsided by any slope of
``I``. Fitting it with the measured ``I`` keeps the slope from dragging the result.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.difference import Difference, row_offsets
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.windows import windows

_WINDOW_WIDTHS = 3.6
_MOST_STEPS = 12
_LEAST_SNR = 3.0
_CLEAR_SNR = 6.0
_LEAST_STRENGTH = 0.25  # of the median poke, once the illumination is allowed for
_MODEL_ERROR_WIDTHS = 0.001


def fit_pokes(
    changed: Difference, start: Positions, width_px: float
) -> tuple[Positions, complex, float]:
    """The four corners, their centre, and its uncertainty along each axis."""
    pokes = _PokeWindows(changed, start, width_px)
    corners, strengths, used = start, np.ones(4), pokes.valid
    for _ in range(_MOST_STEPS):
        shapes = pokes.shapes(corners)
        design = _levelled(shapes * strengths[:, None], used).reshape(len(shapes), -1)
        data = _levelled(pokes.change, used)
        profile = np.linalg.lstsq(design @ design.T, design @ data.ravel())[0]

        model, nudge_px = np.tensordot(profile, shapes, 1), 0.01 * width_px
        slopes = [
            (np.tensordot(profile, pokes.shapes(corners + nudge), 1) - model) / nudge_px
            for nudge in (nudge_px, 1j * nudge_px)
        ]
        jacobian = _levelled(np.array([model, *slopes]), used).transpose(1, 0, 2)
        influence = np.linalg.pinv(jacobian @ jacobian.transpose(0, 2, 1)) @ jacobian
        strengths, along_x, along_y = np.einsum("pkn,pn->kp", influence, data)
        _require_all_four(strengths > 0, corners)
        step = (along_x + 1j * along_y) / strengths
        corners = corners + step / np.maximum(1, 2 * np.abs(step) / width_px)

        fitted = np.einsum("kp,pkn->pn", [strengths, along_x, along_y], jacobian)
        misfit = data - fitted
        allowed = 4.5 * changed.noise + 0.3 * np.abs(fitted).max(axis=1, keepdims=True)
        outlying = np.abs(misfit) > allowed
        used = used & ~outlying
        if np.abs(step).max() < 0.003 * width_px and not outlying.any():
            break

    # Each pixel's own misfit stands for its noise, so photon noise and flat-field errors count.
    leverage = np.einsum("pkn,pkn->pn", jacobian, influence)
    variances = np.einsum(
        "pkn,pn->kp", influence**2, misfit**2 / np.maximum(1 - leverage, 0.2) ** 2
    )
    snrs = strengths / np.sqrt(variances[0])
    # A peak of noise can stand where a poke is missing, so a doubtful poke must match the others.
    least_strengths = np.where(snrs > _CLEAR_SNR, 1, 2) * _LEAST_STRENGTH * np.median(strengths)
    _require_all_four(
        (snrs > _LEAST_SNR)
        & (strengths > least_strengths)
        & (np.abs(corners - start) < 1.5 * width_px),
        start,
    )
    corner_variances = variances[1:].mean(axis=0) / strengths**2
    return corners, *_center(corners, corner_variances + (2 * _MODEL_ERROR_WIDTHS * width_px) ** 2)


def _center(corners: Positions, variances: Image) -> tuple[complex, float]:
    """The weighted mean of the diagonals' midpoints, which coincide under any stretch."""
    midpoints, spreads = (corners[:2] + corners[2:]) / 2, (variances[:2] + variances[2:]) / 4
    variance = 1 / np.sum(1 / spreads)
    # Noise alone parts the midpoints by 3 sigma once in a hundred times; more is a fixed error.
    excess = max(abs(midpoints[0] - midpoints[1]) ** 2 - 9 * spreads.sum(), 0.0)
    return complex(variance * np.sum(midpoints / spreads)), float(np.sqrt(variance + excess / 8))


def _require_all_four(seen: NDArray[np.bool_], corners: Positions) -> None:
    if not seen.all():
        place = corners[np.argmin(seen)]
        raise NotFound(
            f"the poke near ({place.real:.0f}, {place.imag:.0f}) is missing or too faint"
        )


def _levelled(values: Image, used: NDArray[np.bool_]) -> Image:
    """Less each window's mean, which is the same as fitting a background to it."""
    counts = np.maximum(used.sum(axis=-1, keepdims=True), 1)
    return np.asarray((values - (values * used).sum(axis=-1, keepdims=True) / counts) * used)


class _PokeWindows:
    """The pixels around each poke, as arrays of shape (4, pixels)."""

    def __init__(self, changed: Difference, centers: Positions, width_px: float) -> None:
        places, pixels, usable, disc = windows(changed.valid, centers, _WINDOW_WIDTHS * width_px)
        blur_px = (0, width_px / 2, width_px / 2)
        light = ndimage.gaussian_filter(changed.illumination[pixels], blur_px, mode="nearest")
        slope_y, slope_x = np.gradient(light, axis=(1, 2))
        self._light = light[:, disc]
        self._slope = np.asarray(slope_x - 1j * slope_y)[:, disc]
        self._places = places[:, disc]
        self._width_px = width_px
        # Now that the pokes are known, all the rest of each row can measure its bias.
        quiet = changed.valid.copy()
        quiet[pixels] = False
        biases = row_offsets(changed.change, quiet, changed.noise)
        self.change = (changed.change[pixels] - biases[pixels[0]])[:, disc]
        self.valid = usable[:, disc]
        self._is_clear = np.abs(self.change).max(axis=1).min() > _CLEAR_SNR * changed.noise

    def shapes(self, centers: Positions) -> Image:
        """Round profiles whose sum fits a poke: a plain core, and others that conserve light."""
        offset = self._places - centers[:, None]
        u = (offset.real**2 + offset.imag**2) / (2 * self._width_px**2)
        light, tilt = self._light, (self._slope * offset).real / 2
        first = light * (1 - u) + tilt
        second = u * (first + light)
        bell = np.exp(-u)
        shapes = [light, first, second, u * (second + u * light)]
        if self._is_clear:  # in a noisy frame, so narrow a shape would only fit the noise
            shapes.append((light + 2.5 * (tilt - u * light)) * bell**1.5)
        return np.asarray(np.array(shapes) * bell)
