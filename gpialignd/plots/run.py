"""A run at a glance: for each alignment its last frames, their fits, and its convergence."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from gpialignd.plots.overlay import draw_fit

Json = Mapping[str, Any]

VIEW_TITLES = {
    "unpoked": "DM flat",
    "poked": "effect of the pokes",
    "flood": "flood light",
    "unmasked": "mask out",
    "waves": "spots from the DM",
    "tilts": "leak as the DM tilts",
    "near_scan": "near scan",
    "wide_scan": "wide scan",
}
_BLUE, _VERMILION = "#0072B2", "#D55E00"
_MOST_LEVEL_TICKS = 6
_TICKS = {"initial": "start", "confirmation": "confirm", "check": "check", "measure only": "now"}


def draw_run(run: Json, views: Mapping[str, Json]) -> Figure:
    """``run`` has its steps. ``views`` has, by sequence and view, an image and its shapes."""
    alignments = run["alignments"]
    rows = max([2, *map(len, views.values())]) + 1
    size = (3.5 * len(alignments) + 0.5, 3.05 * rows)
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    grid = figure.subplots(rows, len(alignments), squeeze=False)
    for column, alignment in zip(grid.T, alignments, strict=True):
        name = alignment["name"]
        for axes in column[:-1]:
            axes.set_axis_off()
        for axes, (view, (image, shapes)) in zip(column, views.get(name, {}).items(), strict=False):
            axes.set_axis_on()
            draw_fit(axes, image, shapes)
            axes.set(title=f"{name}: {VIEW_TITLES.get(view, view)}", xlabel="", ylabel="")
        draw_convergence(column[-1], alignment, run["steps"])
    simulated = "SIMULATED: " if run["simulated"] else ""
    figure.suptitle(f"{simulated}{run['sequence']} {run['state']}", fontweight="bold")
    return figure


def draw_convergence(axes: Axes, alignment: Json, steps: Sequence[Json]) -> None:
    """The measured residual after each correction, against the tolerance."""
    readings, corrections = {}, 0
    for step in steps:
        if step.get("sequence") != alignment["name"]:
            continue
        if step["kind"] == "move":
            corrections += step["purpose"] == "correction"
        elif "residual" in step and step["purpose"] not in ("calibration", "hold"):
            label = _TICKS.get(step["purpose"], str(corrections) if corrections else "start")
            readings[label] = step
    residuals, sigmas = ([step[key] for step in readings.values()] for key in ("residual", "sigma"))
    tolerance = alignment["tolerance"]
    axes.errorbar(list(readings), residuals, sigmas, fmt="o-", color=_BLUE, label="measured ± σ")
    axes.axhline(tolerance, color=_VERMILION, linestyle="--", label=f"tolerance {tolerance:g}")
    axes.set(yscale="log", xlabel="correction", ylabel=f"residual ({alignment['unit']})")
    floor = min([tolerance, *(max(pair) for pair in zip(residuals, sigmas, strict=True))])
    axes.set_ylim(
        min([floor / 5, *(0.7 * r for r in residuals if r)]), 4 * max([tolerance, *residuals])
    )
    axes.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    axes.tick_params(axis="x", labelrotation=45 if len(readings) > _MOST_LEVEL_TICKS else 0)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right", fontsize="small")
