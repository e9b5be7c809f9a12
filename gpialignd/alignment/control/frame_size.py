"""A number typed in pixels is wrong once the camera's window or binning has changed."""

import json

from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.settings import MeasurementSettings
from gpialignd.errors import GpialignError

_IN_PIXELS = ("wfs", "pupil_diameter_px", "lod_px_per_um")


def check_frame_size(bench: Bench, measurement: str) -> None:
    """The last frame must be of the configured size, or else as when these numbers were new."""
    settings = bench.settings.measurement(measurement)
    camera, typed_for = bench.instrument.cameras[settings.sensor], bench.memory.known.typed_for
    expected = camera.settings.frame_size or typed_for.get(_typed(settings))
    if expected not in (None, camera.frame_size):
        sizes = ["x".join(map(str, size or ())) for size in (camera.frame_size, expected)]
        keys = " and ".join(_keys(settings))
        raise GpialignError(
            f"the frames of {camera.name} are {sizes[0]} and not {sizes[1]}"
            + (f", the size for which {keys} were typed" if keys else ""),
            code="frame_size",
        )
    # The numbers of the camera's other measurements were typed for the same window.
    others = bench.settings.every_measurement().values()
    first_use = {
        _typed(each): camera.frame_size
        for each in others
        if each.sensor == camera.name and _keys(each)
    }
    bench.memory.update(
        typed_for=typed_for | first_use if camera.settings.frame_size else first_use | typed_for
    )


def forget_frame_size(bench: Bench, measurement: str) -> None:
    """For a measurement whose numbers in pixels are about to be found again."""
    settings, typed_for = bench.settings.measurement(measurement), bench.memory.known.typed_for
    others = bench.settings.every_measurement().values()
    if not any(_keys(each) for each in others if each.sensor == settings.sensor):
        kept = {
            key: it for key, it in typed_for.items() if json.loads(key)["sensor"] != settings.sensor
        }
        bench.memory.update(typed_for=kept)


def _keys(settings: MeasurementSettings) -> list[str]:
    return [key for key in _IN_PIXELS if getattr(settings, key) is not None]


def _typed(settings: MeasurementSettings) -> str:
    return settings.model_dump_json(include={"sensor", *_keys(settings)})
