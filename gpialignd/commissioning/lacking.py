"""Which settings a sequence needs that are neither typed nor found."""

from collections.abc import Iterator

from gpialignd.alignment.control.sequences import expand
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.config.schema import Config
from gpialignd.errors import NotCommissioned

_MOST_NAMED = 4


def check_commissioned(config: Config, sequence: str) -> None:
    names = expand(config.alignment, sequence)
    if keys := list(dict.fromkeys(key for name in names for key in _lacking(config, name))):
        more = f" and {len(keys) - _MOST_NAMED} more" if keys[_MOST_NAMED:] else ""
        raise NotCommissioned(
            f"{sequence} needs {', '.join(keys[:_MOST_NAMED])}{more}: "
            "run commission to find what the configuration leaves out"
        )


def lacking_to_measure(config: Config, measurement: str) -> Iterator[str]:
    recipe = recipe_of(config.alignment, measurement)
    if recipe.pattern:
        keys = ("pupil_center", "pupil_diameter_actuators")
        yield from (key for key in keys if getattr(config.dm, key) is None)
    for key in recipe.lacks(config.alignment.measurement(measurement)):
        yield f"{measurement}.{key}"


def _lacking(config: Config, sequence: str) -> Iterator[str]:
    settings = config.alignment.sequences[sequence]
    for measurement in filter(None, (sequence, settings.hold)):
        yield from lacking_to_measure(config, measurement)
    if config.alignment.correctors[settings.corrector].calibration_step is None:
        yield f"{settings.corrector}.calibration_step"
