"""A pupil camera's frames with the DM mapped on to them, and the camera's own flaws taken out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.recipes import typed_sizes
from gpialignd.alignment.recipes.base import Layout, Reading
from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map import DmMap, Lattice, find_dm_map
from gpialignd.vision.ellipse_measurement import EllipseMeasurement

_UNMASKED = ("unmasked_pushed", "unmasked_pulled", "unmasked")
_LEAST_SHADED_SHARE = 0.005
_CLEARLY_WIDER = 1.03
_MOST_OVERFILL = 1.15
_STALE_GRADED, _STALE_HARD = 0.5, 2.0
"""How far the beam may move from where the unmasked frame has it, in percent of the pupil."""
_STALE_SIGMAS = 0.15
"""A beam's profile that has moved drags a graded mask by up to twice this share of the move."""
_EDGE_SHIFT_PX = 0.6
"""Diffraction moves an edge by about this, and distortion makes that differ from side to side."""
_GHOST_SIGMA_PERCENT = 2.0
"""For each unit of a ghost too faint to see. Four of these are the pull of one 0.1 pupil away."""
_BRIGHTEST_HIDDEN_GHOST = 0.03


@dataclass(frozen=True)
class Unmasked:
    dm: DmMap
    light: Image
    frames: tuple[Image, ...]
    """What it was made from."""

    @cached_property
    def lit(self) -> NDArray[np.bool_]:
        """A Gaussian beam may be dim at its edge, so this goes by the light nearby."""
        smooth = ndimage.uniform_filter(np.nan_to_num(self.light), 3)
        nearby = ndimage.maximum_filter(smooth, min(smooth.shape) // 12 | 1)
        return np.asarray(smooth > np.maximum(0.3 * nearby, 0.05 * smooth.max()))

    @cached_property
    def beam_px(self) -> float:
        """Its widest extent, which holds even if the frame cuts it one way."""
        return float(max(np.ptp(np.flatnonzero(self.lit.any(axis))) for axis in (0, 1)))


@dataclass(frozen=True)
class PupilView:
    """Its images have no dark, ghost or distortion. The pupil's centre is where it was."""

    dm: DmMap
    image: Image
    unmasked: Unmasked | None
    layout: Layout

    @classmethod
    def of(cls, frames: Frames, layout: Layout, lattice: Lattice) -> Self:
        unmasked, poked = _unmasked(frames, layout, lattice), ("pushed", "pulled", "unpoked")
        pushed, pulled, unpoked = (frames[shot] for shot in poked)
        whole = unmasked.dm if unmasked else None
        dm = find_dm_map(pushed, pulled, unpoked, lattice, frames["dark"], unmasked=whole)
        view = cls(dm, dm.straightened(dm.light), unmasked, layout)
        view._check_mask_shows()
        return view

    @property
    def beam_shift_px(self) -> float:
        """Since the unmasked frame."""
        return math.dist(self.dm.center, self.unmasked.dm.center) if self.unmasked else 0.0

    def unmasked_where_known(self) -> Image | None:
        """Its edge may have moved with the beam, or stayed with the camera."""
        if self.unmasked is None or (reach_px := round(self.beam_shift_px)) < 1:
            return self.unmasked.light if self.unmasked else None
        lit, size = self.unmasked.lit, 2 * reach_px + 1
        is_edge = ndimage.maximum_filter(lit, size) != ndimage.minimum_filter(lit, size)
        return np.where(is_edge, np.nan, self.unmasked.light)

    def divided(self) -> Image:
        """The image under even light. Near and beyond the beam's edge, it is only levelled."""
        if self.unmasked is None:
            return self.image
        light, lit = np.nan_to_num(self.unmasked.light), self.unmasked.lit
        width_px = self.unmasked.beam_px
        inside = ndimage.minimum_filter(lit, 2 * round(0.015 * width_px + self.beam_shift_px) + 1)
        if not inside.any():
            raise NotFound("the unmasked frame shows no beam")
        size_px, level = int(0.1 * width_px) | 1, np.median(light[inside])
        total, weight = light * inside, inside.astype(np.float32)
        for _ in range(2):
            total, weight = (ndimage.uniform_filter(each, size_px) for each in (total, weight))
        nearby = (total + 1e-3 * level) / (weight + 1e-3)
        return np.asarray(
            self.image * level / np.where(inside, np.maximum(light, nearby / 3), nearby)
        )

    def pupil_px(self, mask: EllipseMeasurement) -> float:
        """A slanted DM has two scales. The smaller understates no offset, so it is preferred."""
        least, most = (each * self.layout.dm.diameter for each in self.dm.to_frame.scales)
        return least if sum(mask.semi_axes) < _MOST_OVERFILL * least else most

    def reading(self, mask: EllipseMeasurement, is_graded: bool) -> Reading:
        dm, percent_px = self.dm, self.pupil_px(mask) / 100
        beam_px = self.unmasked.beam_px if self.unmasked else None
        typed_sizes.check_pupil(self.layout, 100 * percent_px, sum(mask.semi_axes), beam_px)
        moved, sigmas_px = self.beam_shift_px / percent_px, [mask.sigma_px, dm.sigma_px]
        if is_graded:  # None of these leaves a mark in the fit.
            hidden = _GHOST_SIGMA_PERCENT * min(dm.faintest_ghost, _BRIGHTEST_HIDDEN_GHOST)
            sigmas_px += [hidden * percent_px, _STALE_SIGMAS * self.beam_shift_px, dm.stray_px / 2]
        else:
            sigmas_px.append(_EDGE_SHIFT_PX * dm.distortion_px / (50 * percent_px))
        most_moved = _STALE_GRADED if is_graded else _STALE_HARD
        details = {
            "pupil_px": 100 * percent_px,
            "distortion_px": dm.distortion_px,
            "ghost": dm.ghost.fraction if dm.ghost else 0.0,
        }
        return Reading(
            tuple(np.subtract(mask.center, dm.center) / percent_px),
            math.hypot(*sigmas_px) / percent_px,
            {"unpoked": mask, "poked": dm},
            details,
            needs_new_unmasked=moved > most_moved,
            beam_shift=moved,
            most_beam_shift=most_moved,
            may_be_the_beam=not self.unmasked,
            carried=self.unmasked,
        )

    def check_edge_is_its_own(self, mask: EllipseMeasurement) -> None:
        """For a mask that has nothing but a round outline to be known by."""
        outline_px = sum(mask.semi_axes)
        if not (self.unmasked and self.unmasked.beam_px > _CLEARLY_WIDER * outline_px):
            typed_sizes.check_not_the_beam(outline_px, self.pupil_px(mask))

    def _check_mask_shows(self) -> None:
        """The beam's own edge is centred on the DM, and would pass for a mask that is aligned."""
        if self.unmasked is None:
            return
        image, light = (
            ndimage.uniform_filter(np.nan_to_num(each), 3)
            for each in (self.image, self.unmasked.light)
        )
        inside = ndimage.minimum_filter(self.unmasked.lit, 2 * math.ceil(self.beam_shift_px) + 1)
        through = image[inside] / light[inside]
        if (
            through.size
            and np.mean(through < 0.65 * np.percentile(through, 90)) < _LEAST_SHADED_SHARE
        ):
            raise NotFound("the light is the same as with unmasked: is the mask in the beam?")


def _unmasked(frames: Frames, layout: Layout, lattice: Lattice) -> Unmasked | None:
    """The last reading's is used again only if it was made from these very frames."""
    if "unmasked" not in frames.images:
        return None
    pushed, pulled, unpoked, dark = sources = tuple(frames[shot] for shot in (*_UNMASKED, "dark"))
    last = layout.previous and layout.previous.carried
    if isinstance(last, Unmasked) and all(
        a is b for a, b in zip(last.frames, sources, strict=True)
    ):
        return last
    dm = find_dm_map(pushed, pulled, unpoked, lattice, dark)
    return Unmasked(dm, dm.straightened(dm.light), sources)
