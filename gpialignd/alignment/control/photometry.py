"""The bare star's peak, in the counts of frames that were taken with the mask in.

The two are exposed differently and at different times. So nothing is divided until the frames have
shown that the counts follow the exposure, and the DM's spots, which lie clear of any mask, have
shown that the same light reached the camera before, during and after, and that the peak is whole.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.imager import DARK, UNPOKED, FrameSpec, Imager, View
from gpialignd.alignment.recipes.base import CLEAR_SIGMAS, COVERAGE_SIGMAS, Matrix, Vector
from gpialignd.alignment.recipes.spots import SpotMaker
from gpialignd.alignment.settings import MeasurementSettings
from gpialignd.errors import GpialignError
from gpialignd.vision.cleaning import Image
from gpialignd.vision.contrast import peak_near, width_lod
from gpialignd.vision.defocus import locate_blurred_spots
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.star_frames import around, cleaned
from gpialignd.vision.wave_spots import WaveSpots

_PEAK_ERROR = 0.04
"""Physics: how well a peak is interpolated between pixels."""
_MOST_EXPOSURE_ERROR, _MOST_LIGHT_CHANGE = 0.15, 0.25
"""Policy. A smaller disagreement counts in sigma. A phase mask dims the spots by up to a tenth."""
_MOST_WIDENING, _LOSS_PER_WIDENING = 0.15, 2.0
"""Policy, and then physics: an Airy peak that has a fifth cut off looks a tenth wider."""
_SHORTER, _LONGER = 0.5, 1.5
_CLEAR_OF_THE_LEAK_LOD, _SPOT_LOD = 2.5, 2.0
"""Physics: the leak within the first comes and goes with the pointing. The second holds a spot."""


class Scale(NamedTuple):
    """What turns the frames of a halo into a contrast."""

    star: Measurement
    lod_px: float
    peak: float
    """Of the bare star, in the counts of those frames."""
    error: float
    """As a share."""


class _Spotted(NamedTuple):
    """A clean frame with the DM flat, and what each wave adds to it."""

    unpoked: Image
    added: list[Image]
    exposure_s: float


class _Gain(NamedTuple):
    """How the light changed when the exposure was asked to change by ``stretch``."""

    exposure_s: float
    stretch: float
    seen: float
    sigma: float

    def error(self, expected: float) -> float:
        return abs(self.seen / expected - 1)

    def is_near(self, expected: float) -> bool:
        allowed = _MOST_EXPOSURE_ERROR + COVERAGE_SIGMAS * self.sigma / expected
        return self.error(expected) < allowed


class Photometry:
    """Takes the reference frames before a halo's, and again after them."""

    def __init__(
        self, bare: Imager, masked: Imager, own: MeasurementSettings, shortest_s: float
    ) -> None:
        self._own, self._shortest_s = own, shortest_s
        self._masked = SpotMaker(masked, own)
        self._waves_um = self._masked.spot_waves_um()
        self._before = self._spotted(self._masked)
        self._spots = self._locate(self._before)
        self._bare = self._spotted(SpotMaker(bare, own))
        self._bare_gain = self._gain(bare)
        self._peak_error = math.hypot(_PEAK_ERROR, self._peak_loss())
        self._refuse_a_filter()

    def scale_for(self, halo: Imager, repeats: Sequence[Image]) -> Scale:
        """Return the scale of the frames that this imager has just taken, or refuse by name."""
        halo_s, halo_gain = halo.exposure_s() or 1.0, self._gain(halo)
        bare, gains = self._bare, (self._bare_gain, halo_gain)
        follows = all(it.is_near(it.stretch) for it in gains)
        if not (follows or self._is_fixed(halo, gains, bare.exposure_s / halo_s)):
            worst = max(gains, key=lambda it: it.error(it.stretch))
            raise GpialignError(
                f"{self._own.sensor} does not expose for as long as it is asked: {worst.stretch:g} "
                f"times {worst.exposure_s:.2g} s gave {worst.seen:.2g} times the light",
                code="wrong_exposure",
            )
        after = self._spotted(self._masked)
        change = self._light_change(after, follows)
        halo_change = self._halo_change(repeats, halo_s if follows else None, after)
        spots = self._locate(after)
        peak = peak_near(bare.unpoked, complex(*spots.center), spots.lod_px)
        errors = (it.error(it.stretch if follows else 1) for it in gains)
        error = math.hypot(self._peak_error, change, halo_change, *errors)
        return Scale(
            spots, spots.lod_px, peak * (halo_s / bare.exposure_s if follows else 1), error
        )

    def _peak_loss(self) -> float:
        """Return the share of the bare peak that full wells may have cut off, or refuse by name.

        The spots are faint copies of the star, so it has their width unless its top is cut off.
        The cuts are tangential, since a broad band smears the spots radially.
        """
        star, lod_px = complex(*self._spots.center), self._spots.lod_px
        widths_lod = []
        for added, pair in zip(self._before.added, self._pairs(), strict=True):
            across = 1j * (pair[1] - pair[0])
            seen = [(self._bare.unpoked, star), (added, pair[0]), (added, pair[1])]
            widths_lod.append([width_lod(image, at, across, lod_px) for image, at in seen])
        own_lod, *spots_lod = np.mean(widths_lod, axis=0)
        if not (widening := own_lod / np.mean(spots_lod) - 1) < _MOST_WIDENING:
            raise GpialignError(
                f"the bare star on {self._own.sensor} is {widening:.0%} wider than its spots, as "
                "if its peak were saturated: dim the source, or check the camera's saturation",
                code="saturated",
            )
        return _LOSS_PER_WIDENING * max(float(widening), 0)

    def _refuse_a_filter(self) -> None:
        """Fail now, if the references already disagree, since the halo's frames are slow."""
        if self._bare_gain.is_near(1) or not self._bare_gain.is_near(self._bare_gain.stretch):
            return  # The exposure may be the cause, and only the halo's can settle that.
        first, out = (self._fluxes(it) / it.exposure_s for it in (self._before, self._bare))
        if abs(_least_ratio(out, first) - 1) >= _MOST_LIGHT_CHANGE:
            # New spots tell a filter from a source that has changed.
            self._light_change(self._spotted(self._masked), follows=True)

    def _spotted(self, maker: SpotMaker) -> _Spotted:
        pokes_um = [(n, side * it) for n, it in enumerate(self._waves_um) for side in (1, -1)]
        taken = maker.take(
            [*pokes_um, *[(-1, None)] * len(pokes_um)], max(maker.imager.count // 4, 1)
        )
        *waved, unpoked = cleaned(list(taken.values()), maker.dark())
        return _Spotted(unpoked, [it - unpoked for it in waved], maker.imager.exposure_s() or 1.0)

    def _locate(self, seen: _Spotted) -> WaveSpots:
        waved = [seen.unpoked + it for it in seen.added]
        return locate_blurred_spots(waved, seen.unpoked, self._masked.waves.spot_cycles).spots

    def _light_change(self, after: _Spotted, follows: bool) -> float:
        """Return by what share the light differed between the references, or refuse by name."""
        first, out, last = (
            self._fluxes(it) / (it.exposure_s if follows else 1)
            for it in (self._before, self._bare, after)
        )
        sensor = self._own.sensor
        if not abs(drift := last.sum() / first.sum() - 1) < _MOST_LIGHT_CHANGE:
            raise self._came_and_went()
        ratio = _least_ratio(out, (first + last) / 2)
        if not abs(ratio - 1) < _MOST_LIGHT_CHANGE:
            raise GpialignError(
                f"with unmasked, which sets {' and '.join(self._own.unmasked)}, {sensor} gets "
                f"{max(ratio, 0):.2g} times the light that it does otherwise",
                code="light_changed",
            )
        return math.hypot(drift / 2, ratio - 1)

    def _halo_change(
        self, repeats: Sequence[Image], halo_s: float | None, after: _Spotted
    ) -> float:
        """Return by what share the halo's speckles differ from those beside the spots, or refuse.

        ``halo_s`` is None if the exposure is fixed.
        """
        references = [
            it.unpoked * (halo_s / it.exposure_s if halo_s else 1) for it in (self._before, after)
        ]
        template, *others = self._clear_of_the_leak([*repeats, *references])
        template = template - template.mean()
        seen = np.mean(others[:-2], axis=0) @ template
        expected = np.mean(others[-2:], axis=0) @ template
        sigma = np.std(others[-1] - others[-2]) / 2 * np.linalg.norm(template)
        if expected <= CLEAR_SIGMAS * sigma:  # At the spots' exposure they are lost in the noise.
            return 0.0
        if abs(seen - expected) > _MOST_LIGHT_CHANGE * expected + COVERAGE_SIGMAS * sigma:
            raise self._came_and_went()
        return float(max(abs(seen - expected) - sigma, 0) / expected)

    def _came_and_went(self) -> GpialignError:
        return GpialignError(f"the light on {self._own.sensor} came and went", code="light_changed")

    def _clear_of_the_leak(self, images: Sequence[Image]) -> Matrix:
        """Return each image's pixels that are far enough from the star to be steady."""
        y, x = np.indices(images[0].shape)
        from_star_lod = np.abs(x + 1j * y - complex(*self._spots.center)) / self._spots.lod_px
        is_used = (from_star_lod > _CLEAR_OF_THE_LEAK_LOD) & np.isfinite(images).all(axis=0)
        return np.array([image[is_used] for image in images])

    def _pairs(self) -> NDArray[np.complex128]:
        """Return the places of each wave's two spots."""
        return np.reshape([complex(*it) for it in self._spots.spots], (-1, 2))

    def _fluxes(self, seen: _Spotted) -> Vector:
        """Return the light in each wave's pair of spots, over the level around them."""
        pairs, radius_px = self._pairs(), _SPOT_LOD * self._spots.lod_px
        fluxes = np.zeros(len(pairs))
        for number, (added, pair) in enumerate(zip(seen.added, pairs, strict=True)):
            for place in pair:
                patch, offsets = around(added, place, 1.5 * radius_px)
                if (is_around := np.abs(offsets) > radius_px).any():
                    fluxes[number] += np.sum(patch[~is_around] - np.median(patch[is_around]))
        return fluxes

    def _gain(self, imager: Imager, stretch: float | None = None) -> _Gain:
        """Measure how the speckles and rings follow a change of exposure, whatever the bias."""
        exposure_s = imager.exposure_s() or 1.0
        stretch = stretch or (_SHORTER if _SHORTER * exposure_s >= self._shortest_s else _LONGER)
        pair = [FrameSpec("first"), FrameSpec("second")]
        # The template has a frame and a dark of its own, so that no noise is in both factors.
        apart = imager.take([UNPOKED, DARK])
        imager.forget(View.DARK)
        usual, stretched = imager.take([*pair, DARK]), imager.take(pair, stretch=stretch)
        frames = [each[it.name] for each in (usual, stretched) for it in pair]
        template, *others = self._clear_of_the_leak(
            [*cleaned([apart["unpoked"]], apart["dark"]), *cleaned(frames, usual["dark"])]
        )
        lights = np.reshape([it @ (template - template.mean()) for it in others], (2, 2))
        (light, other), noise = lights.mean(axis=1), np.sqrt(np.mean(np.diff(lights) ** 2)) / 2
        if light <= CLEAR_SIGMAS * noise:  # It is lost in the noise, and shows nothing either way.
            return _Gain(exposure_s, stretch, stretch, math.inf)
        return _Gain(
            exposure_s, stretch, other / light, noise * math.hypot(1, other / light) / light
        )

    def _is_fixed(self, halo: Imager, gains: Sequence[_Gain], to_bare: float) -> bool:
        """Whether the camera makes the same exposure whatever is asked."""
        return all(it.is_near(1) for it in gains) and self._gain(halo, to_bare).is_near(1)


def _least_ratio(bare: Vector, masked: Vector) -> float:
    """Return the ratio of the pair of spots that the mask dims least, since it can only dim."""
    return float(np.min(bare / np.maximum(masked, 1e-30)))
