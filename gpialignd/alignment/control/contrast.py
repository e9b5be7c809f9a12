"""Measuring the raw contrast, which is what alignment is for. No corrector moves."""

import math
from dataclasses import replace

import numpy as np

from gpialignd.alignment.acquisition.bench_imager import BenchImager
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import DARK, UNPOKED, Imager, Light, View, Viewing
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.photometry import Photometry, Scale
from gpialignd.alignment.control.sequences import light_path_for
from gpialignd.alignment.recipes.analysis import refusing_odd_frames
from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS
from gpialignd.alignment.recipes.catalogue import recipe_of, sequences_of_all
from gpialignd.alignment.results import ExposeStep
from gpialignd.alignment.settings import AlignmentSettings, ModeSettings, Setup
from gpialignd.alignment.validity.contrast_records import MEAN_FROM_LOD, MEAN_TO_LOD, Contrast, When
from gpialignd.errors import GpialignError, NotFound, Refused
from gpialignd.vision.cleaning import Image
from gpialignd.vision.contrast import have_flat_tops, ring_levels
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.satspots import find_satspots
from gpialignd.vision.star_frames import cleaned

_REPEATS, _LEAST_STEADY = 4, 0.1
_FRAMES_FOR_EACH = 4
"""Policy: where a recipe takes dozens of frames for a reading, they must be quick."""
_GRID_ERROR = 0.1
"""Physics: how well the ratio of a grid's spots to the star is known."""


def contrast_sequence(settings: AlignmentSettings, mode: str) -> str:
    """Return the sequence with whose camera and set-up the contrast is measured."""
    names = dict.fromkeys([*sequences_of_all(settings), *settings.sequences])
    starred = [name for name in names if recipe_of(settings, name).traits.scales_with_band]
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
    """Measure the mean light in rings about the star, over the peak that it has with no mask."""
    bench, mode = context.bench, context.bench.settings.modes[context.mode]
    name = contrast_sequence(bench.settings, context.mode)
    own, recipe = bench.settings.sequences[name], recipe_of(bench.settings, name)
    count = own.frames * (_FRAMES_FOR_EACH if recipe.traits.is_costly else 1)
    viewing = Viewing(
        own.sensor, mode.setup | own.setup, exposure_s=own.exposure_s, light=Light.STAR
    )
    with light_path_for(context, [name]) as path, refusing_odd_frames("the contrast"):

        def imager(changes: Setup) -> Imager:
            seen = replace(viewing, setup=viewing.setup | changes)
            return BenchImager(context.session("contrast"), path, seen, count)

        if own.unmasked:
            shortest_s, _ = bench.instrument.cameras[own.sensor].settings.exposure_range_s
            photometry = Photometry(imager(own.unmasked), imager({}), own, shortest_s)
            repeats = _halo(halo := imager({}))
            scale = photometry.scale_for(halo, repeats)
        else:
            repeats = _halo(halo := imager({}))
            scale = _by_the_grid(np.mean(repeats, axis=0), mode)
        rings = ring_levels(repeats, complex(*scale.star.center), scale.lod_px)
    is_counted = (rings.separations_lod >= MEAN_FROM_LOD) & (rings.separations_lod <= MEAN_TO_LOD)
    if not (scale.peak > 0 and is_counted.any()):
        raise NotFound(f"{own.sensor} does not show enough of the star to give a contrast")
    contrasts = rings.levels / scale.peak
    sigmas = np.hypot(rings.sigmas / scale.peak, scale.error * contrasts)
    mean, mean_sigma = float(contrasts[is_counted].mean()), float(sigmas[is_counted].mean())
    if mean < -COVERAGE_SIGMAS * mean_sigma:
        message = f"the darks of {own.sensor} are brighter than the star's halo"
        raise GpialignError(message, code="light_in_dark")
    step = ExposeStep(
        sensor=own.sensor,
        frames_averaged=_REPEATS * count,
        purpose=f"contrast {when}",
        setup=viewing.setup,
        exposure_s=halo.exposure_s(),
        overlays={"image": Measurement.overlay(scale.star)},
    )
    image = np.mean(repeats, axis=0) / scale.peak
    context.listener.step(step, Frames({"image": image.astype(np.float32)}))
    return Contrast(
        when=when,
        sequence=name,
        scaled_by="bare star" if own.unmasked else "satellite spots",
        unlike_mode={it: at for it, at in own.setup.items() if mode.setup.get(it, at) != at},
        separations_lod=tuple(rings.separations_lod.tolist()),
        contrasts=tuple(contrasts.tolist()),
        sigmas=tuple(sigmas.tolist()),
        mean=mean,
        mean_sigma=mean_sigma,
    )


def _halo(imager: Imager) -> list[Image]:
    """Return repeats of the masked star, each less its own dark, with no floor taken off."""
    repeats, exposures_s = [], []
    for number in range(_REPEATS):
        imager.forget(View.DARK)
        # The order alternates, so that a bias that climbs steadily cancels.
        frames = imager.take([DARK, UNPOKED] if number % 2 else [UNPOKED, DARK])
        (image,) = cleaned([frames["unpoked"]], frames["dark"], keeps_floor=True)
        repeats.append(np.where(np.isfinite(frames["unpoked"]), image, np.nan))
        exposures_s.append(imager.exposure_s() or 1.0)
    peaks = np.nanmax(repeats, axis=(1, 2))
    if peaks.min() < _LEAST_STEADY * peaks.max():
        raise GpialignError(
            f"the light on {imager.viewing.sensor} came and went", code="light_changed"
        )
    # A leak that has grown may have shortened the exposure on the way.
    return [it * exposures_s[-1] / at_s for it, at_s in zip(repeats, exposures_s, strict=True)]


def _by_the_grid(image: Image, mode: ModeSettings) -> Scale:
    assert mode.satellite_radius_lod and mode.satellite_ratio
    spots = find_satspots(image)
    lod_px = spots.radius_px / mode.satellite_radius_lod
    if have_flat_tops(image, [complex(*it) for it in spots.spots], lod_px):
        message = "the satellite spots have flat tops, as if they were saturated: dim the source"
        raise GpialignError(message, code="saturated")
    peak = math.fsum(spots.fluxes) / len(spots.fluxes) / mode.satellite_ratio
    return Scale(spots, lod_px, peak, _GRID_ERROR)
