"""The matched filter that places four spots: one Gaussian shape, drawn out along the radius."""

from dataclasses import dataclass

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.satspots.field import Field
from gpialignd.vision.windows import windows

_WINDOW_WIDTHS = 3.0
_MOST_STEPS = 15
_NARROWEST_PX = 0.5
_MODEL_ERROR_WIDTHS = 0.002


@dataclass(frozen=True)
class SpotFit:
    corners: Positions
    peaks: Image
    widths_px: Image
    """Gaussian sigmas along the radius and across it."""
    variances: Image
    """Of each corner along one axis, from noise."""


def fit_spots(field: Field, start: Positions, widths_px: Image) -> SpotFit:
    """Fit places, peaks and a common shape, each spot on its own sloping background."""
    around = windows(field.valid, start, _WINDOW_WIDTHS * widths_px.max())
    places, usable = around.places[:, around.disc], around.usable[:, around.disc]
    data = field.image[around.pixels][:, around.disc].astype(np.float64)
    outward = (start - start.mean()) / np.abs(start - start.mean())
    corners, widths, weights = start, widths_px, usable.astype(np.float64)
    for _ in range(_MOST_STEPS):
        offset = (places - corners[:, None]) / outward[:, None]
        along, across = offset.real / widths[0], offset.imag / widths[1]
        spot = np.exp(-(along**2 + across**2) / 2)
        design = np.stack([spot, spot * along, spot * across, along, across, np.ones_like(spot)], 1)
        weighted = design * weights[:, None]
        covariance = np.linalg.inv(weighted @ design.transpose(0, 2, 1) + 1e-9 * np.eye(6))
        influence = covariance @ weighted
        peaks, outwards, sideways = (influence @ data[..., None])[:, :3, 0].T
        divisor = np.maximum(peaks, max(0.2 * peaks.mean(), 1e-9))
        step = outwards / divisor * widths[0] + 1j * sideways / divisor * widths[1]
        moved = corners + outward * step / np.maximum(1, 2 * np.abs(step) / widths.min()) - start
        # A spot that a speckle has put out must not wander off to a neighbour.
        moved /= np.maximum(1, np.abs(moved) / (1.5 * widths_px.max()))
        settled = np.abs(start + moved - corners).max() < 0.003 * widths.min()
        corners = start + moved

        swellings = peaks[:, None] * spot * np.array([along, across]) ** 2
        misfits = np.stack([data, *swellings], axis=1)
        misfits -= misfits @ influence.transpose(0, 2, 1) @ design
        normal = np.einsum("pan,pn,pbn->ab", misfits, weights, misfits)
        growth = np.linalg.lstsq(normal[1:, 1:], normal[1:, 0])[0].clip(-0.3, 0.3)
        widths = np.clip(widths * np.exp(growth), _NARROWEST_PX, 1.5 * widths_px.max())
        allowed = 4 * field.noise + 0.25 * divisor[:, None]
        weights = usable / np.maximum(1, np.abs(misfits[:, 0]) / allowed) ** 2
        if settled and np.abs(growth).max() < 0.01:
            break
    # Each pixel's own misfit stands for its noise, so photon noise and flat-field errors count.
    leverage = np.einsum("pkn,pkn->pn", design, influence)
    noises = misfits[:, 0] ** 2 / np.maximum(1 - leverage, 0.2)
    spread = np.einsum("pkn,pn,k->p", influence[:, 1:3] ** 2, noises, widths**2) / 2
    spread += (_MODEL_ERROR_WIDTHS * widths.max() * divisor) ** 2
    return SpotFit(corners, peaks, widths, spread / divisor**2)
