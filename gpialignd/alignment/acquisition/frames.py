"""The frames of one measurement, and the pictures that are shown of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Shot = Literal[
    "dark",
    "unpoked",
    "poked",
    "poked_x",
    "poked_y",
    "pushed",
    "pulled",
    "flood",
    "unmasked",
    "unmasked_pushed",
    "unmasked_pulled",
]

Images = dict[str, NDArray[Any]]

_LESS_DARK = ("unpoked", "unmasked", "pushed", "pulled", "unmasked_pushed", "unmasked_pulled")
_STACKS = {"waves", "tilts", "near_scan", "wide_scan"}
"""These have a frame for each of several patterns on the DM."""
_NOT_SHOWN = (
    "dark",
    "poked_x",
    "poked_y",
    "pushed",
    "pulled",
    "unmasked_pushed",
    "unmasked_pulled",
    "design",
    "tilted",
    "defocused",
)


@dataclass(frozen=True)
class Frames:
    """The averaged exposures of one measurement."""

    images: Mapping[str, NDArray[Any]]
    """By shot. A wavefront sensor's are phase maps, and it adds ``intensity``.

    A measurement that has a design holds it here as ``design``, in its own shape.
    """
    wavelengths_um: tuple[float, ...] | None = None

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.images[name]

    def views(self) -> dict[str, NDArray[Any]]:
        """The 2-D pictures on which the fits of the same names are drawn, the unmasked last."""
        views = {name: self._less_dark(name) for name in self.images if name not in _NOT_SHOWN}
        if {"pushed", "flood"} <= self.images.keys():  # A star's spots are alike in both.
            views["poked"] = middle((self["pushed"] + self["pulled"]) / 2 - self["unpoked"])
        elif "pushed" in self.images:
            views["poked"] = middle(self["pushed"] - self["pulled"]) / 2
        elif "poked" in views:
            views["poked"] = middle(self["poked"] - self["unpoked"])
        for name in views.keys() & _STACKS:
            views[name] = (self[name] - self["unpoked"]).mean(axis=0)
        if "intensity" in views:
            views.pop("unpoked", None)
        return dict(sorted(views.items(), key=lambda view: view[0] == "unmasked"))

    def lit(self) -> dict[str, NDArray[Any]]:
        """The 2-D pictures that must hold light, and not too much, by shot."""
        names = ("intensity", "unmasked") if "intensity" in self.images else (*_LESS_DARK, "flood")
        return {name: self._less_dark(name) for name in self.images if name in names}

    def _less_dark(self, name: str) -> NDArray[Any]:
        if name in _LESS_DARK and "dark" in self.images and "intensity" not in self.images:
            return np.asarray(middle(self[name]) - middle(self["dark"]))
        return middle(self[name])


def middle(image: NDArray[Any]) -> NDArray[Any]:
    """A frame as it is, or the middle slice of a cube."""
    return image[len(image) // 2] if image.ndim == 3 else image


def mean_of_sets(sets: Sequence[Frames]) -> Frames:
    """Average sets in single precision, as the archive holds them, so that a replay agrees."""
    images = {}
    for shot, first in sets[0].images.items():
        others = [each[shot] for each in sets[1:]]
        if all(other is first for other in others):
            images[shot] = first
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                total = sum(others, first.astype(np.float64))
                images[shot] = (total / len(sets)).astype(np.float32)
    return Frames(images, sets[0].wavelengths_um)
