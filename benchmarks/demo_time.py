"""How long ``gpialign demo`` takes, from the command to its picture."""

import subprocess
import sys
import tempfile
import time

from benchmarks.harness import Figure, report


def run(quick: bool) -> list[Figure]:
    """There is no shorter demo, so ``quick`` changes nothing."""
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.perf_counter()
        command = [sys.executable, "-m", "gpialignd.cli", "demo"]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        return [Figure("time on the clock", time.perf_counter() - start_s, "s", at_most=60)]


if __name__ == "__main__":
    report(run)
