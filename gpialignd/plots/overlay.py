"""A frame with a measurement drawn over it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from gpialignd.vision.cleaning import Image, as_image, median3, robust_sigma
from gpialignd.vision.measurement import Shape

# Okabe and Ito's palette, which stays distinct under colour blindness.
_ORANGE, _SKY_BLUE = "#E69F00", "#56B4E9"
_UNDEFINED = "#1B2A41"
_PEAKED = 20
"""A frame whose peak stands this many times above its typical spread needs a compressed stretch."""


def draw_fit(axes: Axes, image: ArrayLike, shapes: Iterable[Shape]) -> None:
    """Draw ``image``, y upward, and over it the shapes of a measurement's ``overlay()``."""
    frame = as_image(image)
    greys = colormaps["gray"].with_extremes(bad=_UNDEFINED)
    axes.imshow(frame, cmap=greys, norm=_stretch(frame), origin="lower", interpolation="nearest")
    axes.set(xlabel="x (px)", ylabel="y (px)", autoscale_on=False)
    pen: dict[str, Any] = {"path_effects": [withStroke(linewidth=2.2, foreground="black")]}
    for shape in shapes:
        if shape["shape"] == "ellipse":
            width, height = (2 * semi_axis for semi_axis in shape["semi_axes"])
            outline = Ellipse(shape["center"], width, height, angle=shape["angle_deg"], **pen)
            outline.set(fill=False, color=_SKY_BLUE, linewidth=1.2)
            axes.add_patch(outline)
        elif shape["shape"] == "line":
            xs, ys = zip(shape["start"], shape["end"], strict=True)
            axes.plot(xs, ys, color=_SKY_BLUE, linewidth=1.2, **pen)
        elif shape["shape"] == "spot":
            axes.plot(*shape["center"], "o", color=_SKY_BLUE, ms=15, fillstyle="none", **pen)
        else:
            axes.plot(*shape["center"], "+", color=_ORANGE, ms=12, mew=1.4, **pen)


def _stretch(frame: Image) -> Normalize:
    """Linear for a pupil, asinh for faint spots beside a star; hot pixels set neither."""
    finite = np.isfinite(frame)
    if not finite.any():
        return Normalize(0, 1)
    values = median3(np.where(finite, frame, np.median(frame[finite])))[finite]
    low, typical, bright = np.percentile(values, [0.05, 50, 90])
    high = values.max()
    spread = max(bright - typical, robust_sigma(frame[finite]))
    if spread > 0 and high - typical > _PEAKED * spread and abs(typical) < _PEAKED * spread:
        return AsinhNorm(spread, vmin=low, vmax=high)
    return Normalize(low, high) if high > low else Normalize()
