"""The recipe ``focal-mask``: the star against any focal-plane mask, with only the DM to show it.

A wide scan finds the mask, and a near one centres it. A mask whose shadow proves to be narrow, as
a vortex's is, is centred last by its leak.
"""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames, Images
from gpialignd.alignment.acquisition.imager import Imager, View
from gpialignd.alignment.acquisition.waves import NEAR, WIDE, Scan, Waves
from gpialignd.alignment.recipes.base import LAMBDA_OVER_D, Layout, Reading, Recipe
from gpialignd.alignment.recipes.spots import SpotMaker, star_traits
from gpialignd.devices.mirror import Surface
from gpialignd.errors import GpialignError, NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.coma import find_coma
from gpialignd.vision.least_leak import find_least_leak
from gpialignd.vision.mask_shadow import find_shadow
from gpialignd.vision.mask_throughput import Copies, map_throughput
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.star_frames import around, cleaned
from gpialignd.vision.wave_spots import Located, WaveSpots, locate_spots

Pokes = list[tuple[int | str, Surface | None]]

_TILTS = "tilts"
_TILT_LOD = 0.35
_UNCLIPPED_PERCENT = 97
_EXACT_LOD = 0.3
_REACHES_LOD = {_TILTS: 0.7, NEAR.name: 4.5, WIDE.name: math.inf}
_SURELY_WHOLE_LOD, _AGREES_LOD = 2.2, 1.5
"""Further out than the first, a near scan may show only part of a spot."""
_THROUGHPUT = "throughput_at_1.5_lod"
_NARROW_THROUGHPUT = 0.35
_LEAST_GAIN = 1.1
_SCAN_ERROR, _MOST_SCAN_ERROR_LOD = 0.1, 0.15
"""The first is a share of the offset."""
_LEAST_SCAN_ERROR_LOD, _PHASE_MASK_SCAN_ERROR_LOD = 0.006, 0.05
"""A flat field's ripples of 1 % cost the first. The Lyot stop's shape shifts a narrow shadow."""
_USUAL_PUPIL = 0.9
"""Policy: the share of the DM's width that the beam is taken to have, if that is not known."""
_MASK_COMA = "coma_before_mask_waves"
_USUAL_SHADOW_COMA_WAVES, _SHADOW_COMA_WAVES_PER_LOD, _LEAK_COMA_WAVES_PER_LOD2 = 0.008, 0.25, 0.5
"""Tuned with no added aberration: the coma that a shadow or a leak seems to show off centre."""
_MASK_COMA_MARGIN = 1.25
"""Tuned: that coma is measured more roughly than the spots', so it counts for more in sigma."""
_ABERRATION_OF_TOLERANCE = 0.28
"""Policy: three such sigmas leave a sixth of the tolerance for the residual and other errors."""
_MOST_ABERRATION_LOD = 0.1
"""Tuned: beyond this, which is 0.06 waves of coma, the leak's bowl loses its shape."""
_GROSS, _SURE_SIGMAS = 2.0, 4.0
"""Policy: a rough reading, or a noisy one, is refused only with these margins."""
_LEAKS_UNEVENLY = "leaks past the mask as it would with coma or trefoil"


class _Methods:
    """Takes each set by the method that suits the star's distance: tilts, or either scan."""

    def __init__(self, imager: Imager, layout: Layout) -> None:
        self._imager, self._layout = imager, layout
        self._spots = SpotMaker(imager, layout.settings)
        self._chances = np.random.default_rng(0)
        self._method = ""
        self._chosen_in: Hashable = None

    def __call__(self) -> Frames:
        if self._chosen_in == (self._imager.state, self._imager.count):
            return Frames(self._take(self._method))  # Sets that are averaged must be alike.
        images = self._choose()
        (self._method,) = images.keys() & _REACHES_LOD.keys()
        self._chosen_in = self._imager.state, self._imager.count
        return Frames(images)

    def _choose(self) -> Images:
        if self._method == _TILTS and (found := self._try(_TILTS)):
            return found[0]
        if not (found := self._try(NEAR.name)):
            return self._take(WIDE.name)
        images, reading = found
        if _is_narrow(reading) and reading.residual < _REACHES_LOD[_TILTS]:
            if found := self._try(_TILTS):
                return found[0]
            if (
                not reading.is_rough
            ):  # It may be on one line between quadrants, far from their centre.
                return self._take(WIDE.name)
        if reading.residual > _SURELY_WHOLE_LOD and (found := self._try(WIDE.name)):
            agrees = math.dist(found[1].offset, reading.offset) < _AGREES_LOD
            if not (agrees and _is_narrow(found[1])):
                return found[0]
        return images

    def _try(self, method: str) -> tuple[Images, Reading] | None:
        images = self._take(method)
        with suppress(NotFound):
            reading = _locate(_shown(Frames(images), self._layout))
            if reading.residual < _REACHES_LOD[method]:
                return images, reading
        return None

    def _take(self, method: str) -> Images:
        is_new, self._method = method != self._method, method
        frames = max(self._imager.count // 2, 1)
        if method != _TILTS:
            return _take_scan(
                self._spots, frames, NEAR if method == NEAR.name else WIDE, self._chances
            )
        if is_new:  # Tilts leak more than a scan's copies.
            self._imager.forget(View.LIT)
        return _take_tilts(self._spots, frames)


def _is_narrow(reading: Reading) -> bool:
    return reading.details.get(_THROUGHPUT, 0) > _NARROW_THROUGHPUT


def _take_scan(view: SpotMaker, frames: int, scan: Scan, rng: np.random.Generator) -> Images:
    """Each frame has one wave's spots too, which show how the star has dimmed and moved."""
    waves, patterns = view.spot_waves_um(), view.waves.patterns(scan, rng)
    peak_rad = max(np.percentile(np.abs(it.real), _UNCLIPPED_PERCENT) for it in patterns)
    room_um = view.most_um - np.abs(waves).max()
    um_per_rad = min(view.um_per_rad, room_um / peak_rad)
    pokes: Pokes = []
    for number, pattern in enumerate(patterns):
        wave, alone = waves[number % len(waves)], f"wave {number % len(waves)}"
        cosine, sine = (um_per_rad * np.array([pattern.real, pattern.imag])).clip(-room_um, room_um)
        pokes += [(number, wave + cosine), (alone, wave), (number, -wave + sine), ("flat", None)]
        pokes += [(number, wave - cosine), (alone, -wave), (number, -wave - sine)]
    return _images(view, scan.name, pokes, frames)


def _take_tilts(view: SpotMaker, frames: int) -> Images:
    waves, tilts = view.spot_waves_um(), view.waves.tilts(_TILT_LOD)
    room_um = view.most_um - np.abs(waves).max()
    um_per_rad = min(view.um_per_rad, room_um / np.abs(tilts).max())
    pokes: Pokes = []
    for number, wave in enumerate(waves):
        for push in (wave, -wave):
            tilted = [(n, push + um_per_rad * tilt) for n, tilt in enumerate(tilts)]
            pokes += [*tilted, (f"wave {number}", push)]
        pokes.append(("flat", None))
    return _images(view, _TILTS, pokes, frames)


def _images(view: SpotMaker, method: str, pokes: Pokes, frames: int) -> Images:
    taken = view.take(pokes, frames)
    return {
        "unpoked": taken.pop("flat"),
        "waves": np.array([it for key, it in taken.items() if isinstance(key, str)]),
        method: np.array([it for key, it in taken.items() if isinstance(key, int)]),
        "dark": view.dark(),
    }


class _Shown(NamedTuple):
    """Clean frames, and the star that their spots give."""

    method: str
    unpoked: Image
    waved: list[Image]
    own: list[Image]
    """Those of the method."""
    waves: Waves
    star: Located


def _analyse(frames: Frames, layout: Layout) -> Reading:
    """An aberration joins sigma, and is refused by name if it leaves no room in the tolerance."""
    shown, tolerance = _shown(frames, layout), layout.settings.tolerance
    pupil = 1.0 if layout.dm.pupil_diameter_actuators else _USUAL_PUPIL
    coma = find_coma(shown.waved, shown.unpoked, shown.star.spots, pupil)
    most_lod = min(_ABERRATION_OF_TOLERANCE * tolerance, _MOST_ABERRATION_LOD)
    coma_lod, has_coma = coma.lod_per_wave * coma.waves, f"has {coma.waves:.2g} waves rms of coma"
    sure_lod = coma_lod if coma.waves > _SURE_SIGMAS * coma.sigma else 0.0
    # Gross coma misleads the search for the mask too, and the axes would get the blame.
    if sure_lod > min(_GROSS * most_lod, _MOST_ABERRATION_LOD):
        raise _aberrated(has_coma, coma_lod, tolerance)
    reading = _locate(shown)
    before_waves = coma.pupil**3 * reading.details[_MASK_COMA]
    sure_waves = max(before_waves - _coma_of_offset_waves(shown.method, reading.residual), 0)
    leak_lod = coma.lod_per_wave * sure_waves
    # What an offset could explain is not refused, but it may be real, so a verdict must count it.
    counted_waves = sure_waves if reading.is_rough else before_waves
    added_lod = max(coma_lod, _MASK_COMA_MARGIN * coma.lod_per_wave * counted_waves)
    if not reading.is_rough:
        if sure_lod > most_lod:
            raise _aberrated(has_coma, coma_lod, tolerance)
        if leak_lod > max(most_lod, reading.sigma):
            raise _aberrated(_LEAKS_UNEVENLY, leak_lod, tolerance)
    comas = {"coma_waves": coma.waves, _MASK_COMA: before_waves}
    details = {**reading.details, **comas, "aberration_sigma_lod": added_lod}
    sigma = math.hypot(reading.sigma, added_lod)
    return replace(reading, sigma=sigma, fixed_sigma=added_lod, details=details)


def _coma_of_offset_waves(method: str, offset_lod: float) -> float:
    """Return the most coma that a sound star seems to have, when it is this far off centre."""
    if method == _TILTS:
        return _LEAK_COMA_WAVES_PER_LOD2 * offset_lod**2
    return _SHADOW_COMA_WAVES_PER_LOD * offset_lod


def _aberrated(symptom: str, sigma_lod: float, tolerance: float) -> GpialignError:
    return GpialignError(
        f"the star {symptom}, and that aberration leaves its place on the mask unsure by "
        f"{sigma_lod:.2g} λ/D, which is too much for a tolerance of {tolerance:g}",
        code="aberrated",
    )


def _shown(frames: Frames, layout: Layout) -> _Shown:
    (method,) = frames.images.keys() & {_TILTS, NEAR.name, WIDE.name}
    unpoked, *rest = cleaned([frames["unpoked"], *frames["waves"], *frames[method]], frames["dark"])
    waves, count = Waves(layout.dm), len(frames["waves"])
    star = locate_spots(rest[:count], unpoked, waves.spot_cycles)
    return _Shown(method, unpoked, rest[:count], rest[count:], waves, star)


def _locate(shown: _Shown) -> Reading:
    """The star against the mask, with the sigma that it would have with no aberration."""
    method, unpoked, waved, own, waves, star = shown
    spots, count = star.spots, len(waved)
    if method == _TILTS:
        mask, center, coma_waves = find_least_leak([np.mean(waved, axis=0), *own], spots)
        offset = (center - complex(*mask.center)) / spots.lod_px
        details = {_MASK_COMA: coma_waves}
        return _reading(offset, mask.sigma_px / spots.lod_px, spots, {method: mask}, details)
    patterns = [
        Copies(cycles, powers, image, waved[n % count], waves.spot_cycles[n % count])
        for n, (image, (cycles, powers)) in enumerate(
            zip(own, waves.sources(NEAR if method == NEAR.name else WIDE), strict=True)
        )
    ]
    seen = map_throughput(patterns, unpoked, star)
    if method == WIDE.name and not _is_hidden(unpoked, own, spots):
        # A wide scan is too faint beside a bare star, whose remains would pass for a shadow.
        y, x = np.indices(seen.trust.shape)
        from_star_px = np.abs(x + 1j * y + seen.corner - complex(*spots.center))
        seen.trust[from_star_px < _SURELY_WHOLE_LOD * spots.lod_px] = 0
    shadow = find_shadow(seen, spots.lod_px)
    # Two frames in three had copies, and those show where a restless star was as well.
    center = complex(*spots.center) + 2 * seen.star_shift / 3
    offset = (center - complex(*shadow.center)) / spots.lod_px
    if abs(offset) < _REACHES_LOD[_TILTS] and not _is_hidden(unpoked, own, spots):
        raise NotFound("nothing dims the star: is a focal-plane mask in the beam?")
    is_narrow = shadow.throughput > _NARROW_THROUGHPUT
    sigma = math.hypot(
        math.hypot(spots.sigma_px, shadow.sigma_px) / spots.lod_px,
        min(_SCAN_ERROR * abs(offset), _MOST_SCAN_ERROR_LOD),
        _PHASE_MASK_SCAN_ERROR_LOD if is_narrow else _LEAST_SCAN_ERROR_LOD,
    )
    seen_waves = 0 if is_narrow else shadow.coma_waves
    coma_waves = math.sqrt(max(seen_waves**2 - _USUAL_SHADOW_COMA_WAVES**2, 0))
    details = {_THROUGHPUT: shadow.throughput, _MASK_COMA: coma_waves}
    return _reading(offset, sigma, spots, {method: shadow}, details)


def _reading(
    offset: complex,
    sigma: float,
    spots: WaveSpots,
    fits: dict[str, Measurement],
    details: dict[str, float],
) -> Reading:
    return Reading(
        (offset.real, offset.imag),
        sigma,
        fits | {"waves": spots},
        details | spots.details(),
        is_rough=abs(offset) > _EXACT_LOD,
    )


def _is_hidden(unpoked: Image, scanned: Sequence[Image], spots: WaveSpots) -> bool:
    """Light that the DM throws clear of a mask adds to the total. With no mask, it cannot."""
    flat, lit = (
        around(image, complex(*spots.center), WIDE.reach * spots.lod_px)[0].sum()
        for image in (unpoked, np.mean(scanned, axis=0))
    )
    return bool(lit > _LEAST_GAIN * flat)


FOCAL_MASK = Recipe(
    "focal-mask",
    LAMBDA_OVER_D,
    "camera",
    (),
    _analyse,
    has_mask=True,
    exact_within=_EXACT_LOD,
    traits=star_traits(_Methods, max_step=4.0),
)
