"""Chromium through its DevTools pipe alone, for timing.

Playwright copies every WebSocket message to itself, at a cost like that of drawing the page.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from benchmarks.browser import OFF_THE_NETWORK

Evaluate = Callable[[str], Any]

# Chromium reads commands from descriptor 3, and answers on 4.
_ON_PIPES = ("sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh")
_PATIENCE_S = 60.0
_TIME_PAINTS = """{
    window.delaysMs = [];
    const seen = new Set();
    new MutationObserver(() => {
        const {time, step} = document.querySelector("frame-view")?.dataset ?? {};
        if (!time || seen.has(step ?? time)) return;
        seen.add(step ?? time);
        requestAnimationFrame(() => setTimeout(() => delaysMs.push(Date.now() - Date.parse(time))));
    }).observe(document.body, {subtree: true, childList: true, attributeFilter: ["data-time"]});
}"""


@contextmanager
def bare_chromium(program: str) -> Iterator[Callable[[str], Evaluate]]:
    """Yields a function that opens a URL in a window, and returns its JavaScript's evaluator."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        options = ["--headless", "--remote-debugging-pipe", f"--user-data-dir={profile}"]
        options += ["--no-sandbox"] if os.geteuid() == 0 else []
        command = [*_ON_PIPES, program, *options, *OFF_THE_NETWORK]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield _Pipe(process).open
            finally:
                process.terminate()


def time_paints(page: Evaluate) -> None:
    """Its ``delaysMs`` then run from each frame's stamp to the end of the paint that holds it."""
    page(_TIME_PAINTS)


def wait_for(pages: list[Evaluate], condition: str) -> None:
    end_s = time.monotonic() + _PATIENCE_S
    while not all(page(condition) for page in pages):
        if time.monotonic() > end_s:
            raise TimeoutError(condition)
        time.sleep(0.02)


class _Pipe:
    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin and process.stdout
        self._commands, self._replies = process.stdin, process.stdout

    def open(self, url: str) -> Evaluate:
        window = {"url": url, "newWindow": True, "width": 1280, "height": 860}
        target = self._call("Target.createTarget", window)
        session = self._call("Target.attachToTarget", target | {"flatten": True})

        def evaluate(expression: str) -> Any:
            asked = {"expression": expression, "returnByValue": True}
            return self._call("Runtime.evaluate", asked, **session)["result"].get("value")

        return evaluate

    def _call(self, method: str, params: dict[str, Any], **session: str) -> Any:
        message = {"id": 1, "method": method, "params": params, **session}
        self._commands.write(json.dumps(message).encode() + b"\0")
        self._commands.flush()
        while "id" not in (reply := json.loads(b"".join(iter(self._next_byte, b"")))):
            pass  # An event.
        return reply["result"]

    def _next_byte(self) -> bytes:
        """Empty at the end of a message, and of the pipe."""
        return self._replies.read(1).strip(b"\0")
