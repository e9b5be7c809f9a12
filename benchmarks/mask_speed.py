"""The general mask fit, from raw frames to its result, in 3x3 median filters of the same frame."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.harness import Figure, median_seconds, peak_bytes, report
from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.lab.masks import MASKS, design
from gpialignd.vision import find_mask

_LARGE_SIDE_PX = 2048


def enlarged(frame: Any, factor: float = 10**0.5) -> Any:
    """The same scene, with the pixel-to-pixel noise that enlarging would smooth away."""
    smooth = ndimage.median_filter(frame, 3).astype(float)
    large = ndimage.zoom(smooth, factor, order=1)
    grain = np.tile(frame - smooth, (int(factor) + 1,) * 2)[: large.shape[0], : large.shape[1]]
    return np.clip(large + grain, 0, None).astype(frame.dtype)


def _frames(mask: str) -> tuple[list[Any], Any, Any]:
    """The masked, unmasked and dark frames; one more with the mask moved; and the true centre."""
    bench = Bench(SimOptions(bench="lab", seed=7, stop=mask, misalignment_percent=1))
    bench.select(source="internal", apodizer_wheel="out", focal_wheel="out", stop_wheel="out")
    dark = bench.expose("viewer").data
    bench.select(shutter="open")
    unmasked = bench.expose("viewer").data
    bench.select(stop_wheel="in")
    frames = [bench.expose("viewer").data, unmasked, dark]
    center = bench.true_pixels("viewer")["stop"]
    bench.move("stop_x", 0.025)  # About a tolerance.
    return frames, bench.expose("viewer").data, center


def run(quick: bool) -> Iterator[Figure]:
    seconds = partial(median_seconds, repeats=1 if quick else 5)
    cold, following = [], []
    for mask in ["six_struts"] if quick else MASKS:
        (frame, unmasked, dark), moved, _ = _frames(mask)
        find = partial(find_mask, design=design(mask), unmasked=unmasked, dark=dark)
        filter_s = seconds(partial(ndimage.median_filter, frame, 3))
        cold.append(seconds(partial(find, frame)) / filter_s)
        following.append(seconds(partial(find, moved, start=find(frame))) / filter_s)
    yield Figure("with no starting guess, in median filters", max(cold), "", at_most=10)
    yield Figure("following from the last fit, in median filters", max(following), "", at_most=3)

    frames, _, center = _frames("six_struts")

    def finder(factor: float) -> Any:
        frame, unmasked, dark = (enlarged(each, factor) if factor > 1 else each for each in frames)
        return partial(find_mask, frame, design("six_struts"), unmasked, dark)

    usual, large = finder(1), finder(np.sqrt(10))
    yield Figure("ten times the pixels: time", seconds(large) / seconds(usual), "×", at_most=12)
    yield Figure("ten times the pixels: memory", peak_bytes(large) / peak_bytes(usual), "×", 12)
    rows, columns = frames[0].shape
    frames = [each[:, (columns - rows) // 2 :][:, :rows] for each in frames]
    largest, step = finder(_LARGE_SIDE_PX / rows), (rows - 1) / (_LARGE_SIDE_PX - 1)
    error_px = abs(complex(*largest().center) * step + (columns - rows) // 2 - complex(*center))
    yield Figure("2048×2048: time", median_seconds(largest, repeats=1), "s")
    yield Figure("2048×2048: error, in the usual frame's pixels", error_px, "px", at_most=0.1)


if __name__ == "__main__":
    report(run)
