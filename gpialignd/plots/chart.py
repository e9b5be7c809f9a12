"""The chart that comes with a finding."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def draw_chart(axes: Axes, chart: Mapping[str, Any]) -> None:
    """Its labels hold users' names, in which a dollar sign is no mathematics."""
    styles = zip(cycle(_COLOURS), cycle("os^D"))
    lines = []
    for points, (colour, marker) in zip(chart["series"].values(), styles, strict=False):
        line = "-" if chart["is_joined"] else ""
        lines += axes.plot(*zip(*points, strict=True), marker + line, color=colour, ms=4, lw=1)
    axes.set_xlabel(chart["x_label"], parse_math=False)
    axes.set_ylabel(chart["y_label"], parse_math=False)
    axes.grid(alpha=0.25)
    axes.locator_params(nbins=5)
    for text in axes.legend(lines, list(chart["series"]), fontsize="x-small").get_texts():
        text.set_parse_math(False)
