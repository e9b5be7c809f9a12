"""True residuals from a bare file, through EPICS, on HCIPy optics that share no code with ours.

The benches are those of ``tests/epics``, whose servers listen on loopback alone.
"""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness import Figure, on_every_core, report

_DESIGNS = {"gpi": "like GPI", "other": "not GPI"}
_TARGET_PERCENT = 0.1


def run(quick: bool) -> list[Figure]:
    missing = [name for name in ("caproto", "hcipy", "softioc") if find_spec(name) is None]
    if missing:
        print(f"EPICS benches: not measured, for want of {', '.join(missing)} (the test extra)")
        return []
    figures = []
    for design, title in _DESIGNS.items():
        trials = on_every_core(partial(_residuals, design), range(1, 2 if quick else 5))
        for name in trials[0]:
            largest = max(trial[name] for trial in trials)
            figures.append(Figure(title, largest, "%", _TARGET_PERCENT, column=f"`{name}`"))
    return figures


def _residuals(design: str, seed: int) -> dict[str, float]:
    from tests.epics.benches import running_bench, true_residuals

    with (
        tempfile.TemporaryDirectory() as folder,
        running_bench(Path(folder), design, seed) as (ioc, _, client),
    ):
        for command, args in (("commission", {}), ("run", {"sequence": "all"})):
            ended = client.wait(client.request(command, args)["run_id"])
            if ended["state"] != "succeeded":
                raise RuntimeError(ended["error"])
        return true_residuals(ioc)


if __name__ == "__main__":
    report(run)
