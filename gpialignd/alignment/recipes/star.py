"""The recipe ``star``: the satellite spots' centre against the mask's hole, seen in a flood."""

from contextlib import suppress
from dataclasses import replace

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.recipes import typed_sizes
from gpialignd.alignment.recipes.base import (
    LAMBDA_OVER_D,
    Layout,
    Reading,
    Recipe,
    Traits,
    reading_between,
)
from gpialignd.devices.mirror import Surface
from gpialignd.errors import NotFound
from gpialignd.vision.mask_hole import find_mask_hole
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.satspots import find_satspots, find_satspots_in_cube

_DOUBTFUL_OF_TOLERANCE, _DOUBTFUL_OF_OFFSET = 1 / 6, 1 / 5
_WAVES_UM = 0.012
"""Of the two together. In the H band, their spots are about as bright as those of GPI's grid."""


def _analyse(frames: Frames, layout: Layout) -> Reading:
    hole, image = find_mask_hole(frames["flood"]), frames["unpoked"]
    radius_lod = layout.mode.satellite_radius_lod
    assert radius_lod is not None, "the configuration's checks require it"
    spots: Measurement
    if image.ndim == 2:
        spots = single = find_satspots(image)
        lod_px = single.radius_px / radius_lod
    else:
        spots = cube = typed_sizes.find_spots_as_typed(frames, layout, radius_lod)
        lod_px = cube.slices[len(image) // 2].radius_px / radius_lod
    fits: dict[str, Measurement] = {"unpoked": spots, "flood": hole}
    if "pushed" in frames.images:
        with suppress(NotFound):
            fits["poked"] = waved = _spots_of_waves(frames, layout, lod_px)
            spots = min(spots, waved, key=lambda each: each.sigma_px)
    reading = reading_between(spots, hole, lod_px, fits)
    # Far out, the grid's spots show the way well enough.
    most_sigma = max(
        _DOUBTFUL_OF_TOLERANCE * layout.settings.tolerance, _DOUBTFUL_OF_OFFSET * reading.residual
    )
    return replace(reading, wants_fallback=spots.sigma_px / lod_px > most_sigma)


def _spots_of_waves(frames: Frames, layout: Layout, lod_px: float) -> Measurement:
    """Speckles pull at the grid's spots, but cancel between a push and a pull."""
    added = (frames["pushed"] + frames["pulled"]) / 2 - frames["unpoked"]
    radius_px = abs(Waves(layout.dm).square_cycles) * lod_px
    if added.ndim == 2:
        return find_satspots(added, radius_px=radius_px)
    return find_satspots_in_cube(added, frames.wavelengths_um, radius_px=radius_px)


def _square(layout: Layout) -> Surface:
    waves = Waves(layout.dm)
    return (waves.wave(waves.square_cycles) + waves.wave(1j * waves.square_cycles)).real / 2


_TRAITS = Traits(needs_of_mode=("satellite_radius_lod",))
_BY_GRID = Recipe("star", LAMBDA_OVER_D, "camera", ("flood", "unpoked"), _analyse, traits=_TRAITS)
_WITH_WAVES = replace(
    _BY_GRID, shots=(*_BY_GRID.shots, "pushed", "pulled"), pattern=_square, usual_poke_um=_WAVES_UM
)
STAR = replace(_BY_GRID, fallback=_WITH_WAVES)
