"""Measuring the raw contrast, which is what alignment is for. No corrector moves."""

import math
from collections.abc import Iterator

import numpy as np

from gpialignd.alignment.acquisition.shots import Shots
from gpialignd.alignment.acquisition.star_view import StarView
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.sequences import light_path_for
from gpialignd.alignment.recipes.analysis import layout_for
from gpialignd.alignment.recipes.base import LAMBDA_OVER_D, Frames
from gpialignd.alignment.recipes.catalogue import recipe_of, sequences_of_all
from gpialignd.alignment.results import ExposeStep
from gpialignd.alignment.settings import AlignmentSettings, ModeSettings
from gpialignd.alignment.validity.contrast_records import MEAN_FROM_LOD, MEAN_TO_LOD, Contrast, When
from gpialignd.errors import GpialignError, NotFound, Refused
from gpialignd.vision.cleaning import Image
from gpialignd.vision.contrast import peak_near, ring_levels
from gpialignd.vision.defocus import locate_blurred_spots
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.satspots import find_satspots
from gpialignd.vision.star_frames import cleaned

_REPEATS, _LEAST_STEADY = 4, 0.1
_FRAMES_FOR_EACH = 4
"""Where a recipe takes dozens of frames for a reading, they must be quick."""
_SCALE_ERRORS = {"bare star": 0.04, "satellite spots": 0.1}


def contrast_sequence(settings: AlignmentSettings, mode: str) -> str:
    """The one whose camera and set-up it is measured with."""
    names = dict.fromkeys([*sequences_of_all(settings), *settings.sequences])
    starred = [name for name in names if recipe_of(settings, name).unit == LAMBDA_OVER_D]
    if not starred:
        raise Refused("the contrast is measured through a star or focal-mask sequence: add one")
    has_spots = settings.modes[mode].satellite_ratio is not None
    for name in starred:
        if has_spots or settings.sequences[name].unmasked:
            return name
    raise Refused(
        f"the contrast needs a scale: give {starred[0]} an unmasked set-up, "
        f"or mode {mode} a satellite_ratio"
    )


def measure_contrast(context: Context, when: When) -> Contrast:
    bench, mode = context.bench, context.bench.settings.modes[context.mode]
    name = contrast_sequence(bench.settings, context.mode)
    own, recipe = bench.settings.sequences[name], recipe_of(bench.settings, name)
    frames = own.frames * (_FRAMES_FOR_EACH if recipe.acquire else 1)
    with light_path_for(context, [name]) as path:
        layout = layout_for(recipe, own, bench.instrument.dm.settings, mode)
        shots, bare = Shots(context, path, name, "contrast", layout), None
        if own.unmasked:  # First, since the mask may seat anew.
            bare = next(_rates(shots.view_with(own.unmasked), frames))
        repeats = list(_rates(shots.star_view, frames, _REPEATS))
        image, peaks = np.mean(repeats, axis=0), np.nanmax(repeats, axis=(1, 2))
        if peaks.min() < _LEAST_STEADY * peaks.max():
            raise GpialignError(f"the light on {own.sensor} came and went", code="no_light")
        if bare is None:
            star, lod_px, peak = _by_the_grid(image, mode)
        else:
            star, lod_px = _by_waves(shots.view_with({}))
            peak = peak_near(np.nan_to_num(bare), complex(*star.center), lod_px)
    rings = ring_levels(repeats, complex(*star.center), lod_px)
    is_counted = (rings.separations_lod >= MEAN_FROM_LOD) & (rings.separations_lod <= MEAN_TO_LOD)
    if not (peak > 0 and is_counted.any()):
        raise NotFound(f"{own.sensor} does not show enough of the star to give a contrast")
    scaled_by = "satellite spots" if bare is None else "bare star"
    sigmas = np.hypot(rings.sigmas, _SCALE_ERRORS[scaled_by] * rings.levels) / peak
    step = ExposeStep(
        sensor=own.sensor,
        frames_averaged=_REPEATS * frames,
        purpose=f"contrast {when}",
        setup=shots.setup,
        exposure_s=shots.star_view.seconds,
        overlays={"image": Measurement.overlay(star)},
    )
    context.listener.step(step, Frames({"image": (image / peak).astype(np.float32)}))
    return Contrast(
        when=when,
        sequence=name,
        scaled_by=scaled_by,
        unlike_mode={it: at for it, at in own.setup.items() if mode.setup.get(it, at) != at},
        separations_lod=tuple(rings.separations_lod.tolist()),
        contrasts=tuple((rings.levels / peak).tolist()),
        sigmas=tuple(sigmas.tolist()),
        mean=float(rings.levels[is_counted].mean() / peak),
        mean_sigma=float(sigmas[is_counted].mean()),
    )


def _rates(view: StarView, frames: int, repeats: int = 1) -> Iterator[Image]:
    """Counts in a second. The halo is what is measured, so no floor is taken off."""
    for _ in range(repeats):
        view.forget_dark()
        frame = view.take([(0, None)], frames)[0]
        (image,) = cleaned([frame], view.dark(frames), keeps_floor=repeats > 1)
        yield np.where(np.isfinite(frame), image, np.nan) / view.seconds


def _by_the_grid(image: Image, mode: ModeSettings) -> tuple[Measurement, float, float]:
    assert mode.satellite_radius_lod and mode.satellite_ratio
    spots = find_satspots(image)
    peak = math.fsum(spots.fluxes) / len(spots.fluxes) / mode.satellite_ratio
    return spots, spots.radius_px / mode.satellite_radius_lod, peak


def _by_waves(view: StarView) -> tuple[Measurement, float]:
    pokes_um = [(n, side * it) for n, it in enumerate(view.spot_waves_um()) for side in (1, -1)]
    *waved, unpoked = cleaned(list(view.take([*pokes_um, (-1, None)], 2).values()), view.dark())
    spots = locate_blurred_spots(waved, unpoked, view.waves.spot_cycles).spots
    return spots, spots.lod_px
