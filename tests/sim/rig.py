"""Benches and drivers for the simulator's tests."""

import numpy as np

from gpialign_hardware.sim import Bench, SimOptions, parts
from gpialign_hardware.sim.drivers import SimBackend

PUPIL_PATH = {"pupil_viewer_fold": "in", "fpm_wheel": "SCIENCE", "lyot_wheel": "Open"}


def lit_bench(selections=(), **options):
    """In clean light, unless flaws are asked for."""
    bench = Bench(SimOptions(**{"flaws": [], **options}))
    bench.select(**{"source": "internal", "shutter": "open", **dict(selections)})
    return bench


def lab_bench(selections=(), **options):
    """With the stop alone in the beam."""
    return lit_bench(
        {"apodizer_wheel": "out", "focal_wheel": "out", **dict(selections)}, bench="lab", **options
    )


def backend(time_scale=0, **options):
    return SimBackend(SimOptions(time_scale=time_scale, **options))


def connect(sim, part):
    [driver_type] = [each for each in sim.drivers if each.kind == parts.PARTS.kinds[part]]
    driver = driver_type(driver_type.Options(part=part), sim)
    driver.connect()
    return driver


def error(world, name, **request):
    return complex(*world.control(request)["misalignment"][name])


def poke(x, y, surface_um=0.15):
    shape = np.zeros((64, 64))
    shape[y, x] = surface_um
    return shape


def mean_frame(bench, sensor, count=16):
    return np.mean([bench.expose(sensor).data for _ in range(count)], axis=0)


def scatter(values):
    """A standard deviation that ignores bad pixels."""
    return 1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values)))


def centroid(image):
    return np.average(pixels_from(image.shape, (0, 0)), weights=image)


def pixels_from(shape, center):
    y, x = np.indices(shape)
    return x + 1j * y - complex(*center)
