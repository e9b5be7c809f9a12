"""The recipe ``focal-mask``: the star against any focal-plane mask, with only the DM to show it.

A wide scan finds the mask, and a near one centres it. A mask whose shadow proves to be narrow, as
a vortex's is, is centred last by its leak.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames, Images
from gpialignd.alignment.acquisition.imager import Imager, View
from gpialignd.alignment.acquisition.waves import NEAR, WIDE, Scan, Waves
from gpialignd.alignment.recipes.aberrations import refuse_gross_coma, with_coma, with_decentring
from gpialignd.alignment.recipes.base import LAMBDA_OVER_D, Layout, Reading, Recipe
from gpialignd.alignment.recipes.spots import SpotMaker, star_traits
from gpialignd.devices.mirror import Surface
from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.coma import find_coma
from gpialignd.vision.decentred_stop import find_decentring
from gpialignd.vision.least_leak import find_least_leak
from gpialignd.vision.mask_shadow import find_shadow
from gpialignd.vision.mask_throughput import Copies, map_throughput
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.star_frames import around, cleaned
from gpialignd.vision.wave_spots import Located, WaveSpots, locate_spots

Pokes = list[tuple[int | str, Surface | None]]

_TILTS, _DEFOCUSED = "tilts", "defocused"
_TILT_LOD, _DEFOCUS_WAVES = 0.35, 0.08
"""Each needs about the same stroke, and makes a phase mask leak about a tenth of the star."""
_UNCLIPPED_PERCENT = 97
_EXACT_LOD = 0.3
_REACHES_LOD = {_TILTS: 0.7, NEAR.name: 4.5, WIDE.name: math.inf}
_SURELY_WHOLE_LOD, _AGREES_LOD = 2.2, 1.5
"""Further out than the first, a near scan may show only part of a spot."""
_THROUGHPUT = "throughput_at_1.5_lod"
_NARROW_THROUGHPUTS = {NEAR.name: 0.35, WIDE.name: 0.2}
"""Tuned: a wide scan's coarse grid makes a phase mask's shadow look darker."""
_LEAST_GAIN = 1.1
_SCAN_ERROR, _MOST_SCAN_ERROR_LOD = 0.1, 0.15
"""The first is a share of the offset."""
_LEAST_SCAN_ERROR_LOD, _PHASE_MASK_SCAN_ERROR_LOD = 0.006, 0.05
"""A flat field's ripples of 1 % cost the first. The Lyot stop's shape shifts a narrow shadow."""
_USUAL_PUPIL = 0.9
"""Policy: the share of the DM's width that the beam is taken to have, if that is not known."""
_USUAL_SHADOW_COMA_WAVES = 0.008
"""Tuned: the coma that a shadow can seem to show when there is none."""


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
        if (
            _is_narrow(reading.details[_THROUGHPUT], NEAR.name)
            and reading.residual < _REACHES_LOD[_TILTS]
        ):
            if found := self._try(_TILTS):
                return found[0]
            if not reading.is_rough:  # It may be on a line between quadrants, far from the centre.
                return self._take(WIDE.name)
        if reading.residual > _SURELY_WHOLE_LOD and (found := self._try(WIDE.name)):
            agrees = math.dist(found[1].offset, reading.offset) < _AGREES_LOD
            if not (agrees and _is_narrow(found[1].details[_THROUGHPUT], WIDE.name)):
                return found[0]
        return images

    def _try(self, method: str) -> tuple[Images, Reading] | None:
        images = self._take(method)
        with suppress(NotFound):
            reading = _locate(_shown(Frames(images), self._layout)).reading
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


def _is_narrow(throughput: float, scan: str) -> bool:
    return throughput > _NARROW_THROUGHPUTS[scan]


def _take_scan(view: SpotMaker, frames: int, scan: Scan, rng: np.random.Generator) -> Images:
    """Each frame has one wave's spots too, which show how the star has dimmed and moved."""
    waves, patterns = view.spot_waves_um(), view.waves.patterns(scan, rng)
    peak_rad = max(np.percentile(np.abs(it.real), _UNCLIPPED_PERCENT) for it in patterns)
    pokes: Pokes = []
    for number, pattern in enumerate(patterns):
        wave, alone = waves[number % len(waves)], f"wave {number % len(waves)}"
        cosine, sine = view.in_um([pattern.real, pattern.imag], peak_rad)
        pokes += [(number, wave + cosine), (alone, wave), (number, -wave + sine), ("flat", None)]
        pokes += [(number, wave - cosine), (alone, -wave), (number, -wave - sine)]
    return _images(view, scan.name, pokes, frames)


def _take_tilts(view: SpotMaker, frames: int) -> Images:
    waves, tilts = view.spot_waves_um(), view.in_um(view.waves.tilts(_TILT_LOD))
    pokes: Pokes = []
    for number, wave in enumerate(waves):
        for push in (wave, -wave):
            tilted = [(n, push + tilt) for n, tilt in enumerate(tilts)]
            pokes += [*tilted, (f"wave {number}", push)]
        pokes.append(("flat", None))
    return _images(view, _TILTS, pokes, frames)


def _images(view: SpotMaker, method: str, pokes: Pokes, frames: int) -> Images:
    """Take a method's pokes, and then the first wave's spots on either side of focus."""
    wave, defocus_um = view.spot_waves_um()[0], view.in_um(view.waves.defocus(_DEFOCUS_WAVES))
    sides = {"behind": -defocus_um, "ahead": defocus_um}
    defocused = [(key, it + push) for push in (wave, -wave) for key, it in sides.items()]
    taken = view.take([*pokes, *defocused], frames)
    return {
        "unpoked": taken.pop("flat"),
        _DEFOCUSED: np.array([taken.pop(key) for key in sides]),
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
    defocused: list[Image]
    """There are none in frames that an earlier release took."""
    waves: Waves
    star: Located


class _Found(NamedTuple):
    reading: Reading
    """With the sigma that it would have with no aberration."""
    fit_coma: Callable[[], float]
    """Gives the waves rms before the mask. It is slow, and choosing a method does not need it."""


def _analyse(frames: Frames, layout: Layout) -> Reading:
    """Locate the star against its mask, and count in sigma what aberrations may have done."""
    shown, tolerance = _shown(frames, layout), layout.settings.tolerance
    spots, is_by_leak = shown.star.spots, shown.method == _TILTS
    pupil = 1.0 if layout.dm.pupil_diameter_actuators else _USUAL_PUPIL
    coma = find_coma(shown.waved, shown.unpoked, spots, pupil)
    refuse_gross_coma(coma, tolerance)
    reading, fit_coma = _locate(shown)
    reading = with_coma(reading, coma, coma.scale * fit_coma(), is_by_leak, tolerance)
    if reading.is_rough or not shown.defocused:
        return reading
    behind, ahead = shown.defocused
    decentring = find_decentring([behind, shown.waved[0], ahead], spots)
    return with_decentring(reading, decentring, is_by_leak)


def _shown(frames: Frames, layout: Layout) -> _Shown:
    (method,) = frames.images.keys() & _REACHES_LOD.keys()
    stacks = frames["waves"], frames[method], frames.images.get(_DEFOCUSED, ())
    images = iter(cleaned([frames["unpoked"], *chain(*stacks)], frames["dark"]))
    unpoked, waves = next(images), Waves(layout.dm)
    waved, own, defocused = (list(islice(images, len(it))) for it in stacks)
    star = locate_spots(waved, unpoked, waves.spot_cycles)
    return _Shown(method, unpoked, waved, own, defocused, waves, star)


def _locate(shown: _Shown) -> _Found:
    method, unpoked, waved, own, _, waves, star = shown
    spots, count = star.spots, len(waved)
    if method == _TILTS:
        mask, center, fit_coma = find_least_leak([np.mean(waved, axis=0), *own], spots)
        offset = (center - complex(*mask.center)) / spots.lod_px
        reading = _reading(offset, mask.sigma_px / spots.lod_px, spots, {method: mask}, {})
        return _Found(reading, fit_coma)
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
    details = {_THROUGHPUT: shadow.throughput}
    is_narrow = _is_narrow(shadow.throughput, method)
    sigma = math.hypot(
        math.hypot(spots.sigma_px, shadow.sigma_px) / spots.lod_px,
        min(_SCAN_ERROR * abs(offset), _MOST_SCAN_ERROR_LOD),
        _PHASE_MASK_SCAN_ERROR_LOD if is_narrow else _LEAST_SCAN_ERROR_LOD,
    )
    seen_waves = 0 if is_narrow else shadow.coma_waves
    coma_waves = math.sqrt(max(seen_waves**2 - _USUAL_SHADOW_COMA_WAVES**2, 0))
    return _Found(_reading(offset, sigma, spots, {method: shadow}, details), lambda: coma_waves)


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
