"""A console in a child process and a headless Chromium, for benchmarks and tests."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from playwright.sync_api import Browser, sync_playwright

OFF_THE_NETWORK = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


@dataclass(frozen=True)
class Console:
    process: "subprocess.Popen[bytes]"
    operator_url: str
    observer_url: str
    endpoint: str


@contextmanager
def console(*options: str) -> Iterator[Console]:
    command = [sys.executable, "-m", "gpialignd.cli", "console", "--json", "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout
            yield Console(process, **json.loads(process.stdout.readline()))
        finally:
            process.terminate()


@contextmanager
def chromium(program: str) -> Iterator[Browser]:
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=OFF_THE_NETWORK) as browser,
    ):
        yield browser
