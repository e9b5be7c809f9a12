"""Contrast against separation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

_COLOURS = {"before": "#D55E00", "after": "#0072B2", "now": "#0072B2"}


def draw_contrast(axes: Axes, curves: Sequence[Mapping[str, Any]]) -> None:
    """A ring that is lost in its noise is drawn as an upper limit."""
    for curve in curves:
        lods, values, sigmas = (
            np.array(curve[it]) for it in ("separations_lod", "contrasts", "sigmas")
        )
        colour, is_seen = _COLOURS[curve["when"]], values > 2 * sigmas
        x, y, errors = (each[is_seen] for each in (lods, values, sigmas))
        axes.errorbar(x, y, errors, fmt="o-", ms=3, lw=1, color=colour, label=curve["when"])
        axes.plot(lods[~is_seen], (values.clip(0) + 2 * sigmas)[~is_seen], "v", ms=4, color=colour)
    axes.set(yscale="log", xlabel="separation (λ/D)", ylabel="raw contrast")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
