"""A number typed in pixels is wrong once the camera's window or binning has changed."""

from gpialignd.alignment.bench import Bench
from gpialignd.alignment.memory import PixelSettings
from gpialignd.errors import GpialignError

_IN_PIXELS = ("wfs", "pupil_diameter_px", "lod_px_per_um")


def check_frame_size(bench: Bench, measurement: str) -> None:
    """The last frame must be of the configured size, or else as when these numbers were new."""
    settings = bench.settings.measurement(measurement)
    camera, memory = bench.instrument.cameras[settings.sensor], bench.memory
    assert camera.frame_size is not None
    keys = [key for key in _IN_PIXELS if getattr(settings, key) is not None]
    typed = settings.model_dump_json(include={"sensor", *keys})
    first = memory.known.pixel_settings.get(measurement)
    expected = camera.settings.frame_size
    if expected is None and keys and first and first.typed == typed:
        expected = first.frame_size
    if expected not in (None, camera.frame_size):
        sizes = ["x".join(map(str, size or ())) for size in (camera.frame_size, expected)]
        typed_for = f", the size for which {' and '.join(keys)} were typed" if keys else ""
        raise GpialignError(
            f"the frames of {camera.name} are {sizes[0]} and not {sizes[1]}{typed_for}",
            code="frame_size",
        )
    used = PixelSettings(typed=typed, frame_size=camera.frame_size)
    memory.update(pixel_settings=memory.known.pixel_settings | {measurement: used})
