"""How soon a frame is on the page, and what open pages cost a run, paced in real time.

The browser shares the daemon's cores here, and draws without a GPU.
"""

import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.bare_chromium import bare_chromium, time_paints, wait_for
from benchmarks.browser import console
from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config

_PAGES = 5
_SETTLE_S = 3.0


class _Timing(NamedTuple):
    run_s: float
    delays_ms: list[float]
    frames_due: int
    noticed_s: float


def run(quick: bool) -> list[Figure]:
    program = shutil.which("chromium")
    if program is None:
        print("console: not measured, for want of chromium")
        return []
    sequence = "lyot" if quick else "all"
    alone, watched = (_timed_run(program, sequence, pages) for pages in (0, _PAGES))
    frames, delays_ms = f"frame to paint on {_PAGES} pages", watched.delays_ms
    slowing = 100 * (watched.run_s / alone.run_s - 1)
    return [
        Figure(f"{frames}, median", float(np.median(delays_ms)), "ms"),
        Figure(f"{frames}, 99th percentile", float(np.percentile(delays_ms, 99)), "ms", 200),
        Figure("frames painted", 100 * len(delays_ms) / watched.frames_due, "%"),
        Figure(f"`{sequence}` with no page", alone.run_s, "s"),
        Figure(f"`{sequence}` slowed by {_PAGES} pages", slowing, "%", at_most=10),
        Figure("every page reports a dead daemon in", watched.noticed_s, "s", at_most=3),
    ]


def _timed_run(program: str, sequence: str, page_count: int) -> _Timing:
    """On a new bench of the same seed each time, so that the work is the same."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDaemon(Path(folder), simulated_config()) as daemon,
        daemon.client() as client,
        console("--endpoint", daemon.endpoint) as served,
        bare_chromium(program) as open_page,
    ):
        pages = [open_page(served.observer_url) for _ in range(page_count)]
        wait_for(pages, "document.querySelector('.light-path') !== null")
        for page in pages:
            time_paints(page)
        time.sleep(_SETTLE_S)
        start_s = time.perf_counter()
        ended = client.wait(client.run(sequence))
        took_s = time.perf_counter() - start_s
        if ended["state"] != "succeeded":
            raise RuntimeError(ended["error"])
        steps = client.request("get_run", {"run_id": ended["run_id"]})["steps"]
        delays_ms = [delay for page in pages for delay in page("delaysMs")]
        start_s = time.perf_counter()
        daemon.kill()
        wait_for(pages, "document.querySelector('h1').textContent === 'No contact'")
        frame_count = page_count * sum("sensor" in step for step in steps)
        return _Timing(took_s, delays_ms, frame_count, time.perf_counter() - start_s)


if __name__ == "__main__":
    report(run)
