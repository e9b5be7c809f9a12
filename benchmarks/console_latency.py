"""How soon a frame is on the page, and what open pages cost a run, paced in real time.

The browser shares the daemon's cores here, and draws without a GPU.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, Page

from benchmarks.browser import chromium, console
from benchmarks.harness import Figure, report
from gpialignd.cli.local_daemon import LocalDaemon, simulated_config

_PAGES = 5
# From the daemon's stamp on a frame to the end of the browser's first paint that holds it.
_TIME_FRAMES = """() => {
    window.delaysMs = [];
    const seen = new Set();
    new MutationObserver(() => {
        const time = document.querySelector("frame-view")?.dataset.time;
        if (!time || seen.has(time)) return;
        seen.add(time);
        requestAnimationFrame(() => setTimeout(() => delaysMs.push(Date.now() - Date.parse(time))));
    }).observe(document.body, {subtree: true, childList: true, attributeFilter: ["data-time"]});
}"""


def run(quick: bool) -> list[Figure]:
    program = shutil.which("chromium")
    if program is None:
        print("console: not measured, for want of chromium")
        return []
    sequence = "lyot" if quick else "all"
    with chromium(program) as browser:
        alone_s, _ = _timed_run(browser, sequence, 0)
        watched_s, delays_ms = _timed_run(browser, sequence, _PAGES)
    frames = f"console: frame to paint, {_PAGES} pages"
    slowing = 100 * (watched_s / alone_s - 1)
    return [
        Figure(f"{frames}, median", float(np.median(delays_ms)), "ms"),
        Figure(f"{frames}, 99th percentile", np.percentile(delays_ms, 99), "ms", at_most=200),
        Figure(f"console: {sequence} with no page", alone_s, "s"),
        Figure(f"console: {sequence} slowed by {_PAGES} pages", slowing, "%", at_most=10),
    ]


def _timed_run(browser: Browser, sequence: str, page_count: int) -> tuple[float, list[float]]:
    """On a new bench of the same seed each time, so that the work is the same."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalDaemon(Path(folder), simulated_config()) as daemon,
        daemon.client() as client,
        console("--endpoint", daemon.endpoint) as served,
    ):
        pages = [_open(browser, served.observer_url) for _ in range(page_count)]
        start_s = time.perf_counter()
        ended = client.wait(client.run(sequence))
        took_s = time.perf_counter() - start_s
        if ended["state"] != "succeeded":
            raise RuntimeError(ended["error"])
        return took_s, [delay for page in pages for delay in page.evaluate("delaysMs")]


def _open(browser: Browser, url: str) -> Page:
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    page.goto(url)
    page.locator(".light-path").wait_for()
    page.evaluate(_TIME_FRAMES)
    return page


if __name__ == "__main__":
    report(run)
