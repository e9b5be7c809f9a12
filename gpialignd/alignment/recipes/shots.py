"""How a recipe's frames are taken: by its ``shots``, unless it chooses them as it goes."""

from functools import partial

from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.acquisition.frames import Frames, Shot
from gpialignd.alignment.acquisition.imager import FrameSpec, Imager, Light, View, Viewing
from gpialignd.alignment.acquisition.pokes import largest_poke_um, within_room
from gpialignd.alignment.recipes.base import Layout, Recipe, TakeSet
from gpialignd.alignment.recipes.design import Design
from gpialignd.devices.mirror import Surface

MORE_FRAMES = 4
"""Statistics: four times the frames halve the noise."""
_VIEWS = {"dark": View.DARK, "flood": View.FLOOD}


def viewing_for(recipe: Recipe, layout: Layout, design: Design | None = None) -> Viewing:
    """Return what a measurement looks through. A star's recipes take no unmasked frame."""
    own, light = layout.settings, recipe.traits.light
    return Viewing(
        sensor=own.sensor,
        setup=layout.mode.setup | own.setup,
        flood=own.flood,
        unmasked=own.unmasked if light is Light.BEAM else {},
        exposure_s=own.exposure_s,
        light=light,
        design=design.image if design else None,
    )


def acquisition(recipe: Recipe, imager: Imager, layout: Layout) -> TakeSet:
    """Return the function that takes each of this recipe's sets."""
    if acquire := recipe.traits.acquire:
        return acquire(imager, layout)
    return partial(_take_shots, recipe, imager, layout)


def pokes_um(recipe: Recipe, layout: Layout, flat_um: Surface) -> dict[Shot, Surface]:
    """Return each shot's poke, with any further shots that the pupil's centre calls for."""
    if recipe.pattern is None:
        return {}
    size_um = layout.settings.poke_um
    if size_um is None:
        assert recipe.usual_poke_um is not None, "the configuration's checks require it"
        size_um = min(recipe.usual_poke_um, largest_poke_um(layout.dm))
    poke_um, dm = size_um * recipe.pattern(layout), layout.dm
    pokes: dict[Shot, Surface] = {"poked": poke_um} if "poked" in recipe.shots else {}
    if "pushed" in recipe.shots:
        push_um = within_room(poke_um, flat_um, dm)
        return pokes | {"pushed": push_um, "pulled": -push_um}
    if recipe.sensor_kind == "camera":
        for shot in patterns.further_shots(dm):
            pokes[shot] = patterns.one_actuator_along(poke_um, dm, shot)
    return pokes


def _take_shots(recipe: Recipe, imager: Imager, layout: Layout) -> Frames:
    pokes = pokes_um(recipe, layout, imager.flat_um)
    specs = [
        FrameSpec(shot, pokes.get(shot), _VIEWS.get(shot, View.LIT))
        for shot in dict.fromkeys((*recipe.shots, *pokes))
    ]
    if imager.viewing.unmasked:  # These serve the whole run, so they are averaged more.
        count = min(MORE_FRAMES * imager.count, layout.settings.max_frames)
        specs.append(FrameSpec("unmasked", None, View.UNMASKED, count))
        specs += [
            FrameSpec(f"unmasked_{shot}", poke_um, View.UNMASKED, count)
            for shot, poke_um in pokes.items()
            if shot in ("pushed", "pulled")
        ]
    return imager.take(specs)
