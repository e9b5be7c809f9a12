"""What a pupil camera can tell of the DM and the beam."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from gpialignd.alignment.acquisition.imager import DARK, UNPOKED, Imager
from gpialignd.alignment.acquisition.pokes import within_room
from gpialignd.commissioning.poke_size import Poke, grown_poke, why_no_pokes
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
from gpialignd.vision.actuator_gains import Gains, find_gains
from gpialignd.vision.beam_edge import find_beam_edge
from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.dm_map import DmMap, Lattice, find_dm_map
from gpialignd.vision.masks.ellipse import compass
from gpialignd.vision.measurement import as_point
from gpialignd.vision.registration.light import extent, light_in, reduced
from gpialignd.vision.registration.warp import Linear, Z

_POKE_WIDTHS = (1, 2, 3)
_TRIED_DIAMETERS = (1.0, 0.85, 0.6)
"""Of the DM: how much of it the first pattern covers."""
_MAP_FRAMES, _CENSUS_FRAMES = 16, 4
_SHIFTS = ((0, 0), (1, 1), (1, 0), (0, 1))
"""Of the lattice, in pokes' widths, so that each map rests on other actuators."""
_MOST_MAPS, _LEAST_FOUND = 16, 0.5
_WANTED_ERROR = 0.0001
"""Of the maps' mean at the rim, in diameters."""
_AGREES_ACTUATORS = 0.5
_COVERS = 3
"""How often the census pokes each actuator."""
_SEED = 2013
_MOST_BEYOND_THE_DM = 1.5
_MOST_GAIN_SIGMA = 0.15
_STUCK_SIGMAS = 4.0


@dataclass(frozen=True)
class _Map:
    """One of a lattice that was moved by ``shift`` actuators."""

    dm: DmMap
    shift: complex
    change: Image

    def actuator_at(self, pixel: Z) -> Z:
        """Of a straightened image."""
        center = complex(*self.dm.basis.lattice.center) + self.shift
        return center + self.dm.to_frame.inverse()(pixel - complex(*self.dm.center))


@dataclass(frozen=True)
class CameraSurvey(Survey):
    lattice: Lattice
    dark: Image


def survey_camera(imager: Imager, poke_um: float | None = None) -> CameraSurvey:
    dark = imager.take([DARK], _MAP_FRAMES)["dark"]
    maps, pokes = _maps(imager, dark, poke_um)
    poke_um, signal_to_noise = pokes[-1].size_um, pokes[-1].signal_to_noise
    lattice = maps[0].dm.basis.lattice
    first = maps[0].dm
    gains = (
        _census(imager, dark, maps[0], pokes[0].size_um) if first.to_frame.scales[0] > 1.7 else None
    )
    scales = [each.dm.to_frame.scales[0] for each in maps]
    unknown = np.full(imager.dm.shape, np.nan)
    return CameraSurvey(
        poke_um=poke_um,
        poke_signal_to_noise=signal_to_noise,
        px_per_actuator=Value(float(np.mean(scales)), float(np.std(scales, ddof=1))),
        rotation_deg=Value(first.rotation_deg, first.rotation_sigma_deg),
        mirrored=first.mirrored,
        pattern=Picture(maps[0].change, first.overlay()),
        beam=_beam(imager, maps),
        gains=np.where(gains.sigmas < _MOST_GAIN_SIGMA, gains.values, np.nan) if gains else unknown,
        gain_sigma=float(np.median(gains.sigmas[np.isfinite(gains.values)])) if gains else math.inf,
        defects=_defects(gains) if gains else {},
        lattice=lattice,
        dark=dark,
    )


def beam_again(imager: Imager, survey: CameraSurvey) -> Beam | str:
    return _beam(imager, [_map(imager, survey.dark, survey.lattice, survey.poke_um, 0j)])


def _maps(imager: Imager, dark: Image, typed_um: float | None) -> tuple[list[_Map], list[Poke]]:
    """Optics that blur single actuators together need wider pokes. The last width is the maps'."""
    pokes = []
    for width in _POKE_WIDTHS:
        whole = _whole_dm(imager, width)
        pokes.append(poke := grown_poke(imager, dark, whole.heights, typed_um))
        for share in _TRIED_DIAMETERS if poke.shows else ():
            with suppress(NotFound):
                start = replace(whole, diameter=share * whole.diameter)
                return _agreeing_maps(imager, dark, start, poke.size_um), pokes
    raise NoPattern(why_no_pokes(imager.viewing.sensor, poke))


def _whole_dm(imager: Imager, width: int) -> Lattice:
    rows, columns = imager.dm.shape
    middle = (columns - 1) / 2, (rows - 1) / 2
    return Lattice(
        imager.dm.shape, middle, max(rows, columns), imager.dm.bad_actuators, None, width
    )


def _agreeing_maps(imager: Imager, dark: Image, whole: Lattice, poke_um: float) -> list[_Map]:
    """With nothing known, one map could be a false match. Those of other actuators cannot."""
    lattice, maps = _fitted_to_the_light(_map(imager, dark, whole, poke_um, 0j)), []
    for seed, (x, y) in zip(range(_MOST_MAPS), cycle(_SHIFTS)):
        imager.progress(f"mapping the DM on {imager.viewing.sensor}")
        with suppress(NotFound):
            shift = lattice.poke_width * complex(x, y)
            maps.append(_map(imager, dark, replace(lattice, seed=seed), poke_um, shift))
        if seed + 1 < len(_SHIFTS):
            continue
        if len(maps) < _LEAST_FOUND * (seed + 1):
            break
        rim = complex(*maps[0].dm.center) + maps[0].dm.basis.fit.warp.radius_px * compass(16)
        places = np.array([each.actuator_at(rim) for each in maps])
        if np.abs(places - places.mean(axis=0)).max() > _AGREES_ACTUATORS:
            break
        centers = [np.mean(each.dm.basis.fit.warp(rim)) + each.shift for each in maps]
        error = np.std(centers, ddof=1) / math.sqrt(2 * len(maps))
        if error < _WANTED_ERROR * lattice.diameter or seed + 1 == _MOST_MAPS:
            return maps
    raise NoPattern("the maps of the DM disagree")


def _fitted_to_the_light(rough: _Map) -> Lattice:
    dm, lattice = rough.dm, rough.dm.basis.lattice
    middle, rms_radius_px = extent(*reduced(dm.straightened(dm.light), 1))
    pupil_px = 2 * math.sqrt(2) * rms_radius_px
    center = as_point(rough.actuator_at(middle))
    diameter = pupil_px / dm.to_frame.scales[0]
    return replace(lattice, center=center, diameter=diameter, pupil_px=pupil_px)


def _map(imager: Imager, dark: Image, lattice: Lattice, poke_um: float, shift: complex) -> _Map:
    dx, dy = round(shift.real), round(shift.imag)
    spared = tuple((x - dx, y - dy) for x, y in lattice.spared if x >= dx and y >= dy)
    center = as_point(complex(*lattice.center) - shift)
    moved = replace(lattice, center=center, spared=spared)
    rows, columns = lattice.shape
    heights = np.pad(moved.heights, ((dy, 0), (dx, 0)))[:rows, :columns]
    frames = push_and_pull(imager, poke_um * heights.astype(float), UNPOKED, count=_MAP_FRAMES)
    pushed, unpoked, pulled = frames.images.values()
    dm = find_dm_map(pushed, pulled, unpoked, moved, dark)
    return _Map(dm, shift, _change(dm, pushed, pulled, unpoked))


def _change(dm: DmMap, pushed: Image, pulled: Image, unpoked: Image) -> Image:
    return (pushed - pulled) / 2 if dm.basis.is_odd else (pushed + pulled) / 2 - unpoked


def _beam(imager: Imager, maps: list[_Map]) -> Beam | str:
    centers, sigmas, diameters = [], [], []
    for each in maps:
        try:
            edge = find_beam_edge(each.dm)
        except NotFound as error:
            return str(error)
        major, minor = edge.semi_axes
        outline = Linear.turning(edge.angle_deg).after(Linear.of_axes(major, 1j * minor))
        on_dm = each.dm.to_frame.inverse().after(outline)
        centers.append(each.actuator_at(complex(*edge.center)))
        diameters.append(2 * on_dm.scales[1])
        sigmas.append(np.array([edge.sigma_px, each.dm.sigma_px]) / each.dm.to_frame.mean_scale)
    center, (edge_sigma, map_sigma) = np.mean(centers), np.mean(sigmas, axis=0)
    rim, (rows, columns) = center + on_dm(compass(64)), imager.dm.shape
    beyond = np.max([-rim.real, -rim.imag, rim.real - (columns - 1), rim.imag - (rows - 1)]) - 0.5
    if beyond > _MOST_BEYOND_THE_DM:
        return f"the light reaches {beyond:.0f} actuators beyond the DM, so the edge may be its own"
    # The maps are independent, but the beam's fringes and dust are the same in each.
    scatter = np.var(centers, ddof=1) / 2 if len(maps) > 1 else 0.0
    sigma = math.sqrt(edge_sigma**2 + max(scatter, map_sigma**2) / len(maps))
    # Where the edge lies in its blur depends on how coherent the light is.
    diameter = Value(
        float(np.mean(diameters)), math.hypot(2 * sigma, 0.5 / each.dm.to_frame.scales[0])
    )
    return Beam(
        as_point(complex(center)),
        sigma,
        diameter,
        Picture(each.dm.straightened(each.dm.light), edge.overlay()),
    )


def _census(imager: Imager, dark: Image, seen: _Map, poke_um: float) -> Gains:
    """Each pattern is a random half of every other actuator of every other row."""
    rng, (y, x) = np.random.default_rng(_SEED), np.indices(imager.dm.shape)
    lattice = seen.dm.basis.lattice
    is_near = np.hypot(x - lattice.center[0], y - lattice.center[1]) < 0.55 * lattice.diameter + 1
    patterns, changes = [], []
    for cover in range(_COVERS):
        imager.progress(
            f"trying each actuator on {imager.viewing.sensor} ({cover + 1} of {_COVERS})"
        )
        turns = x % 2 + 2 * (y % 2) + 4 * rng.integers(2, size=x.shape)
        unpoked = light_in(imager.take([UNPOKED], _MAP_FRAMES)["unpoked"], dark).image
        for turn in range(8):
            push_um = within_room(poke_um * (is_near & (turns == turn)), imager.flat_um, imager.dm)
            frames = push_and_pull(imager, push_um, count=_CENSUS_FRAMES)
            pushed, pulled = (light_in(it, dark).image for it in frames.images.values())
            patterns.append(push_um / poke_um)
            changes.append(_change(seen.dm, pushed, pulled, unpoked))
    ghost = seen.dm.ghost
    *changes, light = (
        ghost.removed_from(np.nan_to_num(it)) if ghost else it for it in (*changes, unpoked)
    )
    return find_gains(np.array(patterns), np.array(changes), light, seen.dm, seen.shift)


def _defects(gains: Gains) -> dict[Actuator, Defect]:
    is_known = np.isfinite(gains.values) & (gains.sigmas < _MOST_GAIN_SIGMA)
    if not is_known.any():
        return {}
    is_displaced = np.abs(gains.at_rest) > _STUCK_SIGMAS * robust_sigma(gains.at_rest[is_known])
    found = {
        (x, y): defect_of(gains.values[y, x], gains.sigmas[y, x], is_displaced[y, x])
        for y, x in np.argwhere(is_known).tolist()
    }
    return {actuator: defect for actuator, defect in found.items() if defect}
