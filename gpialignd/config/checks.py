"""What no one section can check: that names refer to something, and that the parts fit."""

from collections.abc import Collection, Iterator

import numpy as np

from gpialignd.alignment.acquisition.imager import Light
from gpialignd.alignment.recipes.analysis import layout_for
from gpialignd.alignment.recipes.catalogue import alignment_of, recipe_of
from gpialignd.alignment.recipes.design import read_design
from gpialignd.alignment.recipes.shots import pokes_um
from gpialignd.alignment.settings import (
    ALL,
    FOUND_KEYS,
    AlignmentSettings,
    MeasurementSettings,
    SequenceSettings,
    Setup,
    is_safe_name,
)
from gpialignd.config.document import KeyPath
from gpialignd.config.schema import Config
from gpialignd.devices.mirror import check_poke, check_poke_size, load_flat
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import GpialignError, NotCommissioned
from gpialignd.settings import none_named

Problems = Iterator[tuple[KeyPath, str]]

_NAME_RULE = "a name is up to 64 letters, digits and _.+- and begins with a letter or a digit"


def name_problems(alignment: AlignmentSettings) -> Problems:
    for section in ("sequences", "measurements"):
        for name in getattr(alignment, section):
            keys = ("alignment", section, name)
            if name == ALL:
                yield keys, f"'{ALL}' means every sequence; choose another name"
            if not is_safe_name(name):
                yield keys, _NAME_RULE
            if section == "measurements" and name in alignment.sequences:
                yield keys, "a sequence has this name already"


def problems(config: Config) -> Problems:
    """Take only the first: each check relies on those before it."""
    alignment, root = config.alignment, "alignment"
    if len(mirrors := _of_kind(config, "dm")) != 1:
        yield ("devices",), f"exactly one device must be of kind dm, not {len(mirrors)}"
    yield from _setup(config, (root, "dark"), alignment.dark)
    yield from _setup(config, (root, "park"), alignment.park)
    for name, mode in alignment.modes.items():
        yield from _setup(config, (root, "modes", name, "setup"), mode.setup)
        for recipe in (recipe_of(alignment, each) for each in alignment.every_measurement()):
            for need in recipe.traits.needs_of_mode:
                if getattr(mode, need) is None:
                    yield (root, "modes", name), f"the {recipe.aligns} sequence needs {need}"
    for quantity, gauge in alignment.environment:
        if gauge is not None:
            yield from _device(config, (root, "environment", quantity), gauge, "gauge")
    used: set[str] = set()
    for name, corrector in alignment.correctors.items():
        for index, axis in enumerate(corrector.axes):
            keys = (root, "correctors", name, "axes", index)
            yield from _device(config, keys, axis, "axis")
            if axis in used:
                yield keys, f"the axis '{axis}' is already in a corrector"
            used.add(axis)
    for name, measurement in alignment.measurements.items():
        yield from _measurement(config, (root, "measurements", name), name, measurement)
    for name, sequence in alignment.sequences.items():
        if recipe_of(alignment, name).traits.is_hold_only:
            held = alignment.recipe_name(name)
            yield (root, "sequences", name), f"{held} can only be held; put it in measurements"
        yield from _measurement(config, (root, "sequences", name), name, sequence)
        yield from _sequence(config, (root, "sequences", name), name, sequence)
    for index, name in enumerate(alignment.all or ()):
        yield from _one_of((root, "all", index), name, alignment.sequences, "configured sequence")
    aligned = [alignment_of(alignment, name) for name in alignment.all or ()]
    if alignment.all == () or len(set(aligned)) < len(aligned):
        yield (root, "all"), "name at least one sequence, and one at most for each alignment"


def _measurement(config: Config, keys: KeyPath, name: str, given: MeasurementSettings) -> Problems:
    recipe = recipe_of(config.alignment, name)
    yield from _device(config, (*keys, "sensor"), given.sensor, recipe.sensor_kind)
    yield from _setup(config, (*keys, "setup"), given.setup)
    yield from _setup(config, (*keys, "flood"), given.flood)
    sensor = config.devices[given.sensor]
    if isinstance(sensor, CameraSettings) and (given.exposure_s or 0) > sensor.max_exposure_s:
        yield (*keys, "exposure_s"), f"longer than the max_exposure_s of {given.sensor}"
    for need in recipe.lacks(given):
        if need not in FOUND_KEYS:
            yield (*keys, need), f"{name} needs this"
    if given.unmasked:
        yield from _unmasked(config, (*keys, "unmasked"), name, given)
    if given.design:
        if "design" not in recipe.needs:
            yield (*keys, "design"), f"the recipe {given.recipe or name} takes no design"
        try:
            read_design(given.design)
        except GpialignError as error:
            yield (*keys, "design"), str(error)
    if given.poke_um == 0 and recipe.pattern:
        yield (*keys, "poke_um"), "it must not be zero; leave it out to have it found"
    if not given.poke_um:
        return
    if recipe.traits.light is Light.STAR and abs(given.poke_um) > config.dm.max_poke_um:
        yield (*keys, "poke_um"), f"it is past the DM's limit of {config.dm.max_poke_um:g} um"
    layout = layout_for(recipe, given, config.dm, next(iter(config.alignment.modes.values())))
    for each in recipe.with_fallbacks(given):
        if each.pattern:
            try:
                flat_um = load_flat(config.dm)
                check_poke_size(abs(given.poke_um), config.dm)
                pokes = pokes_um(each, layout, flat_um)
                for shot in pokes.keys() & each.shots:
                    check_poke(pokes[shot], flat_um, config.dm)
            except NotCommissioned:  # The DM's guard checks the pattern once there is one.
                pass
            except GpialignError as error:
                yield (*keys, "poke_um"), str(error)


def _unmasked(config: Config, keys: KeyPath, name: str, given: MeasurementSettings) -> Problems:
    if not recipe_of(config.alignment, name).has_mask:
        yield keys, f"the recipe {given.recipe or name} has no mask to take out"
    yield from _setup(config, keys, given.unmasked)
    setups = [mode.setup | given.setup for mode in config.alignment.modes.values()]
    if all(setup | given.unmasked == setup for setup in setups):
        yield keys, "it must differ from the set-up, so that the mask leaves the beam"


def _sequence(config: Config, keys: KeyPath, name: str, given: SequenceSettings) -> Problems:
    alignment = config.alignment
    yield from _one_of((*keys, "corrector"), given.corrector, alignment.correctors, "corrector")
    axis_count = len(alignment.correctors[given.corrector].axes)
    recipe = recipe_of(alignment, name)
    for other in alignment.sequences:
        theirs = recipe_of(alignment, other)
        is_alike = (theirs.unit, theirs.dimensions) == (recipe.unit, recipe.dimensions)
        if alignment_of(alignment, other) == alignment_of(alignment, name) and not is_alike:
            yield keys, f"it would share its alignment with {other}, which is unlike it; rename it"
    if given.rotation_tolerance_deg and not recipe.measures_rotation:
        message = f"the recipe {given.recipe or name} does not measure rotation"
        yield (*keys, "rotation_tolerance_deg"), message
    if recipe.dimensions == 1 and (given.hold or given.directions):
        yield keys, "a recipe of one quantity takes neither hold nor directions"
    if given.hold is not None:
        others = [each for each in alignment.every_measurement() if each != name]
        yield from _one_of((*keys, "hold"), given.hold, others, "other measurement")
        if axis_count != 4 or given.directions:
            yield (*keys, "hold"), "a hold needs a corrector of four axes, and no directions"
        if recipe_of(alignment, given.hold).dimensions != 2:
            yield (*keys, "hold"), "only a measurement of x and y can be held"
    elif given.directions is not None:
        if any(len(row) != axis_count for row in given.directions):
            yield (*keys, "directions"), f"each needs {axis_count} numbers, one for each axis"
        if np.linalg.matrix_rank(np.array(given.directions)) < 2:
            yield (*keys, "directions"), "the two must be independent"
    elif axis_count not in (
        recipe.dimensions,
        recipe.dimensions + bool(given.rotation_tolerance_deg),
    ):
        if axis_count < recipe.dimensions or recipe.dimensions == 1:
            wanted = "one axis" if recipe.dimensions == 1 else "two axes"
            yield keys, f"{name} needs a corrector of {wanted}, not of {axis_count}"
        turning = (
            ", or rotation_tolerance_deg" if recipe.measures_rotation and axis_count == 3 else ""
        )
        yield keys, f"a corrector of {axis_count} axes needs either hold or directions{turning}"


def _setup(config: Config, keys: KeyPath, setup: Setup) -> Problems:
    for selector in setup:
        yield from _device(config, (*keys, selector), selector, "selector")


def _device(config: Config, keys: KeyPath, name: str, kind: str) -> Problems:
    yield from _one_of(keys, name, _of_kind(config, kind), kind)


def _one_of(keys: KeyPath, name: str, known: Collection[str], what: str) -> Problems:
    if name not in known:
        yield keys, none_named(what, name, known)


def _of_kind(config: Config, kind: str) -> list[str]:
    return [name for name, device in config.devices.items() if device.kind == kind]
