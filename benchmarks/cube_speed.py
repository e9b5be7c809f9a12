"""How long the satellite spots take, raw frame to result."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import ndimage

from benchmarks.harness import Figure, median_seconds, peak_bytes, report
from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.errors import NotFound
from gpialignd.vision.satspots import find_satspots, find_satspots_in_cube

_TEN_TIMES_THE_PIXELS = np.sqrt(10)


def run(quick: bool) -> list[Figure]:
    seconds = partial(median_seconds, repeats=3 if quick else 7)
    bench = Bench(SimOptions(seed=1, ifs_slices=37, time_scale=0))
    bench.select(source="internal", shutter="open")
    cube, viewer_frame = bench.expose("ifs"), bench.expose("pupil_viewer").data
    filter_s = median_seconds(lambda: ndimage.median_filter(viewer_frame, 3))

    known = partial(find_satspots_in_cube, cube.data, cube.wavelengths_um)
    unknown = partial(find_satspots_in_cube, cube.data)
    one_slice = cube.data[len(cube.data) // 2]
    small = partial(find_satspots, one_slice)
    large = partial(find_satspots, ndimage.zoom(one_slice, _TEN_TIMES_THE_PIXELS, order=1))
    noise = np.random.default_rng(1).normal(size=cube.data.shape)

    def refuse_noise() -> None:
        with suppress(NotFound):
            find_satspots_in_cube(noise)
            raise AssertionError("spots were found in noise")

    return [
        Figure("one median filter", 1e3 * filter_s, "ms"),
        Figure("a cube, in median filters", seconds(known) / filter_s, "", at_most=100),
        Figure("the same without wavelengths", seconds(unknown) / filter_s, "", at_most=100),
        Figure("a slice, in median filters", seconds(small) / filter_s, ""),
        Figure("ten times a slice's pixels: time", seconds(large) / seconds(small), "×", 12),
        Figure(
            "ten times a slice's pixels: memory", peak_bytes(large) / peak_bytes(small), "×", 12
        ),
        Figure("a cube of pure noise is refused in", seconds(refuse_noise), "s", at_most=1),
    ]


if __name__ == "__main__":
    report(run)
