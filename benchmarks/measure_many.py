"""``gpialign measure`` on many files, from the command to its table, beside the fits alone."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from astropy.io import fits

from benchmarks.harness import Figure, report
from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.lab.masks import design
from gpialignd.vision import find_lyot, find_mask

_STOP = "six_struts"


def run(quick: bool) -> Iterator[Figure]:
    count = 20 if quick else 200
    gpi = Bench(SimOptions(seed=7, flaws=()))
    gpi.select(source="internal", shutter="open", pupil_viewer_fold="in", fpm_wheel="SCIENCE")
    gpi.select(apodizer_wheel="CLEAR")
    lab = Bench(SimOptions(bench="lab", seed=7, stop=_STOP))
    lab.select(source="internal", shutter="open")
    lab.select(apodizer_wheel="out", focal_wheel="out", stop_wheel="out")
    beside = {"design": design(_STOP), "unmasked": lab.expose("viewer").data}
    lab.select(stop_wheel="in")
    files = [f"--{name}={name}.fits" for name in beside]
    cases: dict[str, tuple[Bench, str, Callable[..., object], list[str]]] = {
        "lyot": (gpi, "pupil_viewer", find_lyot, []),
        "mask": (lab, "viewer", partial(find_mask, **beside), files),
    }
    for kind, (bench, camera, find, options) in cases.items():
        frames = [bench.expose(camera).data for _ in range(count)]
        find(frames[0])
        start_s = time.perf_counter()
        for frame in frames:
            find(frame)
        fits_s = time.perf_counter() - start_s
        yield Figure(f"`{kind}`", fits_s, "s", column="the fits alone")
        with tempfile.TemporaryDirectory() as folder:
            for name, image in beside.items():
                fits.writeto(Path(folder, f"{name}.fits"), image)
            names = [f"{number}.fits" for number in range(count)]
            for name, frame in zip(names, frames, strict=True):
                fits.writeto(Path(folder, name), frame)
            cores = os.sched_getaffinity(0)
            for label, allowed in (("one core", {min(cores)}), ("every core", cores)):
                ratio = _command_s([kind, *names, *options], folder, allowed, count) / fits_s
                most = None if quick else 1.5
                yield Figure(f"`{kind}`", ratio, "×", most, column=f"the command on {label}")


def _command_s(words: list[str], folder: str, cores: set[int], count: int) -> float:
    command = [sys.executable, "-m", "gpialignd.cli", "measure", *words, "--csv", "-"]
    confine = partial(os.sched_setaffinity, 0, cores)
    start_s = time.perf_counter()
    table = subprocess.check_output(command, cwd=folder, text=True, preexec_fn=confine)
    took_s = time.perf_counter() - start_s
    assert sum(bool(row["x"]) for row in csv.DictReader(table.splitlines())) == count
    return took_s


if __name__ == "__main__":
    report(run)
