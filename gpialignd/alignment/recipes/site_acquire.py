"""The adapter that lets a site's ``Recipe.acquire`` run on an imager."""

from collections.abc import Hashable

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Imager, Light, View
from gpialignd.alignment.recipes.base import Acquire, Layout, TakeSet, Traits
from gpialignd.alignment.recipes.spots import SpotMaker


def traits_of(acquire: Acquire) -> Traits:
    """Return those of a recipe that has the public kind of ``acquire``."""

    def start(imager: Imager, layout: Layout) -> TakeSet:
        view, chances = _StarView(imager, layout.settings), np.random.default_rng(0)
        return lambda: Frames(acquire(view, layout, imager.count, chances))

    return Traits(acquire=start, light=Light.STAR, is_costly=True)


class _StarView(SpotMaker):
    """The first argument of such a function."""

    method: tuple[Hashable, str] = None, ""

    @property
    def seconds(self) -> float:
        return self.imager.exposure_s() or 0.0

    def moves(self) -> Hashable:
        return self.imager.state

    def forget_exposure(self) -> None:
        self.imager.forget(View.LIT)

    def forget_dark(self) -> None:
        self.imager.forget(View.DARK)
