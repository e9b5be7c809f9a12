"""The star's coma, from the lopsidedness of the copies that waves on the DM make of it.

A pupil of any shape gives a copy that looks the same upside down, unless its wavefront has an odd
aberration. Places are complex, ``x + iy``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpialignd.vision.cleaning import Image
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.pupil_modes import odd_modes, stop_ring
from gpialignd.vision.star_frames import centroid, noise_of
from gpialignd.vision.wave_spots import WINDOW_LOD, WaveSpots

_STEPS_LOD = 0.4 * np.arange(-4, 5)
"""Tuned on HCIPy: they reach a spot's first ring. Further out, finer modes pass for coma."""
_PUPIL_STEPS = np.arange(-13.5, 14) / 24
_RADII = 2 * (_PUPIL_STEPS + 1j * _PUPIL_STEPS[:, None])
_EDGE_RADII = 1 / 12
_TO_IMAGE = np.exp(-2j * np.pi * np.outer(_STEPS_LOD, _PUPIL_STEPS))
_ODD_MODES = np.array([part for it in odd_modes(_RADII) for part in (it.real, it.imag)])
_COMAS = slice(2, 4)
_LEAST_PARTNER = 0.6
"""Policy: a spot that is dimmer than this share of its partner is partly behind the mask."""
_EVEN_WEIGHT = 0.15
"""Policy: coma also blurs a spot evenly, and must not be fitted to a band's smear for that."""
_MOST_ROUNDS = 12
_SHIFT_LOD_PER_WAVE = 4 * math.sqrt(8)
"""Physics: through a stop of radius s, coma tilts the light by this times 1 - s²."""
_SIGMA_OF_SHIFT = 0.55
"""Policy: the whole shift is then within two sigma."""
_LEAST_LOD_PER_WAVE = 1.6
"""Tuned on all three masks: half the worst shift, with a beam up to 5 % wider than is typed."""


class Coma(NamedTuple):
    """In waves rms over the whole pupil, whether it arises before the mask or after it."""

    waves: float
    sigma: float
    """From the noise, and from how the pairs differ. It is infinite unless two are whole."""
    lod_per_wave: float
    """What each wave of it adds to the sigma of the star's place on a mask."""
    scale: float
    """What turns coma over a pupil of diameter D into coma over the beam, which may be less."""


class _Optics(NamedTuple):
    """What is fitted, apart from the odd modes. The values are where the fit starts."""

    stop: float = 0.9
    obscuration: float = 0.25
    """As a share of the stop's radius, which is itself one of the pupil's."""
    blur_lod: float = 0.2
    light: float = 1.0
    sky: float = 0.0


_LEAST, _MOST = _Optics(0.5, 0, 0.1, 0, -1), _Optics(1.12, 0.6, 1, 9, 1)


def find_coma(waved: Sequence[Image], unpoked: Image, spots: WaveSpots, pupil: float = 1.0) -> Coma:
    """Fit the image of a ring-shaped pupil to the spots of clean frames, one for each wave.

    ``pupil`` is the beam's diameter, as a share of the D of the spots' λ/D.
    """
    places = np.reshape([complex(*it) for it in spots.spots], (-1, 2))
    changes = [image - unpoked for image in waved]
    pairs = np.array(
        [_pair(change, pair, spots.lod_px) for change, pair in zip(changes, places, strict=True)]
    )
    is_seen = np.isfinite(pairs).all(axis=(0, 1))
    is_seen &= is_seen[::-1, ::-1]
    fluxes = pairs[..., is_seen].sum(axis=-1)
    is_whole = fluxes.min(axis=1) > _LEAST_PARTNER * np.abs(fluxes).max(axis=1)
    if not is_whole.any():
        return Coma(0.0, math.inf, _LEAST_LOD_PER_WAVE, pupil**3)
    # A band's smear and the mask's own effect are opposite in the two of a pair.
    seen = pairs[is_whole].sum(axis=1)[:, is_seen] / fluxes[is_whole].sum(axis=1)[:, None]
    # A pair that lies along a line between quadrants is misshapen, so the other two outvote it.
    # The odd parts vote apart from the even ones, which a band smears in three directions.
    odd = (seen - seen[:, ::-1]) / 2
    usual_odd, free = np.median(odd, axis=0), np.full(len(_ODD_MODES), np.inf)
    usual = np.median(seen - odd, axis=0) + usual_odd

    def misfit(values: Image) -> Image:
        gaps = _image(values)[is_seen] - usual
        return np.asarray((gaps - gaps[::-1]) / 2 + _EVEN_WEIGHT * (gaps + gaps[::-1]) / 2)

    fit = optimize.least_squares(
        misfit,
        np.append(np.zeros(len(_ODD_MODES)), _Optics()),
        bounds=(np.append(-free, _LEAST), np.append(free, _MOST)),
        x_scale=0.1,
        ftol=1e-3,
        max_nfev=_MOST_ROUNDS,
    )
    influence = np.linalg.pinv(np.asarray(fit.jac)[:, : len(_ODD_MODES)])[_COMAS]
    comas = fit.x[_COMAS, None] + influence @ (odd - usual_odd).T
    noise = noise_of(changes[0]) * np.linalg.norm(influence) / fluxes[is_whole].sum(axis=1).mean()
    middle = np.median(comas, axis=1)
    gaps = np.sort(np.hypot(*(comas - middle[:, None])))
    stop = _Optics(*fit.x[len(_ODD_MODES) :]).stop
    pupil = max(pupil, min(stop, 1))
    scale = pupil**3
    return Coma(
        scale * math.hypot(*middle),
        scale * math.hypot(noise, gaps[1] / 2) if gaps.size > 1 else math.inf,
        max(_LEAST_LOD_PER_WAVE, _SIGMA_OF_SHIFT * _SHIFT_LOD_PER_WAVE * (1 - (stop / pupil) ** 2)),
        scale,
    )


def _pair(image: Image, places: Positions, lod_px: float) -> list[Image]:
    """Return both spots, centred where the star was in this frame.

    Jitter shifts each frame differently, and the median of shifted spots is itself lopsided.
    """
    shift = np.mean([centroid(image, at, WINDOW_LOD * lod_px)[0] - at for at in places])
    return [_patch(image, at + complex(shift), lod_px) for at in places]


def _patch(image: Image, place: complex, lod_px: float) -> Image:
    """The light at fixed steps about a place, and NaN beyond the frame."""

    def sampler(at: float, size: int) -> Image:
        wanted = (at + lod_px * _STEPS_LOD)[:, None]
        # Wide pixels are interpolated, and fine ones averaged. Neither loses any of a spot.
        gaps = (wanted - np.arange(size)) / max(lod_px / 3, 1)
        weights = np.sinc(gaps) * np.sinc(np.clip(gaps / 6, -1, 1))
        return np.where((wanted < 0) | (wanted > size - 1), np.nan, weights)

    return sampler(place.imag, len(image)) @ image @ sampler(place.real, image.shape[1]).T


def _image(values: Image) -> Image:
    optics = _Optics(*values[len(_ODD_MODES) :])
    passed = stop_ring(np.abs(_RADII), optics.stop, optics.obscuration, _EDGE_RADII)
    waves = np.tensordot(values[: len(_ODD_MODES)], _ODD_MODES, 1)
    field = passed * np.exp(2j * np.pi * waves)
    blur = np.exp(-0.5 * ((_STEPS_LOD - _STEPS_LOD[:, None]) / optics.blur_lod) ** 2)
    image = blur @ np.abs(_TO_IMAGE @ field @ _TO_IMAGE.T) ** 2 @ blur
    return np.asarray(optics.light * image / image.sum() + optics.sky / image.size)
