"""What a wavefront sensor can tell of the DM and the beam."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.alignment.acquisition.pokes import FIRST_POKE_UM, largest_poke_um, within_room
from gpialignd.commissioning.survey import (
    Actuator,
    Beam,
    Defect,
    Estimate,
    Picture,
    Survey,
    View,
    defect_of,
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


def survey_wfs(view: View, poke_um: float | None = None) -> WfsSurvey:
    poke_um, signal_to_noise = _grown_poke(view, poke_um)
    patterns, changes = _push_and_pull(view, poke_um, _PATTERNS)
    wfs = find_wfs_map(patterns, changes)
    gains, gain_sigma = actuator_gains(patterns, changes, wfs)
    flat = view.expose(None, _INTENSITY_FRAMES)
    to_frame = wfs.to_actuators.inverse()
    radius = math.sqrt(np.isfinite(flat[1]).sum() / math.pi) * wfs.to_actuators.mean_scale
    relative_sigma = 2 * wfs.sigma_actuators / radius
    return WfsSurvey(
        poke_um=poke_um,
        poke_signal_to_noise=signal_to_noise,
        px_per_actuator=Estimate(to_frame.mean_scale, relative_sigma * to_frame.mean_scale),
        rotation_deg=Estimate(to_frame.rotation_deg, math.degrees(relative_sigma)),
        mirrored=to_frame.is_mirrored,
        pattern=Picture(changes[0], []),
        beam=_beam(flat[0], wfs),
        gains=gains,
        gain_sigma=gain_sigma,
        defects=_defects(gains, gain_sigma, flat[1], wfs),
        wfs=wfs,
    )


def wfs_beam_again(view: View, survey: WfsSurvey) -> Beam | str:
    wfs = find_wfs_map(*_push_and_pull(view, survey.poke_um, _PATTERNS_AGAIN), near=survey.wfs)
    return _beam(view.expose(None, _INTENSITY_FRAMES)[0], wfs)


def _grown_poke(view: View, typed_um: float | None) -> tuple[float, float]:
    """It doubles until the phase is clear, stops growing with it, or would near a limit."""
    most_um = typed_um or largest_poke_um(view.dm)
    poke_um, last = min(FIRST_POKE_UM, most_um), None
    while True:
        view.progress(f"trying pokes of {poke_um:.2g} um on {view.sensor}")
        first, second = (_push_and_pull(view, poke_um, 1)[1][0] for _ in range(2))
        if not (is_lit := np.isfinite(first + second)).any():
            raise NoPattern(f"{view.sensor} gives no phase: brighten the source, or start its loop")
        noise = float(np.std((first - second)[is_lit])) / math.sqrt(2) or np.finfo(float).tiny
        signal = math.sqrt(max(float(np.cov(first[is_lit], second[is_lit])[0, 1]), 0))
        if (
            last
            and last.is_clear
            and signal / poke_um < _IN_PROPORTION * last.signal / last.poke_um
        ):
            return last.poke_um, last.signal / last.noise
        last = _Trial(poke_um, signal, noise)
        if poke_um == most_um or (signal > _AMPLE_SIGNAL_TO_NOISE * noise and not typed_um):
            break
        poke_um = min(2 * poke_um, most_um)
    if signal < _LEAST_SIGNAL_TO_NOISE * noise:
        raise NoPattern(
            f"pokes of up to {poke_um:.2g} um do not show on {view.sensor}: check that the DM is "
            "powered and that no other loop drives it, or allow a larger poke"
        )
    return poke_um, min(signal / noise, 1e6)


@dataclass(frozen=True)
class _Trial:
    poke_um: float
    signal: float
    noise: float

    @property
    def is_clear(self) -> bool:
        return self.signal > 5 * self.noise


def _push_and_pull(view: View, poke_um: float, count: int) -> tuple[Image, Image]:
    """Neighbours differ by twice the poke, for which their limit must leave room."""
    signs = np.random.default_rng(_SEED).choice([-1.0, 1.0], (count, *view.dm.shape))
    size_um = min(poke_um, view.dm.max_neighbour_um / 3)
    patterns, changes = [within_room(size_um * it, view.flat_um, view.dm) for it in signs], []
    for number, pattern in enumerate(patterns):
        if number % 16 == 15:
            view.progress(f"mapping the DM on {view.sensor}: pattern {number + 1} of {count}")
        changes.append((view.expose(pattern, 1)[1] - view.expose(-pattern, 1)[1]) / 2)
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
        diameter=Estimate(2 * pupil.radius_px * scale, 4 * sigma),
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
