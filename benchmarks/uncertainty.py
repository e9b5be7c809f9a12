"""Is ``sigma_px`` honest? How often the truth lies within two of it, on simulated benches.

Every bench has its own flat field, illumination and misalignment, and every third is harsh. Masks,
exposures and the paper's pokes are those of the default configuration, in clean light.
Each axis is one trial.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Figure, on_every_core, report
from gpialign_hardware.sim.bench import Bench
from gpialign_hardware.sim.options import SimOptions
from gpialignd.alignment.acquisition import patterns
from gpialignd.alignment.recipes.base import Layout
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.config.loading import load_config
from gpialignd.config.schema import Config
from gpialignd.errors import NotFound
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.cross import find_cross
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.mask_hole import find_mask_hole
from gpialignd.vision.measurement import Measurement
from gpialignd.vision.pokes import find_pokes
from gpialignd.vision.pupil import find_pupil
from gpialignd.vision.satspots import find_satspots, find_satspots_in_cube
from gpialignd.vision.wfs_pattern import find_wfs_pattern
from gpialignd.vision.wfs_pupil import find_wfs_pupil

BENCHES = 100
QUICK_BENCHES = 6
AVERAGED_FRAMES = 8
MISALIGNMENT_PERCENT = 0.8
"""With more, the open Lyot stop would cut the telescope's pupil, and that edge would be found."""
HONEST_PERCENT = (90.0, 99.0)


class View:
    """The frames of one configured measurement, each taken when first wanted."""

    def __init__(self, bench: Bench, config: Config, name: str, changes: dict[str, str]) -> None:
        alignment = config.alignment
        self.settings = settings = alignment.measurement(name)
        self.layout = Layout(settings, config.devices["mems"], alignment.modes["H"])
        self.count = 1
        self._bench, self._pattern = bench, RECIPES[name].with_fallbacks(settings)[-1].pattern
        self._setup = self.layout.mode.setup | settings.setup | changes
        self._changes = {"dark": alignment.dark, "flood": settings.flood}
        self._stacks: dict[str, Any] = {}
        bench.select(**self._setup)
        self.truth = bench.true_pixels(settings.sensor)

    def __getitem__(self, shot: str) -> Any:
        """The mean of ``count`` frames."""
        if shot not in self._stacks:
            self._bench.select(**self._setup | self._changes.get(shot, {}))
            stroke_um = self.settings.poke_um if shot == "poked" else 0
            self._bench.write_dm(stroke_um * self.pattern() if stroke_um else np.zeros((64, 64)))
            frames = [
                self._bench.expose(self.settings.sensor, self.settings.exposure_s)
                for _ in range(AVERAGED_FRAMES)
            ]
            self.wavelengths_um = frames[0].wavelengths_um
            self._stacks[shot] = np.array([frame.data for frame in frames])
        return self._stacks[shot][: self.count].mean(axis=0)

    def pattern(self) -> Any:
        return self._pattern(self.layout)


def _pattern_on_wfs(view: View) -> Measurement:
    poked, wfs = view["poked"][1], view.settings.wfs
    pupil_px = view.settings.pupil_diameter_px
    template = patterns.on_the_wfs(view.pattern(), view.layout.dm, wfs, pupil_px, poked.shape)
    return find_wfs_pattern(poked, view["unpoked"][1], template, wfs.center)


def _mask(finder: Callable[..., Measurement]) -> Callable[[View], Measurement]:
    return lambda view: finder(view["unpoked"], view["dark"])


def _poked(finder: Callable[..., Measurement]) -> Callable[[View], Measurement]:
    return lambda view: finder(view["poked"], view["unpoked"], view["dark"])


BARE_TELESCOPE = {"source": "telescope", "apodizer_wheel": "CLEAR"}
# The measurement and changes to its set-up; then for each finder, its landmark and its call.
TRIALS = [
    ("telescope-pupil", {}, {
        "WFS pupil": ("telescope", lambda view: find_wfs_pupil(view["unpoked"][0])),
        "WFS pattern": ("mems", _pattern_on_wfs),
    }),
    ("apodizer", {}, {
        "apodizer": ("apodizer", _mask(find_apodizer)),
        "pokes through the apodizer": ("mems", _poked(find_pokes)),
    }),
    ("apodizer", BARE_TELESCOPE, {"pupil": ("telescope", _mask(find_pupil))}),
    ("apodizer-howfs", {}, {
        "apodizer on the HOWFS": ("apodizer", _mask(find_apodizer)),
        "cross": ("mems", _poked(find_cross)),
    }),
    ("lyot", {}, {
        "Lyot stop": ("lyot", _mask(find_lyot)),
        "pokes through the Lyot stop": ("mems", _poked(find_pokes)),
    }),
    ("star", {}, {
        "mask hole": ("hole", lambda view: find_mask_hole(view["flood"].mean(axis=0))),
        "satellite spots, slice": ("star", lambda view: find_satspots(view["unpoked"][2])),
        "satellite spots, cube": (
            "star", lambda view: find_satspots_in_cube(view["unpoked"], view.wavelengths_um)
        ),
    }),
]  # fmt: skip


def _errors(seed: int) -> dict[tuple[str, int], tuple[float, float, float]]:
    """By finder and count of frames: the error in x and y, and its sigma; NaN if it refused."""
    config, rows = load_config(), {}
    bench = Bench(
        SimOptions(
            seed=seed, harsh=seed % 3 == 2, misalignment_percent=MISALIGNMENT_PERCENT, flaws=()
        )
    )
    for name, changes, finders in TRIALS:
        view = View(bench, config, name, changes)
        for count in (1, AVERAGED_FRAMES):
            view.count = count
            for finder, (landmark, find) in finders.items():
                try:
                    found = find(view)
                    row = (*np.subtract(found.center, view.truth[landmark]), found.sigma_px)
                except NotFound:
                    row = (np.nan,) * 3
                rows[finder, count] = row
    return rows


def run(quick: bool) -> list[Figure]:
    benches = on_every_core(_errors, range(QUICK_BENCHES if quick else BENCHES))
    least, most = (None, None) if quick else HONEST_PERCENT  # A few benches cannot tell.
    figures = []
    for finder, count in benches[0]:
        figure, frames = partial(Figure, finder), "1 frame" if count == 1 else f"{count} frames"
        table = np.array([bench[finder, count] for bench in benches])
        found = table[np.isfinite(table[:, 2])]
        if len(found) < len(table):
            refused = 100 - 100 * len(found) / len(table)
            figures.append(figure(refused, "%", column=f"{frames}: refused"))
        errors_px, sigmas_px = found[:, :2], found[:, 2:]
        within = 100 * np.sum(abs(errors_px) <= 2 * sigmas_px) / max(errors_px.size, 1)
        rms_px = np.sqrt(np.sum(errors_px**2) / errors_px.size) if errors_px.size else np.nan
        figures += [
            figure(within, "%", most, least, column=f"{frames}: within two sigma"),
            figure(rms_px, "px", column=f"{frames}: rms error"),
        ]
    return figures


if __name__ == "__main__":
    report(run)
