"""Taking a measurement's frames: set up, take darks, expose, poke, expose, unpoke."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.context import Context
from gpialignd.alignment.exposure_checks import check_light, check_saturation
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.pokes import pokes_um
from gpialignd.alignment.recipe import Frames, Layout, Recipe, Shot
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.errors import DeviceFault

_GROWTH = 4
"""Four times the frames halve the noise."""


class Shots:
    """Takes sets of frames for one probe, and keeps those that the sets share."""

    def __init__(self, context: Context, path: LightPath, name: str, layout: Layout) -> None:
        bench = context.bench
        self.count = layout.settings.frames
        """How many exposures each shot averages."""
        self._context = context
        self._path = path
        self._layout = layout
        self._settings = settings = layout.settings
        self._camera = bench.instrument.cameras[settings.sensor]
        self._design = bench.designs.get(name)
        self._jumps = {axis: axis.history.jumps for axis in bench.instrument.axes.values()}
        self._changes = {
            "dark": bench.settings.dark,
            "flood": settings.flood,
            "unmasked": settings.unmasked,
        }
        self._kept: dict[Shot, Frame] = {}

    def average_more(self) -> bool:
        """Use more frames from now on, unless already at the limit."""
        if self.count >= self._settings.max_frames:
            return False
        self.count = self._more_frames()
        self.forget("dark")
        return True

    def forget(self, shot: Shot) -> None:
        self._kept.pop(shot, None)

    def take(self, recipe: Recipe) -> Frames:
        """The unmasked frame comes first, since a wheel seats differently each time it moves."""
        pokes = pokes_um(recipe, self._layout, self._context.bench.instrument.dm.flat_um)
        first: tuple[Shot, ...] = ("unmasked",) if self._settings.unmasked else ()
        shots = {
            shot: self._kept.get(shot) or self._take(shot, pokes.get(shot))
            for shot in dict.fromkeys((*first, *recipe.shots, *pokes))
        }
        if len({frame.data.shape for frame in shots.values()}) > 1:
            raise DeviceFault(f"{self._camera.name} changed its frame size during the run")
        images: dict[str, NDArray[Any]] = {shot: frame.data for shot, frame in shots.items()}
        if recipe.sensor_kind == "wfs":
            images = {"intensity": images[_lit_shot(recipe)][0]} | {
                shot: maps[0 if shot == "unmasked" else 1] for shot, maps in images.items()
            }
        if "flood" in images and images["flood"].ndim == 3:
            images["flood"] = _mean_of_finite(images["flood"])  # The hole is alike in every slice.
        if self._design:
            images["design"] = self._design.image
        return Frames(images, shots[_lit_shot(recipe)].wavelengths_um)

    def check(self, frames: Frames) -> None:
        for shot, image in frames.lit().items():
            check_light(self._camera.name, image)
            check_saturation(self._camera.name, frames[shot], self._camera.settings.saturation)

    def _take(self, shot: Shot, poke_um: Surface | None) -> Frame:
        context = self._context
        setup = self._layout.mode.setup | self._settings.setup | self._changes.get(shot, {})
        self._check_nothing_has_moved()
        self._path.set_up(self._path.as_found(setup), context.abort)
        if poke_um is None:
            frame = self._expose(shot)
        else:
            with context.bench.instrument.dm.poking(poke_um, context.abort):
                frame = self._expose(shot)
        self._check_nothing_has_moved()
        if shot in ("dark", "unmasked"):
            self._kept[shot] = frame
        return frame

    def _expose(self, shot: Shot) -> Frame:
        count = self._more_frames() if shot == "unmasked" else self.count
        return self._camera.average(self._settings.exposure_s, count, self._context.abort)

    def _more_frames(self) -> int:
        return min(self.count * _GROWTH, self._settings.max_frames)

    def _check_nothing_has_moved(self) -> None:
        self._path.verify(self._context.abort)
        self._context.bench.instrument.read_axes(self._context.abort)
        for axis, jumps in self._jumps.items():
            axis.check_no_jump_since(jumps)


def _lit_shot(recipe: Recipe) -> Shot:
    """The one that best shows the recipe's ordinary light."""
    shots: tuple[Shot, ...] = ("unpoked", "pushed", "flood")
    return next(shot for shot in shots if shot in recipe.shots)


def _mean_of_finite(cube: NDArray[Any]) -> NDArray[Any]:
    finite = np.isfinite(cube)
    with np.errstate(invalid="ignore"):
        mean: NDArray[Any] = np.where(finite, cube, 0).sum(axis=0) / finite.sum(axis=0)
    return mean.astype(np.float32)
