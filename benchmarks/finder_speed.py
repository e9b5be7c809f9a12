"""The pupil-viewer finders, raw frame to result, beside three stock methods on the same frames.

Times are ratios to one 3x3 median filter of the frame, so they carry over between machines.
Errors are the rms distance from the simulator's truth, over benches of which half are harsh.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy import ndimage
from skimage.feature import canny
from skimage.transform import hough_ellipse

from benchmarks.harness import Figure, median_seconds, peak_bytes, report
from benchmarks.mask_speed import enlarged
from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.errors import NotFound
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.pokes import find_pokes
from gpialignd.vision.pupil import find_pupil

BENCHES = 12
QUICK_BENCHES = 2
MISALIGNMENT_PERCENT = 0.8
"""With more, the open Lyot stop would cut the telescope's pupil, and that edge would be found."""
POKED_ACTUATORS = np.ix_([24, 41], [27, 44])
POKE_UM = 0.15
FINDERS = {"apodizer": find_apodizer, "pupil": find_pupil, "lyot": find_lyot, "pokes": find_pokes}


@dataclass(frozen=True)
class Shot:
    frames: tuple[Any, ...]
    """A finder's arguments: the frame first and its dark last."""
    truth: tuple[float, float]


def _shots(seed: int) -> dict[str, Shot]:
    bench = Bench(
        SimOptions(
            seed=seed, harsh=seed % 2 == 1, misalignment_percent=MISALIGNMENT_PERCENT, flaws=()
        )
    )
    dark = bench.expose("pupil_viewer").data

    def shoot(landmark: str, *others: Any, **setup: str) -> Shot:
        bench.select(**setup)
        frame = bench.expose("pupil_viewer").data
        return Shot((frame, *others, dark), bench.true_pixels("pupil_viewer")[landmark])

    bench.select(source="internal", shutter="open", pupil_viewer_fold="in", fpm_wheel="SCIENCE")
    shots = {
        "lyot": shoot("lyot", apodizer_wheel="CLEAR"),
        "pupil": shoot("telescope", source="telescope", lyot_wheel="Open"),
        "apodizer": shoot("apodizer", source="internal", apodizer_wheel="APOD_H"),
    }
    shape_um = np.zeros((64, 64))
    shape_um[POKED_ACTUATORS] = POKE_UM
    bench.write_dm(shape_um)
    return shots | {"pokes": shoot("mems", shots["apodizer"].frames[0])}


def _filtered(frame: Any, dark: Any) -> Any:
    image = ndimage.median_filter(frame.astype(float) - dark, 3)
    return image - np.percentile(image, 20)


def _lit(frame: Any, dark: Any) -> Any:
    image = ndimage.gaussian_filter(_filtered(frame, dark), 1)
    return image > 0.5 * np.percentile(image, 95)


def _centre_of_gravity(frame: Any, dark: Any) -> Any:
    return ndimage.center_of_mass(_filtered(frame, dark) * _lit(frame, dark))[::-1]


def _opencv_ellipse(frame: Any, dark: Any) -> Any:
    """Fitted to the edge pixels near the convex hull of the light, which skips tabs and vanes."""
    lit = _lit(frame, dark).astype(np.uint8)
    points = np.vstack(cv2.findContours(lit, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0])
    hull = cv2.convexHull(points)
    depths_px = [cv2.pointPolygonTest(hull, (int(x), int(y)), True) for x, y in points[:, 0]]
    return cv2.fitEllipse(points[np.less(depths_px, 1.5)])[0]


def _hole(frame: Any, dark: Any) -> Any:
    lit = _lit(frame, dark)
    holes = ndimage.label(ndimage.binary_fill_holes(lit) & ~lit)[0]
    return holes == np.bincount(holes.ravel())[1:].argmax() + 1


def _inner_edge(frame: Any, dark: Any) -> Any:
    """By Canny's detector, as in scikit-image's own example of ``hough_ellipse``."""
    return canny(_hole(frame, dark).astype(float), sigma=2)


def _thinnest_inner_edge(frame: Any, dark: Any) -> Any:
    """The fewest pixels that close the curve. The transform's time goes as their number cubed."""
    hole = _hole(frame, dark)
    return hole & ~ndimage.binary_erosion(hole)


def _skimage_ellipse(edge: Any) -> Any:
    radius_px = int(np.ptp(edge.nonzero()[0]) / 2)
    ellipses = hough_ellipse(edge, threshold=4, accuracy=radius_px, min_size=radius_px)
    best = ellipses[ellipses["accumulator"].argmax()]
    return best["xc"], best["yc"]


def _rms_px(locate: Callable[..., Any], shots: list[Shot]) -> float:
    errors_px = [np.subtract(locate(*shot.frames), shot.truth) for shot in shots]
    return float(np.sqrt(2 * np.mean(np.square(errors_px))))


def _accuracy(kind: str, shots: list[Shot]) -> Iterator[Figure]:
    methods = {"gpialignd": lambda *frames: FINDERS[kind](*frames).center}
    if kind != "pokes":
        methods |= {"`fitEllipse`": _opencv_ellipse, "the centre of gravity": _centre_of_gravity}
    if kind == "apodizer":
        methods["`hough_ellipse`"] = lambda *frames: _skimage_ellipse(_inner_edge(*frames))
    for method, locate in methods.items():
        for grade, some in (("nominal", shots[0::2]), ("harsh", shots[1::2])):
            yield Figure(f"error of {method}, {grade}", _rms_px(locate, some), "px", column=kind)


def _cost(kind: str, shot: Shot, repeats: int) -> Iterator[Figure]:
    find, seconds = FINDERS[kind], partial(median_seconds, repeats=repeats)
    usual = partial(find, *shot.frames)
    large = partial(find, *map(enlarged, shot.frames))
    noise = np.random.default_rng(1).normal(400, 40, (len(shot.frames), *shot.frames[0].shape))

    def refuse_noise() -> None:
        with suppress(NotFound):
            find(*noise)
            raise AssertionError(f"{kind}: found in pure noise")

    usual_s, filter_s = seconds(usual), seconds(lambda: ndimage.median_filter(shot.frames[0], 3))
    figure = partial(Figure, column=kind)
    yield figure("time", 1e3 * usual_s, "ms")
    yield figure("time, in median filters", usual_s / filter_s, "", at_most=4)
    yield figure("ten times the pixels: time", seconds(large) / usual_s, "×", at_most=12)
    growth = peak_bytes(large) / peak_bytes(usual)
    yield figure("ten times the pixels: memory", growth, "×", at_most=12)
    yield figure("pure noise is refused in", 1e3 * seconds(refuse_noise), "ms", at_most=1000)
    if kind == "apodizer":
        for name, edge, least in (
            ("Canny", _inner_edge, 25),
            ("thinnest", _thinnest_inner_edge, None),
        ):
            hough_s = median_seconds(partial(_skimage_ellipse, edge(*shot.frames)), repeats=1)
            title = f"`hough_ellipse` on the {name} edge"
            yield figure(f"{title}: time", 1e3 * hough_s, "ms")
            yield figure(f"{title}: over ours", hough_s / usual_s, "×", at_least=least)


def run(quick: bool) -> list[Figure]:
    benches = [_shots(seed) for seed in range(QUICK_BENCHES if quick else BENCHES)]
    figures: list[Figure] = []
    for kind in FINDERS:
        shots = [bench[kind] for bench in benches]
        figures += [*_cost(kind, shots[0], repeats=3 if quick else 9), *_accuracy(kind, shots)]
    return figures


if __name__ == "__main__":
    report(run)
