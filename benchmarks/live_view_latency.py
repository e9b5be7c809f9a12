"""How soon after an exposure's end the live view has it on the page, paced in real time.

The time includes the simulator's own work on the frame. The browser shares the daemon's cores, and
draws without a GPU.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.bare_chromium import bare_chromium, time_paints, wait_for
from benchmarks.browser import console
from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config

_LIGHT = {
    "pupil_viewer_fold": "in",
    "fpm_wheel": "SCIENCE",
    "source": "internal",
    "shutter": "open",
}
_VIEWS = {
    "pupil viewer": {"camera": "pupil_viewer", "exposure_s": 0.02},
    "pupil viewer, poked minus flat": {"camera": "pupil_viewer", "exposure_s": 0.02, "poked": True},
    "AO WFS": {"camera": "ao_wfs", "exposure_s": 0.001},
}
_OPEN_THE_TAB = """[...document.querySelectorAll("nav button")]
    .find((each) => each.textContent === "Camera").click()"""


def run(quick: bool) -> Iterator[Figure]:
    if (program := shutil.which("chromium")) is None:
        print("live view: not measured, for want of chromium")
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDaemon(Path(folder), simulated_config()) as daemon,
        daemon.client() as client,
        console("--endpoint", daemon.endpoint) as served,
        bare_chromium(program) as open_page,
    ):
        page = open_page(served.operator_url)
        for selector, position in _LIGHT.items():
            client.wait(
                client.request("select", {"selector": selector, "position": position})["run_id"]
            )
        wait_for([page], "document.querySelector('.light-path') !== null")
        page(_OPEN_THE_TAB)
        time_paints(page)
        for name, view in _VIEWS.items():
            client.request("live_view", view)  # The page renews it.
            time.sleep(2)
            page("delaysMs.length = 0")
            time.sleep(watched_s := 3 if quick else 20)
            delays_ms = page("delaysMs")
            yield Figure(name, len(delays_ms) / watched_s, "", column="frames a second")
            yield Figure(name, float(np.median(delays_ms)), "ms", column="median")
            slow_ms = float(np.percentile(delays_ms, 99))
            yield Figure(name, slow_ms, "ms", at_most=200, column="99th percentile")


if __name__ == "__main__":
    report(run)
