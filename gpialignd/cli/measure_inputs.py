"""The images that one measurement needs: from the options, or from within an archived step."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gpialignd.errors import BadInput
from gpialignd.fits.reading import FitsImage, extension_names, read_fits
from gpialignd.image_files import read_image, split_extension

_POKED_KINDS = ("pokes", "cross")
_OPTIONS = ("flat", "dark", "design", "unmasked")
_POKED_AND_FLAT = (("POKED", "UNPOKED"), ("PUSHED", "PULLED"))
_PLAIN = ("INTENSITY", "UNPOKED", "IMAGE", "FLOOD")
"""Of an archived step's extensions, the first of these is its frame."""


@dataclass(frozen=True)
class Inputs:
    frame: FitsImage
    flat: FitsImage | None = None
    dark: FitsImage | None = None
    design: FitsImage | None = None
    unmasked: FitsImage | None = None


class InputReader:
    """The files that the options name are read once, however many frames there are."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args

    @cached_property
    def given(self) -> dict[str, FitsImage]:
        named = {option: getattr(self._args, option) for option in _OPTIONS}
        return {option: _read_as(option, path) for option, path in named.items() if path}

    def read(self, name: Path) -> Inputs:
        args, (path, extension) = self._args, split_extension(name)
        frame = read_image(name, args.ext, args.plane)
        inputs = Inputs(frame)
        if args.write and (extension or _is_archived(frame)):
            raise BadInput("--write is not for a chosen extension, or for an archived step")
        if _is_archived(frame) and not (extension or args.ext):
            inputs = self._archived(path)
        inputs = replace(inputs, **self.given)
        if args.kind in _POKED_KINDS and inputs.flat is None:
            raise BadInput(f"{args.kind} needs --flat: the same view with nothing poked")
        if args.kind == "mask" and inputs.design is None:
            raise BadInput("mask needs --design: an image of the mask's intensity transmission")
        return inputs

    def _archived(self, path: Path) -> Inputs:
        names, kind, planes = extension_names(path), self._args.kind, self._args.plane
        roles = {"frame": _first_of(_PLAIN, names)}
        if kind in _POKED_KINDS:
            for poked, flat in (pair for pair in _POKED_AND_FLAT if set(pair) <= set(names)):
                roles = {"frame": poked, "flat": flat}
        if "INTENSITY" not in names:  # A wavefront sensor's dark is a map of phase.
            roles["dark"] = "DARK"
        if kind == "mask":
            roles |= {"design": "DESIGN", "unmasked": "UNMASKED"}
        images = {
            role: read_image(path, name, () if role == "design" else planes)
            for role, name in roles.items()
            if name in names
        }
        if "WAVELENGTHS" in names and images["frame"].data.ndim == 3:
            listed = read_fits(path, extension="WAVELENGTHS").data
            images["frame"] = replace(
                images["frame"], wavelengths_um=tuple(listed.ravel().tolist())
            )
        return Inputs(**images)


def _is_archived(image: FitsImage) -> bool:
    return image.header.get("ORIGIN") == "gpialignd"


def _read_as(option: str, name: Path) -> FitsImage:
    """Of an archived step, the extension that is named after the option, or else its frame."""
    image, (path, extension) = read_image(name), split_extension(name)
    if extension or not _is_archived(image):
        return image
    return read_image(path, _first_of((option.upper(), *_PLAIN), extension_names(path)))


def _first_of(wanted: Sequence[str], names: Sequence[str]) -> str:
    return next((name for name in wanted if name in names), names[0])
