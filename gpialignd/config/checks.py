"""What no one section can check: that names refer to something, and that the parts fit."""

from collections.abc import Collection, Iterator

import numpy as np

from gpialignd.alignment.recipe import Layout
from gpialignd.alignment.recipes import HOLD_ONLY, RECIPES
from gpialignd.alignment.settings import MeasurementSettings, SequenceSettings, Setup
from gpialignd.config.document import KeyPath
from gpialignd.config.schema import Config
from gpialignd.devices.mirror import check_poke, load_flat
from gpialignd.devices.settings import CameraSettings
from gpialignd.errors import GpialignError
from gpialignd.settings import suggest

Problems = Iterator[tuple[KeyPath, str]]


def problems(config: Config) -> Problems:
    """Take only the first: each check relies on those before it."""
    alignment, root = config.alignment, "alignment"
    if len(mirrors := _of_kind(config, "dm")) != 1:
        yield ("devices",), f"exactly one device must be of kind dm, not {len(mirrors)}"
    yield from _setup(config, (root, "dark"), alignment.dark)
    yield from _setup(config, (root, "park"), alignment.park)
    for name, mode in alignment.modes.items():
        yield from _setup(config, (root, "modes", name, "setup"), mode.setup)
        if "star" in alignment.sequences and mode.satellite_radius_lod is None:
            yield (root, "modes", name), "the star sequence needs satellite_radius_lod"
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
        yield from _one_of((root, "measurements", name), name, HOLD_ONLY, "measurement")
        yield from _measurement(config, (root, "measurements", name), name, measurement)
    runnable = [name for name in RECIPES if name not in HOLD_ONLY]
    for name, sequence in alignment.sequences.items():
        yield from _one_of((root, "sequences", name), name, runnable, "sequence")
        yield from _measurement(config, (root, "sequences", name), name, sequence)
        yield from _sequence(config, (root, "sequences", name), name, sequence)
    for index, name in enumerate(alignment.all or ()):
        yield from _one_of((root, "all", index), name, alignment.sequences, "configured sequence")
    aligned = [RECIPES[name].aligns for name in alignment.all or ()]
    if alignment.all == () or len(set(aligned)) < len(aligned):
        yield (root, "all"), "name at least one sequence, and one at most for each alignment"


def _measurement(config: Config, keys: KeyPath, name: str, given: MeasurementSettings) -> Problems:
    recipe = RECIPES[name]
    yield from _device(config, (*keys, "sensor"), given.sensor, recipe.sensor_kind)
    yield from _setup(config, (*keys, "setup"), given.setup)
    yield from _setup(config, (*keys, "flood"), given.flood)
    sensor = config.devices[given.sensor]
    if isinstance(sensor, CameraSettings) and given.exposure_s > sensor.max_exposure_s:
        yield (*keys, "exposure_s"), f"longer than the max_exposure_s of {given.sensor}"
    needs = [*recipe.needs]
    needs += ["poke_um"] if recipe.pattern else []
    needs += ["flood"] if "flood" in recipe.shots else []
    for need in needs:
        if not getattr(given, need):
            yield (*keys, need), f"{name} needs this"
    if recipe.pattern and given.poke_um:
        layout = Layout(given, config.dm, next(iter(config.alignment.modes.values())))
        try:
            check_poke(given.poke_um * recipe.pattern(layout), load_flat(config.dm), config.dm)
        except GpialignError as error:
            yield (*keys, "poke_um"), str(error)


def _sequence(config: Config, keys: KeyPath, name: str, given: SequenceSettings) -> Problems:
    alignment = config.alignment
    yield from _one_of((*keys, "corrector"), given.corrector, alignment.correctors, "corrector")
    axis_count = len(alignment.correctors[given.corrector].axes)
    if given.hold is not None:
        others = [each for each in (*alignment.sequences, *alignment.measurements) if each != name]
        yield from _one_of((*keys, "hold"), given.hold, others, "other measurement")
        if axis_count != 4 or given.directions:
            yield (*keys, "hold"), "a hold needs a corrector of four axes, and no directions"
    elif given.directions is not None:
        if any(len(row) != axis_count for row in given.directions):
            yield (*keys, "directions"), f"each needs {axis_count} numbers, one for each axis"
        if np.linalg.matrix_rank(np.array(given.directions)) < 2:
            yield (*keys, "directions"), "the two must be independent"
    elif axis_count != 2:
        yield keys, f"a corrector of {axis_count} axes needs either hold or directions"


def _setup(config: Config, keys: KeyPath, setup: Setup) -> Problems:
    for selector in setup:
        yield from _device(config, (*keys, selector), selector, "selector")


def _device(config: Config, keys: KeyPath, name: str, kind: str) -> Problems:
    yield from _one_of(keys, name, _of_kind(config, kind), kind)


def _one_of(keys: KeyPath, name: str, known: Collection[str], what: str) -> Problems:
    if name not in known:
        yield keys, f"no {what} is named '{name}'; {suggest(name, known)}"


def _of_kind(config: Config, kind: str) -> list[str]:
    return [name for name, device in config.devices.items() if device.kind == kind]
