"""Each sequence's response, measured as ``calibrate`` does it."""

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.control.stored_responses import stored_response
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.commissioning.rounding import significant


def response(context: Context, path: LightPath, sequence: str) -> Finding:
    bench = context.bench
    Loop(context, path, sequence).calibrate()
    measured = stored_response(bench, context.mode, sequence)
    assert measured is not None
    sigma = max(
        it.sigma for it in bench.memory.known.last_readings.values() if it.sequence == sequence
    )
    corrector = bench.settings.correctors[bench.settings.sequences[sequence].corrector]
    unit = recipe_of(bench.settings, sequence).unit
    columns = dict(zip(corrector.axes, measured.per_axis.T, strict=True))
    ends = {
        axis: np.append(it, 0) * step
        for (axis, it), step in zip(columns.items(), corrector.steps, strict=True)
    }
    return Finding(
        key=("response", sequence),
        value={axis: [significant(each, 3) for each in it] for axis, it in columns.items()},
        sigma=significant(np.sqrt(2) * sigma / min(corrector.steps)),
        unit=f"{unit} for a unit of the axis",
        note="It is how each axis moves the reading. Runs refine it.",
        chart=Chart(
            x_label=f"x for one calibration step ({unit})",
            y_label=f"y ({unit})",
            series={axis: [(0, 0), (end[0], end[1])] for axis, end in ends.items()},
        ),
    )
