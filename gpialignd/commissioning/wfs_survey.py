"""What a wavefront sensor can tell of the DM and the beam."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.alignment.acquisition.imager import UNPOKED, Imager
from gpialignd.alignment.acquisition.pokes import (
    grow_poke,
    largest_poke_um,
    within_room,
)
from gpialignd.commissioning.survey import (
    Actuator,
    Beam,
    Defect,
    Picture,
    Survey,
    Value,
    defect_of,
    push_and_pull,
)
from gpialignd.errors import NoPattern, NotFound
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.measurement import as_point
from gpialignd.vision.wfs_map import WfsMap, actuator_gains, find_wfs_map
from gpialignd.vision.wfs_pupil import find_wfs_pupil

_PATTERNS, _PATTERNS_AGAIN = 128, 8
_SEED = 2013
_AMPLE_SIGNAL_TO_NOISE = 50.0
_LEAST_SIGNAL_TO_NOISE = 1.0
_IN_PROPORTION = 0.85
_INTENSITY_FRAMES = 16
_STUCK_SIGMAS = 6.0


@dataclass(frozen=True)
class WfsSurvey(Survey):
    wfs: WfsMap


def survey_wfs(imager: Imager, poke_um: float | None = None) -> WfsSurvey:
    poke_um, signal_to_noise = _grown_poke(imager, poke_um)
    patterns, changes = _random_pokes(imager, poke_um, _PATTERNS)
    wfs = find_wfs_map(patterns, changes)
    gains, gain_sigma = actuator_gains(patterns, changes, wfs)
    flat = imager.take([UNPOKED], _INTENSITY_FRAMES)
    to_frame = wfs.to_actuators.inverse()
    radius = math.sqrt(np.isfinite(flat["unpoked"]).sum() / math.pi) * wfs.to_actuators.mean_scale
    relative_sigma = 2 * wfs.sigma_actuators / radius
    return WfsSurvey(
        poke_um=poke_um,
        poke_signal_to_noise=signal_to_noise,
        px_per_actuator=Value(to_frame.mean_scale, relative_sigma * to_frame.mean_scale),
        rotation_deg=Value(to_frame.rotation_deg, math.degrees(relative_sigma)),
        mirrored=to_frame.is_mirrored,
        pattern=Picture(changes[0], []),
        beam=_beam(flat["intensity"], wfs),
        gains=gains,
        gain_sigma=gain_sigma,
        defects=_defects(gains, gain_sigma, flat["unpoked"], wfs),
        wfs=wfs,
    )


def wfs_beam_again(imager: Imager, survey: WfsSurvey) -> Beam | str:
    wfs = find_wfs_map(*_random_pokes(imager, survey.poke_um, _PATTERNS_AGAIN), near=survey.wfs)
    return _beam(imager.take([UNPOKED], _INTENSITY_FRAMES)["intensity"], wfs)


def _grown_poke(imager: Imager, typed_um: float | None) -> tuple[float, float]:
    """Double a poke until the phase is clear, stops growing with it, or it nears a limit."""

    def has_levelled_off(trials: list[_Trial]) -> bool:
        last, trial = trials[-2:] if len(trials) > 1 else trials * 2
        return last.is_clear and trial.gain < _IN_PROPORTION * last.gain

    def growth(trials: list[_Trial]) -> float:
        is_ample = trials[-1].signal > _AMPLE_SIGNAL_TO_NOISE * trials[-1].noise and not typed_um
        return 1 if is_ample or has_levelled_off(trials) else 2

    trials = grow_poke(partial(_tried, imager), growth, typed_um or largest_poke_um(imager.dm))
    best = trials[-2 if has_levelled_off(trials) else -1]
    if best.signal < _LEAST_SIGNAL_TO_NOISE * best.noise:
        raise NoPattern(
            f"pokes of up to {best.poke_um:.2g} um do not show on {imager.viewing.sensor}: check "
            "that the DM is powered and that no other loop drives it, or allow a larger poke"
        )
    return best.poke_um, min(best.signal / best.noise, 1e6)


def _tried(imager: Imager, poke_um: float) -> "_Trial":
    sensor = imager.viewing.sensor
    imager.progress(f"trying pokes of {poke_um:.2g} um on {sensor}")
    first, second = (_random_pokes(imager, poke_um, 1)[1][0] for _ in range(2))
    if not (is_lit := np.isfinite(first + second)).any():
        raise NoPattern(f"{sensor} gives no phase: brighten the source, or start its loop")
    noise = float(np.std((first - second)[is_lit])) / math.sqrt(2) or np.finfo(float).tiny
    signal = math.sqrt(max(float(np.cov(first[is_lit], second[is_lit])[0, 1]), 0))
    return _Trial(poke_um, signal, noise)


@dataclass(frozen=True)
class _Trial:
    poke_um: float
    signal: float
    noise: float

    @property
    def gain(self) -> float:
        return self.signal / self.poke_um

    @property
    def is_clear(self) -> bool:
        return self.signal > 5 * self.noise


def _random_pokes(imager: Imager, poke_um: float, count: int) -> tuple[Image, Image]:
    """Neighbours differ by twice the poke, for which their limit must leave room."""
    signs = np.random.default_rng(_SEED).choice([-1.0, 1.0], (count, *imager.dm.shape))
    size_um = min(poke_um, imager.dm.max_neighbour_um / 3)
    patterns, changes = [within_room(size_um * it, imager.flat_um, imager.dm) for it in signs], []
    for number, pattern in enumerate(patterns):
        if number % 16 == 15:
            imager.progress(
                f"mapping the DM on {imager.viewing.sensor}: pattern {number + 1} of {count}"
            )
        frames = push_and_pull(imager, pattern, count=1)
        changes.append((frames["pushed"] - frames["pulled"]) / 2)
    return np.array(patterns), np.array(changes)


def _beam(intensity: NDArray[Any], wfs: WfsMap) -> Beam | str:
    try:
        pupil = find_wfs_pupil(intensity)
    except NotFound as error:
        return str(error)
    scale = wfs.to_actuators.scales[1]
    sigma = math.hypot(pupil.sigma_px * scale, wfs.sigma_actuators)
    return Beam(
        center=as_point(wfs.actuator_at(complex(*pupil.center))),
        center_sigma=sigma,
        diameter=Value(2 * pupil.radius_px * scale, 4 * sigma),
        picture=Picture(intensity, pupil.overlay()),
    )


def _defects(
    gains: Image, sigma: float, flat_phase: NDArray[Any], wfs: WfsMap
) -> dict[Actuator, Defect]:
    is_lit = np.isfinite(flat_phase)
    phase = np.where(is_lit, flat_phase, 0)
    bumps = ndimage.gaussian_filter(phase - ndimage.median_filter(phase, 5), 0.5)
    least_bump = _STUCK_SIGMAS * robust_sigma(bumps[is_lit])
    defects: dict[Actuator, Defect] = {}
    for y, x in np.argwhere(gains < 1 - sigma).tolist():
        pixel = wfs.to_actuators.inverse()(complex(x, y) - wfs.origin)
        (bump,) = ndimage.map_coordinates(bumps, [[pixel.imag], [pixel.real]], order=1)
        if defect := defect_of(gains[y, x], sigma, abs(bump) > least_bump):
            defects[x, y] = defect
    return defects
