"""Measures each table of docs/performance.md that was not measured on the present source."""

import argparse
import subprocess
import sys

from benchmarks import page, source

_FAILURES = ("missed a target", "failed")


def bring_up_to_date(name: str) -> str:
    """Says how it went. One benchmark runs at a time, so a timed one has the machine to itself."""
    status = 0
    if not _is_up_to_date(name):
        print(f"== {name}", flush=True)
        status = subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=source.ROOT)
    if _is_up_to_date(name) and page.read()[name].falls_short:
        return "missed a target"
    if status:
        return "failed"
    return "up to date" if _is_up_to_date(name) else "skipped"


def _is_up_to_date(name: str) -> bool:
    return page.read()[name].digest == source.digest(name)


def main() -> None:
    known = list(page.read())
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all of them")
    names = parser.parse_args().names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no benchmark is called {unknown[0]}; there are {', '.join(known)}")
    try:
        outcomes = {name: bring_up_to_date(name) for name in names}
    except KeyboardInterrupt:
        sys.exit("Stopped. The finished tables are kept, and the same command goes on from here.")
    for name, outcome in outcomes.items():
        print(f"{name:20} {outcome}")
    sys.exit(any(outcome in _FAILURES for outcome in outcomes.values()))


if __name__ == "__main__":
    main()
